"""`Stepper`: a run, a stretch at a time."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from hydrojax.backend.tracing import arrays_for, is_traced, on_device
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.operate.orders import orders_for
from hydrojax.run.case import require_network
from hydrojax.run.course import Course
from hydrojax.run.plan import plan_run, seconds
from hydrojax.run.raising import checked
from hydrojax.run.result import Result, State
from hydrojax.run.simulate import completed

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
    or kept behind, and a stretch that fails is the last.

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
        self._ends = [*np.searchsorted(ends, marks, "right").tolist(), len(ends)][::-1]
        self._state: State | None = options["initial"]
        self._course, self._changed, self._told = self._begun(), False, set()

    def _begun(self) -> Course:
        return Course(self._net, self._plan, self._schedule, self._state, self._options["progress"])

    @property
    def net(self) -> Network:
        return self._net

    def __iter__(self) -> "Stepper":
        return self

    def __next__(self) -> Result:
        if not self._ends:
            raise StopIteration
        course = self._course.copy()  # so that a stretch that is interrupted can be taken again
        if self._changed and course.done and self._state is not None:
            course.resume(self._net, self._schedule, self._state)
        elif self._changed:
            course = self._begun()
        result = course.until(self._ends[-1])
        self._course, self._state, self._changed = course, result.final, False
        self._ends.pop()
        if not is_traced(result.ok) and not np.asarray(result.ok):
            self._ends.clear()
        if not self._ends:
            course.watcher.close()
        return checked(result, self._told) if self._options["throw"] else result

    def change(
        self, *, schedule: Schedule | ScheduleFunction | None = _UNCHANGED, **params: ArrayLike
    ) -> None:
        """Go on with other parameters, as for `Network.replace`, or with another `schedule`.

        The tanks keep their levels, and the links their commands, except that a new `pump_speed`
        or `valve_setting` takes effect at once. So does a ramp that was under way.
        """
        net = self._net.replace(**params)
        schedule = self._schedule if schedule is _UNCHANGED else schedule
        require_network(net, schedule)
        orders_for(
            net.topology, schedule, roomy=False
        )  # so that a mistake leaves the run as it was
        if self._state is not None:
            for name in set(params).intersection(_ONLY_AT_THE_START):
                raise ValueError(f"`{name}` cannot change once the run has started.")
            self._state = _recommanded(self._state, self._net.params, net.params)
        self._net, self._schedule, self._changed = net, schedule, True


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
