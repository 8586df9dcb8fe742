"""The entry points for one instant."""

from collections.abc import Mapping
from typing import Literal

from jaxtyping import ArrayLike

from hydrojax.backend.arrays import as_floats
from hydrojax.backend.members import member_by_member
from hydrojax.backend.tracing import is_traced
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.operate.orders import overrule_for
from hydrojax.run.case import case_of, require_network
from hydrojax.run.plan import continues, seconds
from hydrojax.run.raising import checked
from hydrojax.run.result import State, relabelled
from hydrojax.run.setting_up import at_rest

_traced_at_rest = member_by_member(at_rest)


def steady_state(
    net: Network,
    time: ArrayLike = 0.0,
    *,
    status: Mapping[str, ArrayLike] | None = None,
    schedule: Schedule | ScheduleFunction | None = None,
    keep_controls: bool | None = None,
    throw: bool = True,
    shortage: Literal["stop", "continue"] = "stop",
) -> State:
    """Steady flows with the tanks held at their initial levels, as in EPANET.

    Demands and reservoir heads are those of `time`, in seconds. Links are as the timed controls
    have left them by then, and as the level and pressure controls want them. Rules do not act.
    `status` overrules all that for some links, by id: 0 closes one and 1 opens it. `schedule`,
    `keep_controls`, `throw` and `shortage` are as for `simulate`.
    """
    state = _at_rest(net, time, status, schedule, keep_controls, shortage, tanks=False)
    return checked(state) if throw else state


def equilibrium(
    net: Network,
    time: ArrayLike = 0.0,
    *,
    status: Mapping[str, ArrayLike] | None = None,
    schedule: Schedule | ScheduleFunction | None = None,
    keep_controls: bool | None = None,
    throw: bool = True,
    shortage: Literal["stop", "continue"] = "stop",
) -> State:
    """The paper's operating point: the commands of `steady_state`, with the tanks at rest too.

    A tank may come to rest beyond its limits; `check_assumptions` says so.
    """
    state = _at_rest(net, time, status, schedule, keep_controls, shortage, tanks=True)
    return checked(state) if throw else state


def _at_rest(
    net: Network,
    time: ArrayLike,
    status: Mapping[str, ArrayLike] | None,
    schedule: Schedule | ScheduleFunction | None,
    keep_controls: bool | None,
    shortage: str,
    tanks: bool,
) -> State:
    require_network(net, schedule)
    time = as_floats(time if is_traced(time) else seconds("time", time, 0.0, zero=True))
    status = {} if status is None else dict(status.items())
    case = case_of(
        net,
        schedule,
        plain=not is_traced((time, status)),
        continues=continues(shortage),
        keep_controls=keep_controls,
    )
    overrule = overrule_for(net.topology, status) if status or case.plain else None
    state = (at_rest if case.plain else _traced_at_rest)(case, time, overrule, tanks)
    return relabelled(state, net.topology, "equilibrium" if tanks else "steady")
