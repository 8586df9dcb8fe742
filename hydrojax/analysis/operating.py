"""The residual at an operating point, with every device held in the state that it has there."""

import equinox as eqx
from jaxtyping import Array

from hydrojax.errors import AnalysisError
from hydrojax.network.network import Network, require_float64
from hydrojax.operate.commands import REGULATING
from hydrojax.physics.problem import Channels, Inertia, Problem, Storage
from hydrojax.physics.system import System
from hydrojax.run.result import State
from hydrojax.solve.steady import resting_problem


def require_point(net: Network, point: State) -> None:
    require_float64()
    if not isinstance(net, Network):
        raise TypeError(f"`net` must be a Network, as from read_inp, not {type(net).__name__}.")
    if not isinstance(point, State):
        raise TypeError(
            "`point` must be a State: from steady_state or equilibrium, or a result's `final`."
        )
    if point.topology != net.topology:
        raise AnalysisError("`point` is a state of another network.")
    if point.ok.ndim:
        raise AnalysisError("`point` is a batch of states. Use jax.vmap, or pick one of them.")


def problem_at(system: System, state: State, setting: Array | None = None) -> Problem:
    """The equations that the state satisfies, if it is at rest."""
    topology = system.topology
    setting = state.setting if setting is None else setting
    channels = Channels(state.opening, setting, state._command[REGULATING])
    factors = system.multipliers(state.time)
    problem = resting_problem(system, factors, channels, state.head[topology.tanks])
    return problem if state._kind == "equilibrium" else with_terms(problem, None, None)


def with_terms(problem: Problem, inertia: Inertia | None, storage: Storage | None) -> Problem:
    return eqx.tree_at(
        lambda p: (p.inertia, p.storage), problem, (inertia, storage), is_leaf=lambda x: x is None
    )
