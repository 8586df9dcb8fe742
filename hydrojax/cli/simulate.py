"""`hydrojax simulate`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.console import MOST_ROWS, UsageError, out, print_table, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Duration,
    Encoding,
    File,
    Model,
    ModelOption,
    Report,
    ReportStep,
    Smoothing,
)
from hydrojax.cli.outputs import check_outputs, write_report
from hydrojax.cli.running import start_run, succeeded
from hydrojax.errors import clock
from hydrojax.tables.writing import growing_csv

EXAMPLE = "hydrojax simulate Net3 --duration 48h --out results"
_STRETCH_LINKS = 2**19  # links times rows, of which a stretch has about 30 MB
_DIMENSIONLESS = {"status": "0 closed/1 open/2 active", "efficiency": "-", "cost": "currency"}


def simulate(
    file: File,
    model: ModelOption = Model.RIGID,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV tables into this folder.")
    ] = None,
    report: Report = None,
    encoding: Encoding = None,
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings."""
    with user_errors():
        net = load(file, encoding)
        check_outputs({"--report": report}, [net.source.name])
        if out is not None:
            _check_folder(out, net)
        step = report_step or net.topology.times.report_step
        stretch = step * max(_STRETCH_LINKS // len(net.link_ids), 1)
        summary, drawn, tables = _Summary(net), [], {}
        run = start_run(net, stretch, model, duration, report_step, smoothing)
        with ExitStack() as stack:
            if out is not None:
                tables = stack.enter_context(_tables(net, out))
            for result in map(succeeded, run):
                summary.add(result)
                for name, add_rows in tables.items():
                    add_rows(np.column_stack([result.time, getattr(result, name)]))
                if report is not None:
                    drawn.append((result.time, result.pressure, result.flow))
        summary.show(model, out and f"Wrote {', '.join(f'{n}.csv' for n in tables)} to {out}")
        if report is not None:
            _report(net, *map(np.concatenate, zip(*drawn, strict=True)), path=report)


class _Summary:
    """What is printed, folded from one stretch after another."""

    def __init__(self, net: hj.Network) -> None:
        self._net, self._last = net, None
        self._extremes: dict[str, tuple[float, float, int]] = {}
        self._levels, self._peak = np.zeros((0, len(net.tank_ids))), np.zeros(len(net.pump_ids))
        self._switches, self._switch_count = [], 0

    def add(self, result: hj.Result) -> None:
        from hydrojax.run.switches import switches

        topology, pressure = self._net.topology, np.asarray(result.pressure)
        at_junctions, time = pressure[:, topology.junctions], np.asarray(result.time)
        for name, sign in (("lowest", 1), ("highest", -1)) if at_junctions.size else ():
            row, node = np.unravel_index((sign * at_junctions).argmin(), at_junctions.shape)
            value, record = at_junctions[row, node], self._extremes.get(name)
            if record is None or sign * value < sign * record[0]:
                self._extremes[name] = value, time[row], int(node)
        final = np.asarray(result.final.pressure)[topology.tanks]
        levels = np.vstack([self._levels, pressure[:, topology.tanks], final])
        self._levels = np.stack([levels[0], levels.min(axis=0), levels.max(axis=0), final])
        self._peak = np.vstack([self._peak, result.power]).max(axis=0)
        found = switches(result, self._last)
        self._switches = (self._switches + found)[:MOST_ROWS]
        self._switch_count, self._last = self._switch_count + len(found), result

    def show(self, model: Model, written: str | None) -> None:
        net, last = self._net, self._last
        assert last is not None
        out.print(f"{Path(net.source.name).name}: {net.topology.describe_size()}", style="bold")
        duration = float(last.final.time)
        span = f"{clock(duration)} in {int(last.steps)} steps" if duration else "one instant"
        out.print(f"{model.value.capitalize()} model, {span}")
        rows = [
            (name, net.node_ids[node], clock(time), f"{value:.2f}")
            for name, (value, time, node) in self._extremes.items()
        ]
        print_table(("Pressure", "junction", "time", "m"), rows, left=3)
        rows = [
            (name, *(f"{value:.2f}" for value in levels))
            for name, levels in zip(net.tank_ids, self._levels.T, strict=True)
        ]
        print_table(("Tank level (m)", "start", "lowest", "highest", "end"), rows)
        self._show_pumps(last.final)
        self._show_switches()
        out.print()
        for warning in last.warnings:
            out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
        if not last.warnings:
            out.print("No warnings.")
        if written:
            out.print(written, soft_wrap=True)

    def _show_pumps(self, final: hj.State) -> None:
        energy, cost = np.asarray(final.energy) / 3.6e6, np.asarray(final.cost)
        columns = {"peak kW": self._peak / 1e3, "kWh": energy} | (
            {"cost": cost} if cost.any() else {}
        )
        rows = [
            (name, *(f"{column[pump]:.1f}" for column in columns.values()))
            for pump, name in enumerate(self._net.pump_ids)
        ]
        print_table(("Pump", *columns), rows)

    def _show_switches(self) -> None:
        describe = self._net.topology.describe_link
        rows = [
            ("by " * (not s.exact) + clock(s.time), describe(s.link), s.state)
            for s in self._switches
        ]
        print_table(("Switches", "link", "status at next report"), rows, 3, self._switch_count)
        if not rows:
            out.print("\nNo switches.")


def _check_folder(folder: Path, net: hj.Network) -> None:
    """Refuse a folder that cannot serve before the run, not after it."""
    from hydrojax.run.result import SAVED_BY_DEFAULT

    if not (
        nearest := next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).is_dir():
        raise UsageError(f"--out must be a folder, but {nearest} is a file.")
    for path in (folder / f"{name}.csv" for name in SAVED_BY_DEFAULT):
        if path.exists() and path.samefile(net.source.name):
            raise UsageError(f"--out would overwrite the network file, {path}.")


@contextmanager
def _tables(net: hj.Network, folder: Path) -> Iterator[dict[str, Callable[[np.ndarray], None]]]:
    """For each quantity, a function that adds rows to its file. Each header gives an id and its
    unit. If the run does not end, the folder is left as it was."""
    from hydrojax.run.result import QUANTITIES, SAVED_BY_DEFAULT

    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with ExitStack() as stack:
            tables = {}
            for name in SAVED_BY_DEFAULT:
                per, unit = QUANTITIES[name]
                if ids := getattr(net, f"{per}_ids"):
                    header = ["time (s)", *(f"{i} ({unit or _DIMENSIONLESS[name]})" for i in ids)]
                    tables[name] = stack.enter_context(growing_csv(folder / f"{name}.csv", header))
            yield tables
    except BaseException:
        with suppress(OSError):
            for path in new:
                path.rmdir()
        raise


def _report(net: hj.Network, *tables: np.ndarray, path: Path) -> None:
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    topology, (time, pressure, flow) = net.topology, tables
    layers = Layer("pressure (m)", pressure), Layer("size of flow (m³/s)", np.abs(flow))
    figures = {"Pressures and flows": map_figure(topology, time, *layers)}
    for heading, label, ids, table in (
        ("Tanks", "level (m)", net.tank_ids, pressure[:, topology.tanks]),
        ("Pumps", "flow (m³/s)", net.pump_ids, flow[:, topology.pumps]),
    ):
        if ids and len(time) > 1:
            lines = {name: (time, column) for name, column in zip(ids, table.T, strict=True)}
            figures[heading] = lines_figure(label, lines)
    write_report(path, "Simulation", net, figures)
