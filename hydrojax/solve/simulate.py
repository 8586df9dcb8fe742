"""The entry points. They check their arguments and leave the computing to `run`."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.errors import SimulationError, suggestion
from hydrojax.network.network import Network, require_float64
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.network.topology import Topology
from hydrojax.solve.dirk import Dirk, Sdirk3, as_dirk
from hydrojax.solve.result import QUANTITIES, SAVED_BY_DEFAULT, Result, State
from hydrojax.solve.run import Plan, Save, run, run_steady
from hydrojax.solve.throwing import checked

_DEFAULT_SOLVER = Sdirk3()
_DEFAULT_CONTROLLER = diffrax.PIDController(rtol=1e-4, atol=1e-4, norm=optx.max_norm)
_NO_METER = diffrax.NoProgressMeter()
_CHECKPOINT_BYTES = 256 * 2**20


def simulate(
    net: Network,
    *,
    model: Literal["rigid", "quasi-steady"] = "rigid",
    duration: float | None = None,
    report_step: float | None = None,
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
    _require_network(net, schedule)
    topology, times = net.topology, net.topology.times
    duration = _seconds("duration", duration, times.duration, zero=True)
    report_step = _seconds("report_step", report_step, times.report_step)
    longest = _seconds("hydraulic_step", hydraulic_step, times.hydraulic_step)
    longest = min(longest, times.pattern_step, report_step)
    rule_step = _seconds("rule_step", rule_step, times.rule_step or max(longest // 10, 1.0))
    reports, save = math.floor(duration / report_step + 1e-9) + 1, _checked_save(save)
    _require_memory(topology, reports, save)

    if model == "rigid":
        _refuse_unused(model, hydraulic_step=hydraulic_step)
        if not isinstance(smoothing, Tracer):
            smoothing = np.float64(_seconds("smoothing", smoothing, 0.0, zero=True))
        dirk, controller, dt0 = _stepping(solver, stepsize_controller, dt0)
        expected = 32 if controller else math.ceil(report_step / dt0) + 4
        most = 16 * (expected + 1000 * math.ceil(report_step / 3600))
    elif model == "quasi-steady":
        _refuse_unused(model, solver=solver, stepsize_controller=stepsize_controller, dt0=dt0)
        dirk, controller = None, None
        switches = len(topology.controls.link) + len(topology.rules.link) + len(topology.tank_ids)
        expected = math.ceil(report_step / longest) + 1 + math.isqrt(switches) // 2
        most = 4 * math.ceil(report_step / min(longest, 1.0)) + 1000
    else:
        raise ValueError(f'`model` must be "rigid" or "quasi-steady", but is {model!r}.')

    if initial is not None:
        if not isinstance(initial, State) or initial.topology != topology:
            raise ValueError("`initial` must be a State of this network, such as `result.final`.")
        initial = initial.replace()  # every kind of state then shares one compiled program
    plan = Plan(
        duration=duration,
        report_step=report_step,
        reports=reports,
        hydraulic_step=longest,
        rule_step=min(rule_step, longest),
        save=save,
        solver=dirk,
        controller=controller,
        dt0=None if dt0 is None else np.float64(dt0),
        smoothing=None if dirk is None else smoothing,
        adjoint=_with_checkpoints(adjoint, topology, reports, expected),
        max_steps=most if max_steps is None else max_steps,
        progress_meter=progress_meter or _NO_METER,
    )
    result, noteworthy = run(topology, net.params, initial, schedule, plan)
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
    _require_network(net, schedule)
    if not isinstance(time, Tracer):
        time = _seconds("time", time, 0.0, zero=True)
    given = {link: jnp.asarray(value, float) for link, value in (status or {}).items()}
    return run_steady(net.topology, net.params, jnp.asarray(time, float), schedule, given, tanks)


def _require_network(net: Network, schedule: object) -> None:
    require_float64()
    if not isinstance(net, Network):
        raise TypeError(f"`net` must be a Network, as from read_inp, not {type(net).__name__}.")
    if not (schedule is None or isinstance(schedule, Schedule) or callable(schedule)):
        raise TypeError("`schedule` must be a hydrojax.Schedule or a function of time.")


def _seconds(name: str, value: Any, default: float, zero: bool = False) -> float:
    if isinstance(value, Tracer):
        raise TypeError(f"`{name}` fixes the steps of the run, so it cannot be a traced value.")
    try:
        seconds = float(default if value is None else value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a number of seconds, but is {value!r}.") from None
    if not math.isfinite(seconds) or seconds < 0 or (seconds == 0 and not zero):
        wanted = "zero or more" if zero else "more than zero"
        raise ValueError(f"`{name}` must be finite and {wanted} seconds, but is {value}.")
    return seconds


def _refuse_unused(model: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"`{name}` does not apply to the {model} model.")


def _stepping(
    solver: diffrax.AbstractSolver | None,
    controller: diffrax.AbstractStepSizeController | None,
    dt0: float | None,
) -> tuple[Dirk, diffrax.AbstractStepSizeController | None, float]:
    """The solver, the controller if steps adapt, and the first step."""
    if controller is None and dt0 is None:
        controller = _DEFAULT_CONTROLLER
    elif isinstance(controller, diffrax.ConstantStepSize):
        if dt0 is None:
            raise ValueError("ConstantStepSize needs `dt0`, the step in seconds.")
        controller = None
    elif not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController | None):
        raise ValueError("`stepsize_controller` must be adaptive, or diffrax.ConstantStepSize.")
    return as_dirk(solver or _DEFAULT_SOLVER), controller, _seconds("dt0", dt0, 4.0)


def _checked_save(save: Sequence[str] | Callable[[State], PyTree]) -> Save:
    if callable(save):
        return save
    names = (save,) if isinstance(save, str) else tuple(save)
    for name in names:
        if name not in QUANTITIES:
            hint = suggestion(name, QUANTITIES) or f" Choose among {', '.join(QUANTITIES)}."
            raise ValueError(f'There is no quantity "{name}" to save.{hint}')
    return names


def _require_memory(topology: Topology, reports: int, save: Save) -> None:
    names = () if callable(save) else save
    columns = 3 + sum(len(getattr(topology, f"{QUANTITIES[name][0]}_ids")) for name in names)
    needed = 8 * reports * columns
    if needed > 2**28 and needed > (memory := _memory()):
        raise SimulationError(
            f"The result's {reports:,} rows would take {needed / 1e9:,.0f} GB, but there are "
            f"{memory / 1e9:,.0f} GB of memory. Shorten `duration`, lengthen `report_step`, or "
            "`save` less."
        )


def _memory() -> float:
    """The bytes that the default device can hold, as far as can be told."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 64e9


def _with_checkpoints(
    adjoint: diffrax.AbstractAdjoint | None, topology: Topology, reports: int, steps: int
) -> diffrax.AbstractAdjoint:
    """Unless told otherwise, keep every step between two reports if that fits the budget."""
    if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
        raise ValueError(
            f"{type(adjoint).__name__} cannot differentiate a DAE with switches. "
            "Use diffrax.RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint."
        )
    unset = isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint) and adjoint.checkpoints is None
    if adjoint is not None and not unset:
        return adjoint
    state = 8 * (4 * len(topology.link_ids) + len(topology.node_ids))
    affordable = max(_CHECKPOINT_BYTES // (state * reports), math.isqrt(2 * steps), 2)
    return diffrax.RecursiveCheckpointAdjoint(checkpoints=min(steps, affordable))
