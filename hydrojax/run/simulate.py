"""`simulate`: its arguments, and their defaults."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, Literal

from jaxtyping import ArrayLike, PyTree

from hydrojax.errors import suggestion
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.run.case import require_network
from hydrojax.run.course import Course
from hydrojax.run.plan import plan_run
from hydrojax.run.raising import checked
from hydrojax.run.result import SAVED_BY_DEFAULT, Result, State

if TYPE_CHECKING:
    import diffrax


def simulate(
    net: Network,
    *,
    model: Literal["rigid", "quasi-steady"] = "rigid",
    duration: float | None = None,
    report_step: float | None = None,
    report_times: ArrayLike | None = None,
    smoothing: ArrayLike = 60.0,
    throw: bool = True,
    shortage: Literal["stop", "continue"] = "stop",
    schedule: Schedule | ScheduleFunction | None = None,
    keep_controls: bool | None = None,
    initial: State | None = None,
    save: Sequence[str] | Callable[[State], PyTree] = SAVED_BY_DEFAULT,
    hydraulic_step: float | None = None,
    rule_step: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
    dt0: float | None = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    max_steps: int | None = None,
    progress_meter: "diffrax.AbstractProgressMeter | None" = None,
    progress: bool = False,
) -> Result:
    """Run a network through time.

        I dq/dt = h_start - h_end - loss(q)     in each link
        dV/dt = inflow - outflow - demand       at each node, with V = 0 at junctions

    Args:
        net: the network.
        model: `"rigid"` has inertia and ramps each change. `"quasi-steady"` has neither, and
            gives EPANET's answer.
        duration: seconds to run. None means the file's value, here and for the steps.
        report_step: seconds between the rows of the result.
        report_times: report at these seconds from the start instead. `duration` then defaults to
            the last. The quasi-steady model still takes the steps that it would without them.
        smoothing: the rigid model's ramp width, in seconds. 0 gives hard switches.
        throw: raise on failure and issue warnings. If False, look at the result's `ok`,
            `failure` and `warnings`.
        shortage: what to do when a demand cannot be supplied. With `"continue"` such junctions get
            what reaches them, and the result has `unmet`, `short_since` and a warning.
        schedule: replaces the file's controls and rules. A `Schedule`, or a function of time
            that returns, for example, `{"speed": {"9": 0.8}}`.
        keep_controls: if True, the file's controls and rules still command the links that the
            schedule does not name. Otherwise they are dropped, with a warning unless it is False.
        initial: a `State` to start from, at its time: from `steady_state` or a result's `final`.
        save: the names of the quantities to keep, or a function from a `State` to what to keep.
        hydraulic_step: the quasi-steady model's longest step, in seconds.
        rule_step: seconds between checks of the rules. Never more than the hydraulic step.
        solver: for the rigid model: `Sdirk3`, `ImplicitEuler`, or a Diffrax Kvaerno solver.
        stepsize_controller: for the rigid model. Tolerances apply to velocities, in m/s, and to
            tank levels, in m.
        dt0: the rigid model's fixed step, or its first if a `stepsize_controller` adapts it.
        adjoint: how to differentiate. The default serves both modes. `diffrax.ForwardMode()` is
            quicker in that one.
        max_steps: the most steps between two reports.
        progress_meter: a Diffrax meter, which moves at each report.
        progress: show a progress bar, unless the run takes only a moment or is under `jit`.

    Raises:
        SimulationError: if the run fails and `throw` is set, or if its result would not fit in
            memory.
    """
    options = dict(locals())
    require_network(net, schedule, initial)
    plan = plan_run(net.topology, options)
    course = Course(net, plan, schedule, initial, progress, progress_meter)
    with closing(course.watcher):
        result = course.until(len(plan.stops.end))
    return checked(result) if throw else result


def completed(options: Mapping[str, Any], *unused: str) -> dict[str, Any]:
    """Some keyword arguments for `simulate`, and its defaults for the rest."""
    defaults = simulate.__kwdefaults__ or {}
    for name in options:
        if name in unused:
            raise TypeError(f"`{name}` does not apply here.")
        if name not in defaults:
            raise TypeError(f"There is no option `{name}`.{suggestion(name, defaults)}")
    return defaults | dict(options)
