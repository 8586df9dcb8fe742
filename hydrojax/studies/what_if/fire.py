"""`fire_flow`: the flow that is available at each junction."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from hydrojax.errors import SimulationError, StudyError
from hydrojax.integrate.settling import unsolved
from hydrojax.network.graph import visiting_order
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.network.units import System as UnitSystem
from hydrojax.operate.commands import initial_command
from hydrojax.operate.operation import Operation
from hydrojax.operate.orders import orders_for
from hydrojax.physics.gates import with_gates
from hydrojax.physics.patterns import Calendar, junction_demand
from hydrojax.physics.system import System
from hydrojax.run.failure import GOING_ON
from hydrojax.run.result import State, relabelled, unknowns
from hydrojax.run.steady import steady_state
from hydrojax.solve.fault import Fault, Reason
from hydrojax.solve.steady import tank_limits
from hydrojax.studies.what_if.asking import ask, check_study, framed, places_among
from hydrojax.studies.what_if.drawing import Answer, Hydrants

# A scenario of the sweep takes so many neighbours in turn, each from the last one's answer.
_GROUP = 32
_ROUNDING = 1e-5  # metres: a junction that a PRV holds at just the limit is not below it
_CAUSES = {
    Reason.CUT_OFF: "a junction that puts water in has nowhere to send it",
    Reason.CONTROLS_CYCLE: "pressure controls keep undoing each other",
    Reason.TANK_DRY: "a tank cannot meet its tank_demand",
    Reason.IMPOSSIBLE_HEAD: "a constant-power pump would need an impossible head",
}


def fire_flow(
    net: Network,
    time: float = 0.0,
    min_pressure: float = 14.0,
    *,
    junctions: str | Iterable[str] | None = None,
    required_flow: float | Mapping[str, float] | pd.Series | None = None,
    tolerance: float = 1e-3,
    units: UnitSystem = "si",
    **options: Any,
) -> pd.DataFrame:
    """The greatest further `extra_demand` at each junction that keeps `min_pressure`: there, and at
    every junction with a demand that had that much before.

    Args:
        net: the network.
        time: seconds. Demands, tanks and controls are as `steady_state` has them then.
        min_pressure: in m. The default is 20 psi.
        junctions: the ids to study. By default all, or all that `required_flow` names.
        required_flow: in m3/s: one number, or one for each id.
        tolerance: the relative error that is allowed in each flow.
        units: `"file"` gives the frame in the file's units. The arguments are always in SI.
        **options: those of `sweep`, such as `folder`, `client` and `progress`.

    Returns:
        A row for each junction: the available `flow`, the junction that it is `limited_by`, and the
        `static_pressure` without a fire. A `required_flow` adds that column, and whether the
        junction `fails`. If a search fails, its flow is NaN, and the cause is in `failure`.

    Raises:
        SimulationError: if there is no steady state even without a fire.
    """
    check_study(fire_flow, net, units, options)
    topology = net.topology
    if junctions is None and isinstance(required_flow, Mapping | pd.Series):
        junctions = list(map(str, required_flow.keys()))
    chosen = topology.junction_ids if junctions is None else junctions
    places = places_among(chosen, topology.junction_ids, "junction")
    index = pd.Index([topology.junction_ids[place] for place in places], name="junction")
    required = None if required_flow is None else _required(topology, required_flow, index)
    min_pressure, tolerance = _number("min_pressure", min_pressure), _number("tolerance", tolerance)
    if not 1e-9 <= tolerance <= 0.1:
        raise StudyError(f"`tolerance` must lie between 1e-9 and 0.1, but is {tolerance:g}.")

    intact, bare = _without_fire(net, time), topology.anonymous
    calendar = Calendar.of(topology.times)
    shared = _Shared(net.params, calendar, relabelled(intact, bare), min_pressure, tolerance)
    order = np.argsort(visiting_order(bare)[places])
    groups = np.append(places[order], np.full(-len(places) % _GROUP, -1)).reshape(-1, _GROUP)
    swept = ask(_Fires(bare), groups, shared, options)
    flow, limit, reason = (values.ravel()[np.argsort(order)] for values in swept.values)

    failed = reason != Reason.NONE
    names = np.array([*topology.junction_ids, ""], object)
    columns: dict[str, Any] = {
        "flow": np.where(failed, np.nan, flow),
        "limited_by": names[np.where(failed, -1, limit)],
        "static_pressure": np.asarray(intact.pressure)[places],
    }
    if required is not None:
        columns |= {"required_flow": required, "fails": ~(columns["flow"] >= required)}
    columns["failure"] = list(map(_explained, flow, reason))
    quantities = {"flow": "flow", "required_flow": "flow", "static_pressure": "pressure"}
    return framed(net, index, columns, quantities, units)


def _without_fire(net: Network, time: float) -> State:
    try:
        return steady_state(net, time)
    except SimulationError as error:
        remedy = "To study the rest, turn on the network's option pressure_driven."
        raise SimulationError(str(error).replace(GOING_ON, remedy)) from None


def _number(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise StudyError(f"`{name}` must be a finite number, but is {value!r}.")


def _required(topology: Topology, given: Any, index: pd.Index) -> Float[np.ndarray, " junction"]:
    if not isinstance(given, Mapping | pd.Series):
        given = dict.fromkeys(index, given)
    flows = {str(name): _number("required_flow", flow) for name, flow in given.items()}
    if len(flows) < len(given):
        raise StudyError("`required_flow` names a junction more than once.")
    places_among(flows, topology.junction_ids, "junction")
    for name in (name for name in index if name not in flows):
        raise StudyError(f'`required_flow` has no value for junction "{name}".')
    if min(flows.values()) < 0:
        raise StudyError(f"`required_flow` must not be negative, but is {min(flows.values()):g}.")
    return np.array([flows[name] for name in index])


def _explained(flow: float, reason: int) -> str:
    if reason == Reason.NONE:
        return ""
    cause = _CAUSES.get(Reason(max(reason, 0)), "the hydraulics did not converge")
    return f"Pressures hold up to {flow:.4g} m3/s, but beyond that {cause}."


class _Shared(NamedTuple):
    params: Params
    calendar: Calendar
    intact: State
    min_pressure: Any
    tolerance: Any


@dataclass(frozen=True)
class _Fires:
    """The answers for a group of junctions, which is filled up with -1."""

    topology: Topology

    def __call__(self, group: Int[Array, " member"], shared: _Shared) -> Answer:
        topology, (params, calendar, state, min_pressure, tolerance) = self.topology, shared
        system, time = System(topology, params, calendar), state.time
        orders = orders_for(topology, None, roomy=False)
        operation = Operation(system, initial_command(topology, params), orders, stepwise=False)
        tank_head, point = params.tank_elevation + params.tank_initial_level, unknowns(state)
        y = unsolved(operation, time, tank_head, Fault.none(len(topology.link_ids)), True)
        # A tank at a limit keeps its own head, and controls see the levels that they did.
        point = dataclasses.replace(point, head=point.head.at[topology.tanks].set(tank_head))
        if y.point.gate is not None:
            point = with_gates(system, point, tank_limits(system, tank_head))
        least, head = params.elevation + min_pressure, point.head[topology.junctions]
        least = jnp.where(jnp.abs(head - least) < _ROUNDING, head - _ROUNDING, least)
        watched = junction_demand(topology, params, system.multipliers(time)) > 0
        watched &= head >= least
        intact = dataclasses.replace(y, point=point)
        hydrants = Hydrants(operation, time, intact, least, watched, tolerance)
        return hydrants.in_turn(group)
