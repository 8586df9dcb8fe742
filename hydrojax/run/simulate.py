"""The entry points. They check their arguments and leave the computing to `run`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import diffrax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.network.network import Network, require_float64
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.run.plan import plan_run, seconds
from hydrojax.run.raising import checked
from hydrojax.run.result import SAVED_BY_DEFAULT, Result, State
from hydrojax.run.setting_up import run, run_steady


def simulate(
    net: Network,
    *,
    model: Literal["rigid", "quasi-steady"] = "rigid",
    duration: float | None = None,
    report_step: float | None = None,
    report_times: ArrayLike | None = None,
    smoothing: ArrayLike = 60.0,
    throw: bool = True,
    schedule: Schedule | ScheduleFunction | None = None,
    initial: State | None = None,
    save: Sequence[str] | Callable[[State], PyTree] = SAVED_BY_DEFAULT,
    hydraulic_step: float | None = None,
    rule_step: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    dt0: float | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    progress_meter: diffrax.AbstractProgressMeter | None = None,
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
        schedule: replaces the file's controls and rules. A `Schedule`, or a function of time
            that returns, for example, `{"speed": {"9": 0.8}}`.
        initial: a `State` to start from, at its time: from `steady_state` or a result's `final`.
        save: the names of the quantities to keep, or a function from a `State` to what to keep.
        hydraulic_step: the quasi-steady model's longest step, in seconds.
        rule_step: seconds between checks of the rules. Never more than the hydraulic step.
        solver: for the rigid model: `Sdirk3`, `ImplicitEuler`, or a Diffrax Kvaerno solver.
        stepsize_controller: for the rigid model. Tolerances apply to velocities, in m/s, and to
            tank levels, in m.
        dt0: the rigid model's fixed step, or its first if a `stepsize_controller` adapts it.
        adjoint: how to differentiate. Forward mode needs `diffrax.ForwardMode()`.
        max_steps: the most steps between two reports.
        progress_meter: a Diffrax meter, which moves at each report.

    Raises:
        SimulationError: if the run fails and `throw` is set, or if its result would not fit in
            memory.
    """
    require_network(net, schedule, initial)
    plan = plan_run(
        net.topology,
        model=model,
        duration=duration,
        report_step=report_step,
        report_times=report_times,
        smoothing=smoothing,
        save=save,
        hydraulic_step=hydraulic_step,
        rule_step=rule_step,
        solver=solver,
        stepsize_controller=stepsize_controller,
        dt0=dt0,
        adjoint=adjoint,
        max_steps=max_steps,
        progress_meter=progress_meter,
    )
    if initial is not None:
        initial = initial.replace()  # every kind of state then shares one compiled program
    result, noteworthy = run(net.topology, net.params, initial, schedule, plan)
    return checked(result, noteworthy) if throw else result


def steady_state(
    net: Network,
    time: ArrayLike = 0.0,
    *,
    status: Mapping[str, ArrayLike] | None = None,
    schedule: Schedule | ScheduleFunction | None = None,
    throw: bool = True,
) -> State:
    """Steady flows with the tanks held at their initial levels, as in EPANET.

    Demands and reservoir heads are those of `time`, in seconds. Links are as the timed controls
    have left them by then, and as the level and pressure controls want them. Rules do not act.
    `status` overrules all that for some links, by id: 0 closes one and 1 opens it. `schedule` and
    `throw` are as for `simulate`.
    """
    state, noteworthy = _at_rest(net, time, status, schedule, tanks=False)
    return checked(state, noteworthy) if throw else state


def equilibrium(
    net: Network,
    time: ArrayLike = 0.0,
    *,
    status: Mapping[str, ArrayLike] | None = None,
    schedule: Schedule | ScheduleFunction | None = None,
    throw: bool = True,
) -> State:
    """The paper's operating point: the commands of `steady_state`, with the tanks at rest too.

    A tank may come to rest beyond its limits; `check_assumptions` says so.
    """
    state, noteworthy = _at_rest(net, time, status, schedule, tanks=True)
    return checked(state, noteworthy) if throw else state


def _at_rest(
    net: Network,
    time: ArrayLike,
    status: Mapping[str, ArrayLike] | None,
    schedule: Schedule | ScheduleFunction | None,
    tanks: bool,
) -> tuple[State, Array]:
    require_network(net, schedule)
    if not isinstance(time, Tracer):
        time = seconds("time", time, 0.0, zero=True)
    given = {link: jnp.asarray(value, float) for link, value in (status or {}).items()}
    return run_steady(net.topology, net.params, jnp.asarray(time, float), schedule, given, tanks)


def require_network(net: Network, schedule: object = None, initial: object = None) -> None:
    require_float64()
    if not isinstance(net, Network):
        raise TypeError(f"`net` must be a Network, as from read_inp, not {type(net).__name__}.")
    if not (schedule is None or isinstance(schedule, Schedule) or callable(schedule)):
        raise TypeError("`schedule` must be a hydrojax.Schedule or a function of time.")
    if not (initial is None or (isinstance(initial, State) and initial.topology == net.topology)):
        raise ValueError("`initial` must be a State of this network, such as `result.final`.")
