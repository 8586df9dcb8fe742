"""The summary that `hydrojax simulate` prints."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import hydrojax as hj
from hydrojax.cli.console import MOST_ROWS, out, print_table
from hydrojax.cli.options import Model
from hydrojax.cli.running import warnings_of
from hydrojax.errors import clock
from hydrojax.network.units import Unit

_LEAST_SHOWN = 0.05  # m3


class Summary:
    """What is printed, folded from one stretch after another.

    A stretch that failed must come with only its sound rows.
    """

    def __init__(self, net: hj.Network, system: str) -> None:
        self._net, self._last, self._system = net, None, system
        self._extremes: dict[str, tuple[float, float, int]] = {}
        self._levels, self._peak = np.zeros((0, len(net.tank_ids))), np.zeros(len(net.pump_ids))
        self._switches, self._switch_count = [], 0

    def __bool__(self) -> bool:
        return self._last is not None

    def _unit(self, quantity: str) -> Unit:
        return self._net.topology.units.of(quantity, self._system)

    def add(self, result: hj.Result) -> None:
        from hydrojax.run.switches import switches

        topology, pressure = self._net.topology, np.asarray(result.pressure)
        at_junctions, time = pressure[:, topology.junctions], np.asarray(result.time)
        for name, sign in (("lowest", 1), ("highest", -1)) if at_junctions.size else ():
            row, node = np.unravel_index((sign * at_junctions).argmin(), at_junctions.shape)
            value, record = at_junctions[row, node], self._extremes.get(name)
            if record is None or sign * value < sign * record[0]:
                self._extremes[name] = value, time[row], int(node)
        final = np.asarray(result.final.pressure if result.ok else pressure[-1])[topology.tanks]
        levels = np.vstack([self._levels, pressure[:, topology.tanks], final])
        self._levels = np.stack([levels[0], levels.min(axis=0), levels.max(axis=0), final])
        self._peak = np.vstack([self._peak, result.power]).max(axis=0)
        found = switches(self._with_settings_shown(result), self._with_settings_shown(self._last))
        self._switches = (self._switches + found)[:MOST_ROWS]
        self._switch_count, self._last = self._switch_count + len(found), result

    def _with_settings_shown(self, result: Any) -> Any:
        from hydrojax.run.result import in_units

        if result is None or self._system != "file":
            return result
        return dataclasses.replace(result, setting=in_units(result, "setting", "file")[0])

    def show(self, model: Model, changes: str, failure: hj.Result | None) -> None:
        net, last = self._net, self._last
        assert last is not None
        out.print(f"{Path(net.source.name).name}: {net.topology.describe_size()}", style="bold")
        if changes:
            out.print(f"With {changes}", soft_wrap=True)
        duration = float(last.final.time)
        span = f"{clock(duration)} in {int(last.steps)} steps" if duration else "one instant"
        if failure is None:
            out.print(f"{model.value.capitalize()} model, {span}")
        else:
            when = f"stopped at {clock(float(failure.failure.time))}"
            shown = f"this shows it up to {clock(float(last.time[-1]))}"
            out.print(
                f"{model.value.capitalize()} model, incomplete: the run {when}, and {shown}",
                style="red",
                soft_wrap=True,
            )
        pressure, level = self._unit("pressure"), self._unit("level")
        rows = [
            (name, net.node_ids[node], clock(time), f"{value / pressure.factor:.2f}")
            for name, (value, time, node) in self._extremes.items()
        ]
        print_table(("Pressure", "junction", "time", pressure.name), rows, left=3)
        rows = [
            (name, *(f"{value:.2f}" for value in levels / level.factor))
            for name, levels in zip(net.tank_ids, self._levels.T, strict=True)
        ]
        print_table((f"Tank level ({level.name})", "start", "lowest", "highest", "end"), rows)
        self._show_pumps(last)
        self._show_shortage(last)
        self._show_switches()
        out.print()
        for warning in warnings_of(last, self._system):
            out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
        if not last.warnings and failure is None:
            out.print("No warnings.")

    def _show_pumps(self, last: hj.Result) -> None:
        ending = (
            (last.final.energy, last.final.cost) if last.ok else (last.energy[-1], last.cost[-1])
        )
        energy, cost = np.asarray(ending[0]) / 3.6e6, np.asarray(ending[1])
        columns = {"peak kW": self._peak / 1e3, "kWh": energy} | (
            {"cost": cost} if cost.any() else {}
        )
        rows = [
            (name, *(f"{column[pump]:.1f}" for column in columns.values()))
            for pump, name in enumerate(self._net.pump_ids)
        ]
        print_table(("Pump", *columns), rows)

    def _show_shortage(self, last: hj.Result) -> None:
        since, unmet = np.asarray(last.short_since), np.asarray(last.unmet)
        volume = self._unit("volume")
        short = np.flatnonzero((since >= 0) & np.isfinite(unmet) & (unmet >= _LEAST_SHOWN))
        rows = [
            (
                self._net.node_ids[node],
                clock(float(since[node])),
                f"{unmet[node] / volume.factor:.1f}",
            )
            for node in short[np.argsort(-unmet[short])].tolist()
        ]
        print_table(("Short of water", "from", f"unmet {volume.name}"), rows, left=2)

    def _show_switches(self) -> None:
        describe = self._net.topology.describe_link
        rows = [
            ("by " * (not s.exact) + clock(s.time), describe(s.link), s.state)
            for s in self._switches
        ]
        print_table(("Switches", "link", "status at next report"), rows, 3, self._switch_count)
        if not rows:
            out.print("\nNo switches.")
