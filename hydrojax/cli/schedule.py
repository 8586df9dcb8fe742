"""`hydrojax schedule`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import changed, chosen_ids, described
from hydrojax.cli.console import UsageError, out, parse_step, print_table, user_errors
from hydrojax.cli.designing import (
    MaxPressure,
    MinPressure,
    OutNetwork,
    Seed,
    Starts,
    TimeLimit,
    limit_files,
    limits,
    show_search,
    write_network,
)
from hydrojax.cli.inputs import load
from hydrojax.cli.options import Close, Encoding, File, Force, Report, Set, System, UnitsOption
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import axis, write_report
from hydrojax.errors import clock, listing

EXAMPLE = "hydrojax schedule town.inp --min-pressure 20 --max-starts 3 --out scheduled.inp"


def _time(text: str) -> Any:
    return typer.Option(parser=parse_step, metavar="TIME", help=text)


def _repeated(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeat it.")


def schedule(
    file: File,
    min_pressure: MinPressure = None,
    max_pressure: MaxPressure = None,
    max_starts: Annotated[
        list[str] | None, _repeated("N", "For every pump, or ID=N. Default: 3.")
    ] = None,
    step: Annotated[float | None, _time("Switch only on this grid, such as 1h.")] = None,
    pumps: Annotated[
        list[str] | None,
        typer.Option(metavar="IDS", help="Those to schedule, with commas. Default: all."),
    ] = None,
    variable_speed: Annotated[
        list[str] | None, _repeated("ID=LOW:HIGH", "A pump's range of speed, such as P1=0.7:1.")
    ] = None,
    end_level: Annotated[
        list[str] | None, _repeated("ID=LEVEL", "The least, in m, if not the tank's first.")
    ] = None,
    duration: Annotated[float | None, _time("Default: a day, or the file's if shorter.")] = None,
    starts: Starts = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
    close: Close = None,
    settings: Set = None,
    out: OutNetwork = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Find a cheap day's pumping under the file's tariff, and write it as controls."""
    with user_errors():
        net = changed(load(file, encoding), close, settings, units, duration=duration)
        outputs = Outputs([net.source.name, *limit_files(min_pressure, max_pressure)], force)
        outputs.claim("--out", out)
        outputs.claim("--report", report)
        chosen = chosen_ids("--pumps", pumps, net.pump_ids, "pump") if pumps else None
        speeds = _by_id("--variable-speed", variable_speed, "P1=0.7:1")
        plan = hj.schedule_pumps(
            net,
            min_pressure=limits("--min-pressure", min_pressure, net, units),
            max_pressure=limits("--max-pressure", max_pressure, net, units),
            max_starts=_max_starts(max_starts or [], chosen or _in_service(net)),
            step=step,
            pumps=chosen,
            variable_speed={pump: _speeds(pump, text) for pump, text in speeds.items()},
            end_level={
                tank: amount("--end-level", text, "head", net.topology.units, units)
                for tank, text in _by_id("--end-level", end_level, "T1=3.5").items()
            },
            duration=duration,
            starts=starts,
            time_limit=time_limit,
            seed=seed,
        )
        _show(net, plan, described(close, settings), units)
        write_network(outputs, out, plan.network)
        if report is not None:
            write_report(outputs, report, "Pump schedule", net, _figures(plan, units))


def _in_service(net: hj.Network) -> list[str]:
    serving = net.params.in_service[net.topology.pumps].tolist()
    return [pump for pump, serves in zip(net.pump_ids, serving, strict=True) if serves]


def _by_id(option: str, texts: list[str] | None, example: str) -> dict[str, str]:
    for text in (text for text in texts or () if "=" not in text):
        raise UsageError(f'{option} is "{text}", but must be like {example}.')
    return {name.strip(): value for name, _, value in (t.rpartition("=") for t in texts or ())}


def _max_starts(texts: list[str], pumps: list[str]) -> dict[str, int]:
    given: dict[str, int] = {}
    for name, _, number in (text.rpartition("=") for text in texts):
        if not number.strip().isdecimal() or not int(number):
            raise UsageError(f'--max-starts: "{number}" is not a whole number, 1 or more.')
        given[name.strip()] = int(number)
    return dict.fromkeys(pumps, given.pop("", 3)) | given


def _speeds(pump: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise UsageError(f'--variable-speed: "{text}" must be like {pump}=0.7:1.') from None
    return low, high


def _show(net: hj.Network, plan: hj.PumpPlan, changes: str, system: str) -> None:
    duration, own = plan.network.topology.times.duration, net.topology.times.duration
    out.print(f"{Path(net.source.name).name}: a plan for {clock(duration)}", style="bold")
    if changes:
        out.print(f"With {changes}", soft_wrap=True)
    if duration != own:
        out.print(f"That is the new network's duration, in place of {clock(own)}.")
    _show_costs(plan)
    _show_pumps(plan)
    _show_tanks(plan, system)
    if plan.superseded:
        out.print("\nThe plan supersedes these, which stay in the file as comments:")
    for phrase in plan.superseded:
        out.print(f"  {phrase}", soft_wrap=True)
    show_search(plan)


def _show_costs(plan: hj.PumpPlan) -> None:
    from hydrojax.studies.design.scheduling.result import KILOWATT_HOUR

    both = {
        "The plan": (plan.cost, plan.energy),
        "The file's own": (plan.own_cost, plan.own_energy),
    }
    rows = [
        (name, f"{cost:,.2f}", f"{energy / KILOWATT_HOUR:,.1f}")
        for name, (cost, energy) in both.items()
        if not math.isnan(cost)
    ]
    out.print()
    out.table(("Operation", "cost", "energy (kWh)"), rows, 1)
    if plan.own_cost > 0:
        change = 100 * (plan.cost / plan.own_cost - 1)
        out.print(f"The plan costs {abs(change):.1f} % {'more' if change > 0 else 'less'}.")
    if plan.own_breach:
        verdict = "cannot be run" if math.isnan(plan.own_cost) else "misses a limit"
        out.print(f"The file's own operation {verdict}: {plan.own_breach}.", soft_wrap=True)
    charge = round(plan.cost - float(plan.result.final.cost.sum()), 2)
    charged = f", for a demand charge of {charge:,.2f}" * (charge > 1e-3 * plan.cost)
    out.print(f"The plan's peak is {plan.peak_power / 1e3:,.1f} kW{charged}.")


def _show_pumps(plan: hj.PumpPlan) -> None:
    spells: dict[str, list[str]] = {pump: [] for pump in plan.starts}
    for pump, start, stop, speed in plan.to_pandas().itertuples(index=False):
        spells[pump].append(f"{clock(start)}-{clock(stop)}" + f" at {speed:g}" * (speed != 1))
    out.print("\nTimes are from the start of the run.")
    for pump, count in plan.starts.items():
        runs = ", ".join(spells[pump]) or "at rest"
        out.print(f"Pump {pump}, {count} start{'s' * (count != 1)}: {runs}", soft_wrap=True)


def _show_tanks(plan: hj.PumpPlan, system: str) -> None:
    net = plan.network
    unit, factor = net.topology.units.of("level", system)
    table = np.asarray(plan.result.pressure)[:, net.topology.tanks]
    levels = dict(zip(net.tank_ids, table.T, strict=True))
    rows = [
        (tank, *(f"{x / factor:.2f}" for x in (level[0], level.min(), level.max(), level[-1])))
        for tank, level in levels.items()
    ]
    print_table(("Tank", f"first ({unit})", "lowest", "highest", "last"), rows)
    tops = zip(levels.items(), net.params.tank_max_level, strict=True)
    if full := [tank for (tank, level), top in tops if level.max() > top - 1e-4]:
        out.print(f"The plan lets {listing('tank', full)} fill to the top.", soft_wrap=True)


def _figures(plan: hj.PumpPlan, system: str) -> dict[str, Any]:
    from hydrojax.plot.interactive import lines_figure
    from hydrojax.studies.design.scheduling.terms import periods, prices

    net, result, time = plan.network, plan.result, np.asarray(plan.result.time)
    begins, (unit, factor) = np.append(periods(net), time[-1]), axis(net, "level", system)
    price, power = prices(net, begins), np.asarray(result.power) / 1e3
    levels = np.asarray(result.pressure)[:, net.topology.tanks] / factor
    figures = {}
    for heading, label, ids, times, table, shape in (
        ("Pumps", "power (kW)", net.pump_ids, time, power, "hv"),
        ("Tanks", f"level ({unit})", net.tank_ids, time, levels, "linear"),
        ("Tariff", "price for each kWh", net.pump_ids, begins, price, "hv"),
    ):
        if ids:
            lines = {name: (times, column) for name, column in zip(ids, table.T, strict=True)}
            figures[heading] = lines_figure(label, lines).update_traces(line_shape=shape)
    return figures
