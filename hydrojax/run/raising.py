"""Raising `SimulationError` for a failed run, whether or not the call is being traced."""

import inspect
import warnings
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from hydrojax.backend.checks import check
from hydrojax.errors import HydraulicWarning, SimulationError
from hydrojax.run.failure import Failure
from hydrojax.run.result import Result, State

Outcome = TypeVar("Outcome", Result, State)


def checked(outcome: Outcome, told: set[str] | None = None) -> Outcome:
    """Raise if the run failed. Outside a trace, also issue the warnings not yet `told`."""
    if not isinstance(outcome.ok, Tracer):
        if not np.asarray(outcome.ok):
            raise SimulationError(outcome.failure.explain())
        told = set() if told is None else told
        for message in () if outcome._alerts.are_quiet else outcome.warnings:
            # What follows the first sentence may be a running total.
            if (gist := message.partition(". ")[0]) not in told:
                told.add(gist)
                warnings.warn(message, HydraulicWarning, stacklevel=callers_level())
        return outcome
    one = check(outcome.failure, _raise_first)
    # Everything depends on the check, so that it cannot be optimised away.
    floats, others = eqx.partition(outcome, eqx.is_inexact_array)
    outcome = eqx.combine(jax.tree.map(lambda x: x * one, floats), others)
    return eqx.tree_at(lambda o: o.ok, outcome, outcome.ok & (one > 0))


def callers_level() -> int:
    """The `stacklevel` that makes a warning point at the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("hydrojax."):
        frame, level = frame.f_back, level + 1
    return level


def _raise_first(failure: Failure, batch_axes: int) -> None:
    member = np.argwhere(failure.reason != 0)[0].tolist()
    message = jax.tree.map(lambda x: x[tuple(member)], failure).explain()
    if batch_axes:
        where = ", ".join(map(str, member))
        message = f"Batch member {where}: {message} Pass throw=False to let the rest go on."
    raise SimulationError(message)
