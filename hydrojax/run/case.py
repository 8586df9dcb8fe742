"""A run's arguments, as the data of a program that knows no names and no times."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from hydrojax.backend.frozen import freeze
from hydrojax.backend.programs import remembered
from hydrojax.backend.tracing import is_plain
from hydrojax.errors import HydraulicWarning
from hydrojax.network.network import Network, require_float64
from hydrojax.network.params import Params
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.network.topology import Topology
from hydrojax.operate.orders import Orders, links_named, orders_for
from hydrojax.physics.patterns import Calendar
from hydrojax.run.failure import name_links
from hydrojax.run.plan import Method, Plan, Steps
from hydrojax.run.raising import callers_level
from hydrojax.run.result import State, blank_state, relabelled


class Start(NamedTuple):
    """A `state` to start from, if it is `given`. A run that is `resumed` keeps its meters too."""

    state: State
    given: Any
    resumed: Any


class Case(NamedTuple):
    """All that decides a run but its stops. The `topology` is anonymous.

    A steady state has no `steps`. A case is `plain` if nothing in it is traced. It then has the
    same shapes whatever the question, at the price of room that it may not use.
    """

    topology: Topology
    params: Params
    calendar: Calendar
    orders: Orders
    start: Start | None
    steps: Steps | None
    method: Method | None
    plain: bool


def case_of(
    net: Network,
    schedule: Schedule | ScheduleFunction | None,
    initial: State | None = None,
    plan: Plan | None = None,
    *,
    plain: bool = True,
    resumed: bool = False,
    continues: bool = False,
    keep_controls: bool | None = None,
) -> Case:
    """A plain case, unless that is ruled out or cannot be. A `plan` has the last two options."""
    topology, (steps, method) = net.topology, (plan.steps, plan.method) if plan else (None, None)
    bare = topology.anonymous
    bare = bare.continuing if continues or (plan and plan.continues) else bare
    keep = plan.keep_controls if plan else keep_controls
    if not isinstance(keep, bool | np.bool_ | None):
        raise TypeError(f"`keep_controls` must be True or False, but is {keep!r}.")
    if keep is None and schedule is not None:
        _warn_of_dropped(topology, schedule, with_rules=plan is not None)
    plain = plain and is_plain(jax.tree.leaves((net.params, schedule, initial, steps, method)))
    if plain and schedule is None:
        orders = _no_orders(bare)
    elif (
        orders := orders_for(topology, schedule, plain, bool(keep))
    ).function is not None and plain:
        if frozen := freeze(orders.function, np.zeros(())):
            orders = orders._replace(function=frozen[0])
        else:
            orders, plain = orders_for(topology, schedule, False, bool(keep)), False
    start = None
    if initial is not None:
        state = relabelled(initial, bare, "transient")
        start = Start(state, *((np.True_, np.bool_(resumed)) if plain else (True, resumed)))
    elif plain and plan:
        start = _no_start(bare)
    return Case(bare, net.params, _calendar(topology), orders, start, steps, method, plain)


def _warn_of_dropped(
    topology: Topology, schedule: Schedule | ScheduleFunction, with_rules: bool
) -> None:
    dropped = np.zeros(len(topology.link_ids), bool)
    dropped[topology.controls.link] = True
    dropped[topology.rules.link] |= with_rules
    dropped[links_named(topology, schedule)] = False
    if dropped.any():
        warnings.warn(
            f"The schedule drops the file's controls or rules for {name_links(topology, dropped)}, "
            "which it does not name. To keep them, use keep_controls=True. To drop them with no "
            "warning, use keep_controls=False.",
            HydraulicWarning,
            stacklevel=callers_level(),
        )


@remembered
def _no_orders(topology: Topology) -> Orders:
    return jax.device_put(orders_for(topology, None, roomy=True))


@remembered
def no_state(topology: Topology) -> State:
    return jax.device_put(blank_state(topology))


@remembered
def _no_start(topology: Topology) -> Start:
    return Start(no_state(topology), np.False_, np.False_)


@remembered
def _calendar(topology: Topology) -> Calendar:
    return Calendar.of(topology.times)


def require_network(net: Network, schedule: object = None, initial: object = None) -> None:
    require_float64()
    if not isinstance(net, Network):
        raise TypeError(f"`net` must be a Network, as from read_inp, not {type(net).__name__}.")
    if not (schedule is None or isinstance(schedule, Schedule) or callable(schedule)):
        raise TypeError("`schedule` must be a hydrojax.Schedule or a function of time.")
    if not (initial is None or (isinstance(initial, State) and initial.topology == net.topology)):
        raise ValueError("`initial` must be a State of this network, such as `result.final`.")
