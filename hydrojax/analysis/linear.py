"""The DAE linearised at an operating point, by autodiff of the simulator's own residual."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from hydrojax.analysis.operating import problem_at, require_point, with_terms
from hydrojax.analysis.pencil import (
    Matrices,
    Pencil,
    concrete,
    input_labels,
    pattern,
    require_dense,
    state_labels,
)
from hydrojax.backend.programs import program
from hydrojax.display import Summarised, Summary
from hydrojax.network.network import Network, is_concrete
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.operate.commands import REGULATING
from hydrojax.physics.gates import devices_at
from hydrojax.physics.problem import Inertia, Mode, Storage, free_nodes
from hydrojax.physics.residual import link_balance, needed_head
from hydrojax.physics.system import LinkArray, LinkMask, NodeArray, System
from hydrojax.run.result import State, unknowns
from hydrojax.solve.jacobian import Jacobian, slope_of
from hydrojax.sparse import laplacian
from hydrojax.sparse.elimination import Elimination

Regulators = Literal["exact", "open"]
Label = tuple[str, str]
_STAGNANT = 1e-5  # m3/s: the paper's guard in its open-mode surrogate
_USE_SPARSE = "Use `.sparse()`, or the margins and modes, which need no such matrix."


class LinearModel(Summarised, eqx.Module):
    """`E dx/dt = A x + B_u u + B_d d`, for small changes about an operating point.

    `x` is the flows of the active links, then the heads of junctions and tanks. `u` is the speeds
    of running pumps, then the settings of set valves. `d` is the demands of junctions and tanks.
    The matrices' shapes depend on which links are open, so they can be taken under `grad` but not
    under `jit` or `vmap`. The model itself, and its margins, work under all three.
    """

    _pencil: Pencil = eqx.field(repr=False)
    _jacobian: Jacobian = eqx.field(repr=False)
    _raw_drive: LinkArray = eqx.field(repr=False)
    _served: NodeArray = eqx.field(repr=False)
    _held: LinkMask = eqx.field(repr=False)

    @property
    def topology(self) -> Topology:
        return self._pencil.topology

    def _summary(self) -> Summary:
        rows, active = {"network": self.topology.describe_size()}, self._pencil.active
        if not is_concrete(active) or active.ndim > 1 or not is_concrete(self._pencil.mass):
            return Summary("Linear model, traced or batched", rows)
        links, stores = (
            len(self._links),
            np.count_nonzero(np.asarray(self._pencil.mass)[self._states]),
        )
        inputs = [f"{kind} of {name}" for kind, name in self.input_labels]
        rows["states"] = f"{links} flows and {len(self._states) - links} heads"
        rows["order"] = f"{2 * stores - len(self._states)}, once the constraints are taken out"
        rows["inputs"] = (
            ", ".join(inputs[:4]) + f" and {len(inputs) - 4} more" * (len(inputs) > 4) or "none"
        )
        return Summary("Linear model, E dx/dt = A x + B_u u + B_d d", rows)

    @property
    def state_labels(self) -> tuple[Label, ...]:
        """Such as `("flow", "P1")` and `("head", "J1")`: for `E`, `A`, and the rows of the `B`s."""
        return state_labels(self.topology, self._states)

    @property
    def input_labels(self) -> tuple[Label, ...]:
        """Such as `("speed", "U1")` and `("setting", "V1")`: the columns of `B_u`."""
        return input_labels(self.topology, self._inputs)

    @property
    def demand_labels(self) -> tuple[str, ...]:
        """The nodes of the columns of `B_d`."""
        return tuple(name for kind, name in self.state_labels if kind == "head")

    @property
    def link_ids(self) -> tuple[str, ...]:
        """The active links: those that are open and have a path to a tank or reservoir."""
        return tuple(self.topology.link_ids[link] for link in self._links)

    @property
    def node_ids(self) -> tuple[str, ...]:
        """Every node: the rows and columns of `laplacian`."""
        return self.topology.node_ids

    @property
    def kappa(self) -> Float[Array, " active"]:
        """Head loss for each unit more flow. 0 where a pressure is held, infinite for a flow."""
        holds_flow = self._held & self.topology.is_valve(ValveKind.FCV)
        return jnp.where(holds_flow, jnp.inf, -self._pencil.entries[: len(self._held)])[self._links]

    @property
    def K(self) -> Float[Array, "active active"]:
        require_dense("K", len(self._links), len(self._links), "Use `kappa`, its diagonal.")
        return jnp.diag(self.kappa)

    @property
    def E(self) -> Float[Array, "state state"]:
        require_dense("E", len(self._states), len(self._states), _USE_SPARSE)
        return jnp.diag(self._pencil.mass[self._states])

    @property
    def A(self) -> Float[Array, "state state"]:
        states = self._states
        require_dense("A", len(states), len(states), _USE_SPARSE)
        rows, columns = pattern(self.topology)
        kept = np.isin(rows, states) & np.isin(columns, states)
        places = np.searchsorted(states, rows[kept]), np.searchsorted(states, columns[kept])
        return jnp.zeros((len(states), len(states))).at[places].add(self._pencil.entries[kept])

    @property
    def B_u(self) -> Float[Array, "state input"]:
        require_dense("B_u", len(self._states), len(self._inputs), _USE_SPARSE)
        return (self._states[:, None] == self._inputs) * self._pencil.drive[self._inputs]

    @property
    def B_d(self) -> Float[Array, "state demand"]:
        heads = self._states[len(self._links) :]
        require_dense("B_d", len(self._states), len(heads), _USE_SPARSE)
        return (self._states[:, None] == heads) * -self._served[heads - len(self._held)]

    @property
    def laplacian(self) -> Float[Array, "node node"]:
        """`N K^-1 N^T`. Regulators that hold a setting have no conductance, and are left out."""
        nodes, (rows, columns, weights) = len(self.node_ids), self._laplacian_entries()
        require_dense("The Laplacian", nodes, nodes, _USE_SPARSE)
        return jnp.zeros((nodes, nodes)).at[rows, columns].add(weights)

    def sparse(self) -> dict[str, sparse.csc_array]:
        """`E`, `A`, `B_u`, `B_d` and `laplacian` as SciPy sparse arrays, at any size."""
        matrices, nodes = Matrices.of(self._pencil, "sparse()"), len(self.node_ids)
        heads = np.flatnonzero(~matrices.is_flow)
        served = np.asarray(self._served)[matrices.index[heads] - len(self._held)]
        shape = len(matrices.index), len(heads)
        rows, columns, weights = self._laplacian_entries()
        return {
            "E": matrices.E,
            "A": matrices.A,
            "B_u": matrices.B,
            "B_d": sparse.csc_array((-served, (heads, np.arange(len(heads)))), shape=shape),
            "laplacian": sparse.csc_array((np.asarray(weights), (rows, columns)), (nodes, nodes)),
        }

    @property
    def _states(self) -> np.ndarray:
        return np.flatnonzero(concrete(self._pencil.active, "The shape of a linear model's matrix"))

    @property
    def _links(self) -> np.ndarray:
        return self._states[self._states < len(self._held)]

    @property
    def _inputs(self) -> np.ndarray:
        return np.flatnonzero(concrete(self._pencil.is_input, "The shape of `B_u`"))

    def _laplacian_entries(self) -> tuple[np.ndarray, np.ndarray, Array]:
        links = self._links[~np.asarray(self._held)[self._links]]
        i, j, w = (
            self.topology.start[links],
            self.topology.end[links],
            1 / self._jacobian.slope[links],
        )
        return np.r_[i, j, i, j], np.r_[i, j, j, i], jnp.concatenate([w, w, -w, -w])


def linearize(net: Network, point: State, *, regulators: Regulators = "exact") -> LinearModel:
    """Linearise the rigid model, with every device held in the state that it has at `point`.

    Args:
        net: the network.
        point: from `steady_state` or `equilibrium`, or the `final` state of a run.
        regulators: `"exact"` keeps the constraint of each active PRV, PSV and FCV. `"open"` is
            the paper's surrogate: a quadratic loss through the operating point.
    """
    require_point(net, point)
    if regulators not in ("exact", "open"):
        raise ValueError(f'`regulators` must be "exact" or "open", but is {regulators!r}.')
    return linear_model(net.topology, net.params, point, regulators)


@program
def linear_model(
    topology: Topology, params: Params, state: State, regulators: Regulators
) -> LinearModel:
    system, point = System(topology, params), unknowns(state)
    start, end = point.head[topology.start], point.head[topology.end]
    # Zero weights leave the dynamic terms out of `A`, but make the tanks' heads unknowns.
    inertia = Inertia(jnp.zeros_like(point.flow), point.flow)
    storage = Storage(jnp.zeros(()), jnp.zeros_like(params.tank_area))

    def balance(setting: LinkArray) -> LinkArray:
        problem = with_terms(problem_at(system, state, setting), inertia, storage)
        needed = needed_head(problem, point.flow, point.shut)
        return link_balance(problem, needed, point.head, devices_at(system, point))

    problem = with_terms(problem_at(system, state), inertia, storage)
    jacobian, drive = Jacobian(problem, point), -slope_of(balance, state.setting)
    held = point.mode == Mode.ACTIVE
    is_input = (state._command[REGULATING] > 0) & ~topology.is_valve(ValveKind.GPV)
    is_input = is_input.at[topology.pumps].set(True)
    if regulators == "open":
        resistance = jnp.abs(start - end) / (point.flow**2 + _STAGNANT**2)
        slope = jnp.maximum(2 * resistance * jnp.abs(point.flow), 1e-6)
        ones, own = jnp.ones_like(jacobian.start_weight), system.at_devices(held)
        where = lambda j: (j.slope, j.start_weight, j.end_weight)  # noqa: E731
        fields = zip((held, own, own), (slope, ones, ones), where(jacobian), strict=True)
        jacobian = eqx.tree_at(where, jacobian, [jnp.where(*choice) for choice in fields])
        is_input, held = is_input & ~held, jnp.zeros_like(held)

    reached = _supplied(topology, ~point.shut)
    links = ~point.shut & reached[topology.start]
    is_input &= links
    drive = jnp.where(is_input, drive, 0.0)
    area = slope_of(system.tanks.volume, point.head[topology.tanks])
    mass = [
        jnp.where(held | ~links, 0.0, system.inertance()),
        jnp.zeros_like(point.head).at[topology.tanks].set(area),
    ]
    # The solver gives an active regulator a trace of give. Rounding leaves its exact constraint.
    scale = jnp.where(held & topology.is_valve(ValveKind.FCV), jacobian.slope, 1.0)
    kappa, from_start, from_end, exact_drive = (
        jnp.where(held, jnp.round(row / scale), row)
        for row in (jacobian.slope, *jacobian.weights, drive)
    )
    ones = jnp.ones_like(kappa)
    entries = jnp.concatenate([-kappa, -jacobian.ground, from_start, -from_end, -ones, ones])
    pencil = Pencil(
        topology,
        active=jnp.concatenate([links, reached & problem.free]),
        mass=jnp.concatenate(mass),
        entries=entries * jnp.where(state.ok, 1.0, jnp.nan),
        drive=exact_drive,
        is_input=is_input,
    )
    outlets = problem.outlets.layout
    share = problem.outlets.share(point.draw)[outlets.is_demand]
    served = jnp.ones_like(point.head).at[outlets.junction[outlets.is_demand]].set(share)
    return LinearModel(pencil, jacobian, drive, served, held)


def _supplied(topology: Topology, is_open: LinkMask) -> Bool[Array, " node"]:
    """Which nodes have an open path to a tank or reservoir, found by a solve so that it traces."""
    free, weight = free_nodes(topology, tanks=False), is_open.astype(float)
    leak = jnp.full(len(free), 1e-30)
    operator = laplacian.Laplacian(
        weight, weight, leak, Elimination(topology.start, topology.end, free, True)
    )
    # Each node is pulled faintly towards 1, and firmly towards the 0 of any source that it reaches.
    return jax.lax.stop_gradient(laplacian.solve(operator, leak)) < 0.5
