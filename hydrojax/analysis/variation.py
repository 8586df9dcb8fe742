"""An operating point and its linear model as functions of relative changes in some parameters."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from hydrojax.analysis.linear import LinearModel, Regulators, linear_model
from hydrojax.analysis.operating import problem_at, require_point
from hydrojax.analysis.pencil import concrete
from hydrojax.errors import AnalysisError, suggestion
from hydrojax.network.logic import Status
from hydrojax.network.network import Network, element_ids
from hydrojax.network.params import FIELDS, Params
from hydrojax.network.topology import Topology
from hydrojax.operate.rules import link_status
from hydrojax.physics.system import System
from hydrojax.run.result import State, unknowns
from hydrojax.solve.newton import find_root
from hydrojax.solve.root import differentiable

Theta = Float[Array, " parameter"]
Names = str | Sequence[str]
VARIABLE = (
    *("roughness", "diameter", "length", "minor_loss", "tank_area", "reservoir_head"),
    *("valve_setting", "valve_minor_loss", "valve_diameter", "base_demand", "emitter_coefficient"),
    *("pump_curve_head", "pump_curve_flow", "pump_power", "pump_speed"),
)


class Variation(eqx.Module):
    """Entry `i` of `theta` multiplies one element's parameter by `1 + theta[i]`.

    If `total`, the operating point moves with the parameters. If not, its flows are held.
    """

    topology: Topology
    params: Params
    state: State
    names: tuple[str, ...] = eqx.field(static=True)
    total: bool = eqx.field(static=True)
    regulators: Regulators = eqx.field(static=True)

    def __init__(
        self,
        net: Network,
        point: State,
        names: Names,
        total: bool,
        regulators: Regulators = "exact",
    ) -> None:
        require_point(net, point)
        self.names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
        for name in self.names:
            if name not in VARIABLE:
                hint = suggestion(name, VARIABLE) or f" Choose among {', '.join(VARIABLE)}."
                raise ValueError(f'"{name}" is not a parameter that can be varied here.{hint}')
        if not concrete(point.ok, "A study of parameters"):
            raise AnalysisError(f"The operating point is not a solution. {point.failure.explain()}")
        if total and point._kind == "transient":
            raise AnalysisError(
                "This point is not at rest, so it does not move with the parameters by itself. "
                "Use a steady state or an equilibrium, or total=False."
            )
        self.topology, self.params, self.state = net.topology, net.params, point
        self.total, self.regulators = total, regulators
        if not self.size:
            raise AnalysisError(f"The network has no element with {' or '.join(self.names)}.")

    @property
    def size(self) -> int:
        return sum(len(getattr(self.params, name)) for name in self.names)

    @property
    def labels(self) -> pd.MultiIndex:
        pairs = [
            (n, element)
            for n in self.names
            for element in element_ids(self.topology, FIELDS[n]["per"])
        ]
        return pd.MultiIndex.from_tuples(pairs, names=["parameter", "id"])

    def at(self, theta: Theta, solve: bool = False) -> tuple[Params, State]:
        """Without `solve` this is right only at `theta = 0`, but there to every order."""
        params, setting, topology = self.params, self.state.setting, self.topology
        ends = np.cumsum([len(getattr(params, name)) for name in self.names])
        for name, factor in zip(self.names, jnp.split(1 + theta, ends[:-1]), strict=True):
            params = dataclasses.replace(params, **{name: (getattr(params, name).T * factor).T})
            if name in ("pump_speed", "valve_setting"):
                links = topology.pumps if name == "pump_speed" else topology.valves
                setting = setting.at[links].multiply(factor)
        state = dataclasses.replace(self.state, setting=setting)
        if not self.total:
            return params, state
        problem, point = problem_at(System(topology, params), state), unknowns(state)
        ok = state.ok
        if solve:
            root = find_root(problem, point, jnp.zeros(len(setting), bool), jnp.array(False))
            point, ok = root.point, root.converged
        point = differentiable(problem, lax.stop_gradient(point))
        return params, dataclasses.replace(
            state,
            ok=ok,
            flow=point.flow,
            head=point.head,
            status=link_status(topology, point, state.status == Status.ACTIVE),
            _draw=point.draw,
            _outlet_mode=point.outlet_mode,
        )

    def linear(self, theta: Theta, solve: bool = False) -> LinearModel:
        return linear_model(self.topology, *self.at(theta, solve), self.regulators)

    def position(self, theta: Theta, solve: bool = False) -> Float[Array, " state"]:
        """The operating point: every flow, then every head."""
        state = self.at(theta, solve)[1]
        return jnp.concatenate([state.flow, state.head])

    def diagonal(self, theta: Theta, solve: bool = False) -> Float[Array, " state"]:
        """The diagonal of `A`. Nothing else moves, so a change's norm is its largest entry."""
        return self.linear(theta, solve)._pencil.diagonal
