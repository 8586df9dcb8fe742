"""Checking a run's arguments, and working out where it stops."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import numpy as np
import optimistix as optx
from jax.core import Tracer
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from hydrojax.backend.memory import device_memory
from hydrojax.errors import SimulationError, suggestion
from hydrojax.integrate.rigid.dirk import Dirk, Sdirk3, as_dirk
from hydrojax.network.topology import Topology
from hydrojax.run.result import QUANTITIES, SAVED_BY_DEFAULT, State

Save = tuple[str, ...] | Callable[[State], PyTree]
_DEFAULT_SOLVER = Sdirk3()
_DEFAULT_CONTROLLER = diffrax.PIDController(rtol=1e-4, atol=1e-4, norm=optx.max_norm)
_NO_METER = diffrax.NoProgressMeter()
_CHECKPOINT_BYTES = 256 * 2**20
_SAME_STOP = 1e-3  # seconds


class Stops(NamedTuple):
    """The intervals of a run, in seconds from its start. The first is empty, for the first solve.

    An interval that is not `kept` is a side trip: the next one starts from where it started.
    """

    start: Float[ArrayLike, " stop"]
    end: Float[ArrayLike, " stop"]
    kept: Bool[ArrayLike, " stop"] | None


class Plan(NamedTuple):
    """A run's settings, checked. `solver` is None for the quasi-steady model.

    `rows` are the stops to report, or their number if they are the first so many.
    """

    stops: Stops
    rows: int | Int[np.ndarray, " time"]
    hydraulic_step: Any
    rule_step: Any
    save: Save
    solver: Dirk | None
    controller: diffrax.AbstractStepSizeController | None
    dt0: Any
    smoothing: Any
    adjoint: diffrax.AbstractAdjoint
    max_steps: int
    progress_meter: diffrax.AbstractProgressMeter

    def reported(self, table: Any) -> Any:
        return table[: self.rows] if isinstance(self.rows, int) else table[self.rows]


def plan_run(
    topology: Topology,
    *,
    model: str = "rigid",
    duration: float | None = None,
    report_step: float | None = None,
    report_times: ArrayLike | None = None,
    smoothing: Any = 60.0,
    save: Sequence[str] | Callable[[State], PyTree] = SAVED_BY_DEFAULT,
    hydraulic_step: float | None = None,
    rule_step: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    dt0: float | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    progress_meter: diffrax.AbstractProgressMeter | None = None,
) -> Plan:
    """The arguments are those of `simulate`."""
    times, wanted = topology.times, _checked_times(report_times)
    duration = seconds("duration", duration, times.duration if wanted is None else wanted[-1], True)
    report_step = seconds("report_step", report_step, times.report_step)
    longest = seconds("hydraulic_step", hydraulic_step, times.hydraulic_step)
    longest = min(longest, times.pattern_step, report_step)
    rule_step = seconds("rule_step", rule_step, times.rule_step or max(longest // 10, 1.0))
    reports, save = math.floor(duration / report_step + 1e-9) + 1, _checked_save(save)
    _require_memory(topology, reports + (0 if wanted is None else len(wanted)), save)

    if model == "rigid":
        _refuse_unused(model, hydraulic_step=hydraulic_step)
        if not isinstance(smoothing, Tracer):
            smoothing = np.float64(seconds("smoothing", smoothing, 0.0, zero=True))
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

    grid = report_step * np.arange(reports)
    if duration > grid[-1] + 1e-6:
        grid = np.append(grid, duration)
    stops, rows = Stops(np.append(0.0, grid[:-1]), grid, None), reports
    if wanted is not None:
        stops, rows = _with_times(grid, wanted, side_trips=dirk is None)
    return Plan(
        stops=stops,
        rows=rows,
        hydraulic_step=np.float64(longest),
        rule_step=np.float64(min(rule_step, longest)),
        save=save,
        solver=dirk,
        controller=controller,
        dt0=None if dt0 is None else np.float64(dt0),
        smoothing=None if dirk is None else smoothing,
        adjoint=_with_checkpoints(adjoint, topology, len(grid), expected),
        max_steps=most if max_steps is None else max_steps,
        progress_meter=progress_meter or _NO_METER,
    )


def _checked_times(given: ArrayLike | None) -> Float[np.ndarray, " time"] | None:
    if given is None:
        return None
    if isinstance(given, Tracer):
        raise TypeError("`report_times` fix the steps of the run, so they cannot be traced.")
    times = np.atleast_1d(np.asarray(given, float))
    if times.ndim > 1 or not times.size or not np.isfinite(times).all():
        raise ValueError("`report_times` must be one or more finite numbers of seconds.")
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise ValueError("`report_times` must not be negative, and each must follow the last.")
    return times


def _with_times(grid: np.ndarray, wanted: np.ndarray, side_trips: bool) -> tuple[Stops, np.ndarray]:
    """A stop changes the quasi-steady model's steps, so it reaches other times by side trips."""
    if wanted[-1] > grid[-1] + _SAME_STOP:
        raise ValueError(f"`report_times` go on to {wanted[-1]:g} s, past `duration`.")
    nearest = grid[np.searchsorted(grid, wanted - _SAME_STOP)]
    wanted = np.where(nearest - wanted <= _SAME_STOP, nearest, wanted)
    end = np.union1d(grid, wanted)
    kept = np.isin(end, grid) | (not side_trips)
    start = np.append(0.0, np.maximum.accumulate(np.where(kept, end, 0.0))[:-1])
    return Stops(start, end, None if kept.all() else kept), np.searchsorted(end, wanted)


def seconds(name: str, value: Any, default: float, zero: bool = False) -> float:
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
    return as_dirk(solver or _DEFAULT_SOLVER), controller, seconds("dt0", dt0, 4.0)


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
    if needed > 2**28 and needed > (memory := device_memory()):
        raise SimulationError(
            f"The result's {reports:,} rows would take {needed / 1e9:,.0f} GB, but there are "
            f"{memory / 1e9:,.0f} GB of memory. Shorten `duration`, lengthen `report_step`, or "
            "`save` less."
        )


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
