"""The readings beside the model's values, and what a check finds in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hydrojax.studies.calibration.misfit import usual_noise
from hydrojax.tables.observations import Observations

Kind = Literal["stuck", "spike", "clock", "drift", "jump", "offset"]
Grid = Float[np.ndarray, "time sensor"]
Series = Float[np.ndarray, " reading"]
_LEAST_FAULT = 3.0  # times the usual noise, and times a logger's resolution
_LEAST_SHARE = 0.1  # of a meter's high flow


class Finding(NamedTuple):
    """A fault in the readings from `start` to `end`. A `sensor` of None is all of them."""

    sensor: int | None
    kind: Kind
    start: float
    end: float
    size: float


@dataclass(frozen=True, eq=False)
class Record:
    """`modelled` is NaN wherever the model gave nothing."""

    seen: Observations
    modelled: Grid

    def rows(self, sensor: int) -> Int[np.ndarray, " reading"]:
        return np.flatnonzero(np.isfinite(self.seen.values[:, sensor]))

    def series(self, sensor: int) -> tuple[Series, Series]:
        """A logger's own times and readings, with no gaps."""
        rows = self.rows(sensor)
        return self.seen.time[rows], self.seen.values[rows, sensor]

    def with_at_least(self, readings: int) -> list[int]:
        return np.flatnonzero(np.isfinite(self.seen.values).sum(axis=0) >= readings).tolist()

    def without(self, findings: list[Finding]) -> "Record":
        values, time = self.seen.values.copy(), self.seen.time
        for found in (found for found in findings if found.sensor is not None):
            values[(time >= found.start) & (time <= found.end), found.sensor] = np.nan
        return Record(replace(self.seen, values=values), self.modelled)

    @cached_property
    def is_flow(self) -> Bool[np.ndarray, " sensor"]:
        return np.array([sensor.quantity == "flow" for sensor in self.seen.sensors])

    @cached_property
    def resolution(self) -> Float[np.ndarray, " sensor"]:
        """The least difference between a logger's values. With too few, that of its like."""
        steps = [np.diff(np.unique(own[np.isfinite(own)])) for own in self.seen.values.T]
        found = np.array([min(step.tolist()) if len(step) else 0.0 for step in steps])
        told = np.array([len(step) > 1 for step in steps])
        if (heads := told & ~self.is_flow).any():
            found[~told & ~self.is_flow] = np.median(found[heads])
        return found

    @cached_property
    def least_fault(self) -> Float[np.ndarray, " sensor"]:
        """What is smaller would not harm a fit, or could be rounding."""
        peak = (
            pd.DataFrame(np.abs(self.seen.values))
            .replace(0.0, np.nan)
            .quantile(0.9)
            .fillna(0.0)
            .to_numpy()
        )
        least = _LEAST_FAULT * np.maximum(usual_noise(self.seen), self.resolution)
        return np.maximum(least, _LEAST_SHARE * peak * self.is_flow)

    @cached_property
    def step(self) -> float:
        """The usual time between a logger's readings."""
        steps = [np.median(np.diff(self.series(sensor)[0])) for sensor in self.with_at_least(2)]
        return float(np.median(steps)) if steps else np.inf

    @cached_property
    def side_by_side(self) -> Grid:
        """The readings, with values between them only if loggers keep times of their own."""
        time, values = self.seen.time, self.seen.values
        known = np.isfinite(values)
        in_company = known.sum(axis=1) > known.any(axis=0).sum() / 2
        return (
            values if known[in_company].sum() > known.sum() / 2 else resampled(time, values, time)
        )

    @cached_property
    def likeness(self) -> Float[np.ndarray, "sensor sensor"]:
        """How closely two loggers rise and fall together, from 0 to 1."""
        changes = pd.DataFrame(resampled(self.seen.time, self.seen.values, self.seen.time)).diff()
        return np.nan_to_num(changes.corr().abs().to_numpy()) * (1 - np.eye(changes.shape[1]))


def resampled(time: Series, values: Grid, wanted: Series) -> Grid:
    """Straight lines between readings that are no further apart than is usual for their logger."""
    found = np.full((len(wanted), values.shape[1]), np.nan)
    for column, own in zip(found.T, values.T, strict=True):
        if len(known := time[np.isfinite(own)]) < 2:
            continue
        after = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
        near = known[after] - known[after - 1] <= 1.5 * np.quantile(np.diff(known), 0.9)
        near |= np.isin(wanted, known)
        column[near] = np.interp(wanted[near], known, own[np.isfinite(own)], np.nan, np.nan)
    return found


def runs(flags: Bool[np.ndarray, " reading"]) -> list[tuple[int, int]]:
    """Where each stretch of true flags starts, and the place after its last."""
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def median_of_known(table: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
    """Of each row. NumPy's `nanmedian` warns of an empty one."""
    if not table.shape[1]:
        return np.full(len(table), np.nan)
    ordered, count = np.sort(table, axis=1), np.isfinite(table).sum(axis=1)
    rows = np.arange(len(table))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
