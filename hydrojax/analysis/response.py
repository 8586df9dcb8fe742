"""The linear model through time, on the sparse path: its response, and the pumps' authority."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from hydrojax.analysis.linear import LinearModel
from hydrojax.analysis.pencil import require_dense
from hydrojax.backend.programs import program
from hydrojax.errors import suggestion
from hydrojax.integrate.rigid.dirk import Sdirk3
from hydrojax.physics.problem import Rows

State = Float[Array, " state"]
_FIRST_STEP = 1e-5
_HEAD_SCALE = 10.0  # metres that count as much as 1 m3/s, as in the paper


def _implicit(linear: LinearModel, rate: ArrayLike, anchor: State, forcing: State) -> State:
    """The `x` for which `rate E (x - anchor) = A x + forcing`."""
    pencil, jacobian, links = linear._pencil, linear._jacobian, len(linear._held)
    weight = rate * pencil.mass
    stiffer = jacobian.slope + weight[:links], jacobian.storage + weight[links:]
    jacobian = eqx.tree_at(lambda j: (j.slope, j.storage), jacobian, stiffer)
    rows = jnp.where(pencil.active, weight * anchor + forcing, 0.0)
    x = jacobian.solve(Rows(rows[:links], rows[links:], jnp.zeros_like(jacobian.draw_slope)))
    return jnp.where(pencil.active, jnp.concatenate([x.link, x.node]), 0 * pencil.entries[0])


class Response(NamedTuple):
    """Changes from the operating point, for every link and node of the network.

    `energy` is `V = x^T E x / 2`. `dissipation` is what friction and pressure-dependent outflows
    take, so that `dV/dt = -dissipation` without inputs or active regulators.
    """

    time: Float[Array, " time"]
    flow: Float[Array, "time link"]
    head: Float[Array, "time node"]
    energy: Float[Array, " time"]
    dissipation: Float[Array, " time"]


def linear_response(
    linear: LinearModel,
    time: ArrayLike,
    *,
    flow: ArrayLike = 0.0,
    head: ArrayLike = 0.0,
    speed: Mapping[str, ArrayLike] | None = None,
    setting: Mapping[str, ArrayLike] | None = None,
    demand: Mapping[str, ArrayLike] | None = None,
    substeps: int = 8,
) -> Response:
    """Integrate the linear DAE from a disturbance, under changes of input.

    Args:
        linear: the model.
        time: increasing times in seconds, shape `(T,)`.
        flow: the first change in each link's flow, shape `(links,)`. What would break the mass
            balance is removed.
        head: the first change in each node's head, shape `(nodes,)`. Only the tanks' count.
        speed: changes by pump id: a scalar, or shape `(T,)` and joined by straight lines.
        setting: likewise, by valve id.
        demand: likewise, by node id.
        substeps: third-order steps between one time and the next.
    """
    topology, time = linear.topology, jnp.asarray(time, float)
    if time.ndim != 1 or not time.size:
        raise ValueError(f"`time` must have shape (T,), but has shape {time.shape}.")
    links, nodes = len(topology.link_ids), len(topology.node_ids)
    inputs = jnp.zeros((len(time), links + nodes))
    for name, given, ids, first in (
        ("speed", speed, topology.pump_ids, topology.pumps.start),
        ("setting", setting, topology.valve_ids, topology.valves.start),
        ("demand", demand, topology.node_ids, links),
    ):
        for element, values in (given or {}).items():
            if element not in ids:
                raise ValueError(
                    f'`{name}` cannot be given for "{element}".{suggestion(element, ids)}'
                )
            column = _shaped(f'{name}["{element}"]', values, len(time))
            inputs = inputs.at[:, first + ids.index(element)].set(column)
    start = jnp.concatenate([_shaped("flow", flow, links), _shaped("head", head, nodes)])
    return _respond(linear, time, start, inputs, substeps)


def _shaped(name: str, values: ArrayLike, size: int) -> Array:
    array = jnp.asarray(values, float)
    if array.shape not in ((), (size,)):
        raise ValueError(f"`{name}` must be a scalar or have shape ({size},), not {array.shape}.")
    return jnp.broadcast_to(array, (size,))


@program
def _respond(
    linear: LinearModel, time: Array, start: State, inputs: Array, substeps: int
) -> Response:
    forcing = inputs * jnp.concatenate([linear._raw_drive, -linear._served])
    a = np.array(Sdirk3().tableau.a)[:, 1:]

    def interval(x: State, given: tuple[Array, State, State]) -> tuple[State, State]:
        length, before, after = given
        dt = length / substeps

        def substep(k: Array, x: State) -> State:
            rates: list[State] = []
            stage = x
            for i, row in enumerate(a):
                anchor = x + dt * sum(w * rate for w, rate in zip(row, rates, strict=False))
                pushed = before + (after - before) * (k + row.sum()) / substeps
                stage = _implicit(linear, 1 / (dt * row[i]), anchor, pushed)
                rates.append((stage - anchor) / (dt * row[i]))
            return stage

        x = lax.fori_loop(0, substeps, substep, x)
        return x, x

    # A vanishing step restores the mass balance, and a second finds the heads that go with it.
    start = lax.fori_loop(
        0, 2, lambda _, x: _implicit(linear, 1 / _FIRST_STEP, x, forcing[0]), start
    )
    _, later = lax.scan(interval, start, (jnp.diff(time), forcing[:-1], forcing[1:]))
    x, pencil, links = jnp.vstack([start, later]), linear._pencil, len(linear._held)
    friction = (-pencil.diagonal).at[:links].multiply(~linear._held)
    return Response(time, x[:, :links], x[:, links:], x**2 @ pencil.mass / 2, x**2 @ friction)


def pump_authority(
    linear: LinearModel, horizon: float = 7200.0, step: float = 300.0
) -> Float[Array, ""]:
    """The paper's `G_H`: the largest gain from the pumps' speeds to the state over a horizon.

    It is the largest singular value of the reachability matrix of implicit Euler, with flows in
    units of 1 m3/s and heads of 10 m. It depends on `step`. Both times are in seconds.
    """
    if not 0 < step <= horizon < np.inf:
        raise ValueError(f"`step` must be positive and within `horizon`, not {step} and {horizon}.")
    topology, steps = linear.topology, round(horizon / step)
    if not topology.pump_ids:
        return jnp.zeros(())
    states = len(topology.link_ids) + len(topology.node_ids)
    require_dense(
        "The reachability matrix", states, steps * len(topology.pump_ids), "Lengthen `step`."
    )
    return _authority(linear, step, steps)


@program
def _authority(linear: LinearModel, step: float, steps: int) -> Array:
    topology, size = linear.topology, len(linear._pencil.active)
    scale = np.where(np.arange(size) < len(topology.link_ids), 1.0, _HEAD_SCALE)

    def pulse(pump: Array) -> Float[Array, "step state"]:
        kick = jnp.zeros(size).at[pump].set(linear._raw_drive[pump])

        def advance(x: State, first: Array) -> tuple[State, State]:
            x = _implicit(linear, 1 / step, x, first * kick)
            return x, x / scale

        return lax.scan(advance, jnp.zeros(size), jnp.arange(steps) == 0)[1]

    reach = jax.vmap(pulse)(jnp.arange(topology.pumps.start, topology.pumps.stop)).reshape(-1, size)
    # The other singular values may coincide, so differentiate along the top one's vector only.
    top = jnp.linalg.eigh(lax.stop_gradient(reach @ reach.T))[1][:, -1]
    squared = jnp.sum((top @ reach) ** 2)
    return jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))
