"""What `simulate` keeps of a run, a stretch at a time, for its report and its GeoJSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import hydrojax as hj
from hydrojax.cli.pages import axis

_DRAWN = ("pressure", "head", "demand", "flow", "velocity", "headloss", "status")


class Drawing:
    """Every row of what the report draws. Single precision is plenty for that."""

    def __init__(self, net: hj.Network) -> None:
        self._net, self._times, self._parts = net, [], {name: [] for name in _DRAWN}

    def add(self, result: hj.Result) -> None:
        self._times.append(np.asarray(result.time))
        for name, parts in self._parts.items():
            table = np.asarray(getattr(result, name))
            parts.append(table if name == "status" else table.astype(np.float32))

    def figures(self, system: Any) -> dict[str, Any]:
        from hydrojax.plot.interactive import lines_figure, run_figure

        net, time = self._net, np.concatenate(self._times)
        tables = {name: np.concatenate(parts) for name, parts in self._parts.items()}
        figures: dict[str, Any] = {"Pressures and flows": run_figure(net, time, tables, system)}
        for heading, quantity, ids, table in (
            ("Tanks", "level", net.tank_ids, tables["pressure"][:, net.topology.tanks]),
            ("Pumps", "flow", net.pump_ids, tables["flow"][:, net.topology.pumps]),
        ):
            if ids and len(time) > 1:
                unit, factor = axis(net, quantity, system)
                lines = {i: (time, column / factor) for i, column in zip(ids, table.T, strict=True)}
                figures[heading] = lines_figure(f"{quantity} ({unit})", lines)
        return figures


class Nearest:
    """The `stretch` that has the report nearest to some time, and that report's `time`."""

    def __init__(self, wanted: float) -> None:
        self._wanted, self.time, self.stretch = wanted, math.inf, None

    def add(self, result: hj.Result) -> None:
        best = min([self.time, *np.asarray(result.time)], key=lambda t: abs(t - self._wanted))
        if best != self.time:
            self.time, self.stretch = float(best), result
