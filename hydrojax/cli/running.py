"""Running a network for a command, which prints the warnings itself."""

from __future__ import annotations

import dataclasses
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np

import hydrojax as hj
from hydrojax.cli.console import in_flags, working
from hydrojax.cli.options import Model
from hydrojax.errors import SimulationError


def start_run(
    net: hj.Network,
    stretch: float,
    model: Model,
    duration: float | None,
    report_step: float | None,
    smoothing: float,
    **options: Any,
) -> hj.Stepper:
    """A run that saves everything, with a word if it must be compiled, and a bar if it is long."""
    from hydrojax.backend.executables import before_compiling
    from hydrojax.run.result import QUANTITIES

    times = {"duration": duration, "report_step": report_step, "smoothing": smoothing}
    with ExitStack() as stack:
        announce = cache(lambda: stack.enter_context(working("Compiling for this network")))
        with before_compiling(announce):
            return hj.Stepper(
                net,
                stretch,
                model=model.value,
                save=tuple(QUANTITIES),
                progress=True,
                throw=False,
                **times,
                **options,
            )


def succeeded(result: hj.Result) -> hj.Result:
    if not result.ok:
        raise SimulationError(result.failure.explain())
    return result


def warnings_of(result: hj.Result, system: str) -> list[str]:
    """Its warnings, worded for a shell, and with volumes in the chosen unit."""
    unit, factor = result.topology.units.of("volume", system)
    alerts = dataclasses.replace(result._alerts, unmet=np.asarray(result.unmet) / factor)
    return list(map(in_flags, alerts.messages(result.topology, unit)))


def sound_rows(result: hj.Result) -> hj.Result:
    """A failed run, with only the rows from before the failure."""
    from hydrojax.run.result import QUANTITIES

    sound = np.isfinite(result.head).all(axis=1)
    rows = {name: np.asarray(getattr(result, name))[sound] for name in ("time", *QUANTITIES)}
    return dataclasses.replace(result, **rows)
