"""Checking a run's arguments, and working out where it stops."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, Float, Int, PyTree

from hydrojax.backend.memory import device_memory
from hydrojax.errors import SimulationError, suggestion
from hydrojax.network.topology import Topology
from hydrojax.run.result import DERIVED, QUANTITIES, REPORTED, State

Save = tuple[str, ...] | Callable[[State], PyTree]
_SAME_STOP = 1e-3  # seconds
# The arguments of `simulate` that no plan depends on.
_UNPLANNED = {"net", "schedule", "initial", "throw", "progress", "progress_meter"}
_CONSTANT = {type(None), bool, int, float, str}


class Stops(NamedTuple):
    """The intervals of a run, in seconds from its start. The first is empty, for the first solve.

    An interval that is not `kept` is a side trip: the next one starts from where it started.
    """

    start: Any
    end: Any
    kept: Any

    def part(self, rows: slice) -> "Stops":
        return Stops(*(column if column is None else column[rows] for column in self))

    def padded(self, length: int) -> Float[np.ndarray, "3 stop"]:
        """As a table, with more that are not in use. Those end before they start."""
        table = np.empty((3, length))
        table[:] = [[self.end[-1] + 1], [self.end[-1]], [1]]
        table[:2, : len(self.end)] = self.start, self.end
        if self.kept is not None:
            table[2, : len(self.end)] = self.kept
        return table


class Steps(NamedTuple):
    """What sizes a run's steps: seconds, and the most between two stops. These are all data."""

    hydraulic_step: Any
    rule_step: Any
    smoothing: Any
    dt0: Any
    max_steps: Any


class Method(NamedTuple):
    """The rigid model's `solver`, or None for the default, and its `controller`, which is True for
    the default and False for fixed steps."""

    solver: Any
    controller: Any


class Plan(NamedTuple):
    """A run's settings, checked. The quasi-steady model has no `method`.

    `rows` are the stops to report, and `expected` is a guess at the steps between two.
    """

    stops: Stops
    rows: Int[np.ndarray, " time"]
    report_step: float
    steps: Steps
    method: Method | None
    save: Save
    adjoint: Any
    expected: int
    continues: bool
    keep_controls: bool | None


def plan_run(topology: Topology, options: Mapping[str, Any], held: float = math.inf) -> Plan:
    """`options` are those of `simulate`. A result has at most `held` seconds of the run."""
    planned = {name: value for name, value in options.items() if name not in _UNPLANNED}
    save = planned.pop("save")
    values = *planned.values(), *(save if type(save) is tuple else [save])
    # Planning is a twentieth of a small network's run, and a loop asks for the same plan.
    plan = _remembered_plan if _CONSTANT.issuperset(map(type, values)) else _plan
    return plan(topology, held, save=save, **planned)


def _plan(topology: Topology, held: float, **options: Any) -> Plan:
    times, wanted = topology.times, _checked_times(options["report_times"])

    def span(name: str, default: float, zero: bool = False) -> float:
        return seconds(name, options[name], default, zero)

    duration = span("duration", times.duration if wanted is None else wanted[-1], True)
    report_step = span("report_step", times.report_step)
    longest = min(span("hydraulic_step", times.hydraulic_step), times.pattern_step, report_step)
    rule_step = min(span("rule_step", times.rule_step or max(longest // 10, 1.0)), longest)
    reports, save = math.floor(duration / report_step + 1e-9) + 1, _checked_save(options["save"])
    stops = reports + (0 if wanted is None else len(wanted))
    _require_memory(topology, stops, int(min(stops, held / report_step + 1)), save)

    model, smoothing, dt0 = options["model"], None, None
    if model == "rigid":
        _refuse_unused(options, "hydraulic_step")
        if not isinstance(smoothing := options["smoothing"], Tracer):
            smoothing = np.float64(span("smoothing", 0.0, zero=True))
        method, dt0 = _method(options), np.float64(span("dt0", 4.0))
        hours = math.ceil(report_step / 3600)
        expected = 32 if method.controller else math.ceil(report_step / dt0) + 4
        most = 16 * (expected + 1000 * hours)
        if method.controller:
            expected = math.ceil(64 * max(report_step / 3600, 0.5))
    elif model == "quasi-steady":
        _refuse_unused(options, "solver", "stepsize_controller", "dt0")
        switches = len(topology.controls.link) + len(topology.rules.link) + len(topology.tank_ids)
        events = round((1 + math.isqrt(switches) // 2) * min(report_step / 3600, 1.0))
        method, expected = None, math.ceil(report_step / longest) + events
        most = 4 * math.ceil(report_step / min(longest, 1.0)) + 1000
    else:
        raise ValueError(f'`model` must be "rigid" or "quasi-steady", but is {model!r}.')

    grid = report_step * np.arange(reports)
    if duration > grid[-1] + 1e-6:
        grid = np.append(grid, duration)
    stops, rows = Stops(np.append(0.0, grid[:-1]), grid, None), np.arange(reports)
    if wanted is not None:
        stops, rows = _with_times(grid, wanted, side_trips=method is None)
    most = np.int64(most if options["max_steps"] is None else options["max_steps"])
    steps = Steps(np.float64(longest), np.float64(rule_step), smoothing, dt0, most)
    adjoint = _checked_adjoint(options["adjoint"])
    return Plan(
        stops,
        rows,
        report_step,
        steps,
        method,
        save,
        adjoint,
        expected,
        continues(options["shortage"]),
        options["keep_controls"],
    )


_remembered_plan = lru_cache(maxsize=4, typed=True)(_plan)


def continues(shortage: str) -> bool:
    if shortage not in ("stop", "continue"):
        raise ValueError(f'`shortage` must be "stop" or "continue", but is {shortage!r}.')
    return shortage == "continue"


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


def _refuse_unused(options: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if options[name] is not None:
            raise ValueError(f"`{name}` does not apply to the {options['model']} model.")


def _checked_save(save: Sequence[str] | Callable[[State], PyTree]) -> Save:
    if callable(save):
        return save
    names = (save,) if isinstance(save, str) else tuple(save)
    for name in names:
        if name not in REPORTED:
            hint = suggestion(name, REPORTED) or f" Choose among {', '.join(REPORTED)}."
            raise ValueError(f'There is no quantity "{name}" to save.{hint}')
    return tuple(dict.fromkeys(kept for name in names for kept in DERIVED.get(name, (name,))))


def _require_memory(topology: Topology, stops: int, reports: int, save: Save) -> None:
    names = () if callable(save) else save
    columns = sum(len(getattr(topology, f"{QUANTITIES[name][0]}_ids")) for name in names)
    needed = 8 * (3 * stops + reports * columns)
    if needed > 2**28 and needed > (memory := device_memory()):
        raise SimulationError(
            f"The result's {stops:,} rows would take {needed / 1e9:,.1f} GB, but there are "
            f"{memory / 1e9:,.1f} GB of memory. Shorten `duration`, lengthen `report_step`, or "
            "`save` less."
        )


def _method(options: Mapping[str, Any]) -> Method:
    solver, controller = options["solver"], options["stepsize_controller"]
    if solver is None and controller is None:
        return Method(None, options["dt0"] is None)
    import diffrax  # slow to import, and a run from the cache has no other need of it

    from hydrojax.integrate.rigid.dirk import as_dirk

    if controller is None:
        controller = options["dt0"] is None
    elif isinstance(controller, diffrax.ConstantStepSize):
        if options["dt0"] is None:
            raise ValueError("ConstantStepSize needs `dt0`, the step in seconds.")
        controller = False
    elif not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        raise ValueError("`stepsize_controller` must be adaptive, or diffrax.ConstantStepSize.")
    return Method(solver and as_dirk(solver), controller)


def _checked_adjoint(adjoint: Any) -> Any:
    if adjoint is not None:
        import diffrax

        if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
            raise ValueError(
                f"{type(adjoint).__name__} cannot differentiate a DAE with switches. "
                "Use diffrax.RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint."
            )
    return adjoint
