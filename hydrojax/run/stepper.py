"""`Stepper`: a run, a stretch at a time."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array

from hydrojax.backend.arrays import arrays_for, on_device
from hydrojax.backend.tracing import is_traced
from hydrojax.errors import SimulationError
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.run.case import require_network
from hydrojax.run.course import Course
from hydrojax.run.failure import Failure
from hydrojax.run.plan import plan_run, seconds
from hydrojax.run.raising import checked
from hydrojax.run.result import Result, State
from hydrojax.run.simulate import completed
from hydrojax.solve.fault import Reason

_UNCHANGED: Any = object()
# The state has taken their place, or would no longer fit them.
_ONLY_AT_THE_START = ("tank_initial_level", "tank_elevation")


class Stepper:
    """An iterator over a run, which gives a `Result` for each stretch of it.

        run = Stepper(net, 3600.0, model="quasi-steady")
        for hour in run:
            if hour.final.pressure.min() < 20:
                run.change(demand_multiplier=0.9)

    Joined, the rows are those of `simulate`. The first stretch has the row for the start too.
    Energy, cost, `steps` and `warnings` count from the start of the run. Nothing is computed ahead
    or kept behind, and a stretch that fails is the last. `copy.copy` gives a branch.

    Args:
        net: the network.
        stretch: seconds, a whole number of report steps. By default one, and `math.inf` for all.
        **options: those of `simulate`, but for `progress_meter`.

    Attributes:
        net: the network, with the changes so far.
        duration: the seconds from the run's start to its end.
    """

    def __init__(self, net: Network, stretch: float | None = None, **options: Any) -> None:
        self._options = options = completed(options, "progress_meter")
        self._net, self._schedule = net, options["schedule"]
        require_network(net, self._schedule, options["initial"])
        step = seconds("report_step", options["report_step"], net.topology.times.report_step)
        if stretch != math.inf:
            stretch = seconds("stretch", stretch, step)
            if not math.isclose(round(stretch / step) * step, stretch):
                raise ValueError(
                    f"`stretch` must be a whole number of report steps, but is {stretch:g} s, and "
                    f"`report_step` is {step:g} s."
                )
        assert stretch is not None
        self._plan = plan_run(net.topology, options, stretch)
        ends = self._plan.stops.end
        self.duration = float(ends[-1])
        count = round(min(stretch / step, len(ends)))
        marks = step * np.arange(count, self.duration / step - 1e-6, count)
        self._ends = np.append(np.searchsorted(ends, marks, "right"), len(ends))
        self._state: State | None = options["initial"]
        self._course, self._told = self._begun(net, self._schedule, self._state), set()
        self._has_failed = False

    def _begun(self, net: Network, schedule: Any, initial: State | None) -> Course:
        return Course(net, self._plan, schedule, initial, self._options["progress"])

    @property
    def net(self) -> Network:
        return self._net

    def __iter__(self) -> "Stepper":
        return self

    def __next__(self) -> Result:
        if not self._ends.size:
            raise StopIteration
        course = self._course.copy()  # so that a stretch that is interrupted can be taken again
        result = course.until(int(self._ends[0]))
        self._course, self._state = course, result.final
        self._has_failed = not is_traced(result.ok) and not np.asarray(result.ok)
        self._ends = self._ends[:0] if self._has_failed else self._ends[1:]
        if not self._ends.size:
            course.watcher.close()
        self._told = set(self._told)  # a copy of this stepper has warnings of its own
        return checked(result, self._told) if self._options["throw"] else result

    def change(
        self, *, schedule: Schedule | ScheduleFunction | None = _UNCHANGED, **params: Any
    ) -> None:
        """Go on with other parameters, as for `Network.replace`, or with another `schedule`.

        The tanks keep their levels, and the links their commands, except that a new `pump_speed`
        or `valve_setting` takes effect at once. So does a ramp that was under way. A link that
        returns to service is as its timed controls would have left it. A change that is refused
        leaves the run as it was.
        """
        if self._has_failed:
            raise SimulationError("The run has failed, so it cannot go on with a change.")
        net, state = self._net.replace(**params), self._state
        schedule = self._schedule if schedule is _UNCHANGED else schedule
        require_network(net, schedule)
        if state is not None:
            for name in set(params).intersection(_ONLY_AT_THE_START):
                raise ValueError(f"`{name}` cannot change once the run has started.")
            state = _recommanded(state, self._net.params, net.params)
        if state is None or not self._course.done:
            course = self._begun(net, schedule, state)
        else:
            course = self._course.copy()
            level = _levels(state, self._net.params)
            back = _back_in_service(self._net.params, net.params)
            going_on = net.replace(tank_initial_level=level)
            _refuse_invalid(course.resume(going_on, schedule, state, back))
        self._net, self._schedule, self._state, self._course = net, schedule, state, course


def _levels(state: State, old: Params) -> Array:
    """The levels that new limits must admit. Rounding may have left one just beyond the old."""
    xp = arrays_for((state, old))
    levels = xp.asarray(state.pressure)[state.topology.tanks]
    return xp.clip(levels, xp.asarray(old.tank_min_level), xp.asarray(old.tank_max_level))


def _back_in_service(old: Params, new: Params) -> Array:
    xp = arrays_for((old.in_service, new.in_service))
    return (xp.asarray(old.in_service) <= 0) & (xp.asarray(new.in_service) > 0)


def _refuse_invalid(failure: Failure) -> None:
    if not is_traced(failure) and np.asarray(failure.reason) == Reason.INVALID_PARAMETER:
        cause = str(failure.explain())
        raise ValueError(cause.replace("parameter `tank_initial_level`", "present level"))


def _recommanded(state: State, old: Params, new: Params) -> State:
    """The state, with the speeds and settings that have changed among its commands."""
    topology, xp = state.topology, arrays_for((state, old, new))
    pipes, links = np.zeros(len(topology.pipe_ids)), np.arange(len(topology.link_ids))
    was, now = (xp.concatenate([pipes, p.pump_speed, p.valve_setting]) for p in (old, new))
    opening, setting, regulating = xp.asarray(state._command)
    changed, is_valve = now != was, links >= topology.valves.start
    stopped, started = (changed & ~is_valve & (speed <= 0) for speed in (now, was))
    command = [
        xp.where(stopped, 0.0, xp.where(started, 1.0, opening)),
        # One that is the same for now may still be the one to differentiate by.
        xp.where((changed | (setting == was)) & ~stopped, now, setting),
        xp.where(changed & is_valve, 1.0, regulating),
    ]
    return dataclasses.replace(state, _command=on_device(xp.stack(command)))
