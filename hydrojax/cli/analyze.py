"""`hydrojax analyze`."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.console import out, parse_time, print_table, user_errors, working
from hydrojax.cli.inputs import load
from hydrojax.cli.options import Encoding, File, Force, Report, System, UnitsOption
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import axis, write_report
from hydrojax.errors import AnalysisError, SimulationError, clock

EXAMPLE = "hydrojax analyze Anytown --time 18h"
_SHOWN = 5
_MOST_PBH_STATES = 10_000
_MARGINS = {
    "stability": "stability (1/s)",
    "stability_without_neutral": "the same, without neutral modes",
    "pbh": "PBH controllability",
    "kalman": "Kalman sigma_c",
    "pump_authority": "pump authority over 2 h",
}
_DEMAND_RISE = 0.1
_RESPONSE_TIMES = np.array(
    [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, *range(3600, 86401, 3600)]
)


def analyze(
    file: File,
    time: Annotated[
        float, typer.Option(parser=parse_time, metavar="TIME", help="Whose demands to take.")
    ] = 0.0,
    equilibrium: Annotated[
        bool, typer.Option("--equilibrium", help="Let the tanks come to rest, as in the paper.")
    ] = False,
    json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Print margins, the slowest modes, the most critical pipes, and assumptions that fail.

    Margins are those of the model in SI, as in the paper. So --units changes only the report's map.
    """
    with user_errors():
        net = load(file, encoding)
        outputs = Outputs([net.source.name], force)
        outputs.claim("--report", report, unrecorded.page)
        with working("Analysing"):
            point, linear = _operating_point(net, time, equilibrium)
            findings = _analyse(net, point, linear)
        _show(findings)  # a report holds the tables either way
        try:
            if report is not None:
                write_report(outputs, report, "Analysis", net, _figures(net, point, linear, units))
        finally:
            if json:
                out.clear()
                _show_json(findings)


def _operating_point(
    net: hj.Network, time: float, at_rest: bool
) -> tuple[hj.State, hj.LinearModel]:
    point = (hj.equilibrium if at_rest else hj.steady_state)(net, time, throw=False)
    if not point.ok:
        raise SimulationError(point.failure.explain())
    return point, hj.linearize(net, point)


def _analyse(net: hj.Network, point: hj.State, linear: hj.LinearModel) -> dict[str, Any]:
    notes = []

    def attempt(compute: Callable[[], Any]) -> Any:
        """What the network is too large for is left out, with the reason."""
        try:
            return compute()
        except AnalysisError as error:
            notes.append(str(error))
            return None

    kalman = attempt(lambda: hj.kalman_margin(linear))
    if kalman and not kalman.informative:
        notes.append("The Kalman margin is lost in rounding, and says nothing here.")
    stability = attempt(lambda: float(hj.stability_margin(linear)))
    margins = {
        "stability": stability,
        "stability_without_neutral": (
            float(hj.stability_margin(linear, skip_neutral=True)) if stability == 0 else stability
        ),
        "pbh": attempt(lambda: _pbh(linear)),
        "kalman": kalman and kalman.value,
        "pump_authority": attempt(lambda: float(hj.pump_authority(linear))),
    }
    rankings = {
        "by_margin": attempt(lambda: hj.margin_derivatives(net, point, skip_neutral=True)),
        "by_matrix": attempt(lambda: hj.rank_parameters(net, point)),
    }
    return {
        "version": 1,
        "network": Path(net.source.name).name,
        "time": float(point.time),
        "point": "equilibrium" if point._kind == "equilibrium" else "steady state",
        "active_links": len(linear.link_ids),
        "margins": margins,
        "modes": attempt(lambda: _modes(linear)) or [],
        "critical_pipes": {
            name: [{"id": i, "value": v} for (_, i), v in ranking.head(_SHOWN).items() if v]
            for name, ranking in rankings.items()
            if ranking is not None
        },
        "failed_assumptions": [finding._asdict() for finding in hj.check_assumptions(net, point)],
        "warnings": point.warnings,
        "notes": list(dict.fromkeys(notes)),
    }


def _pbh(linear: hj.LinearModel) -> float:
    if len(linear.state_labels) > _MOST_PBH_STATES:
        raise AnalysisError(
            "The PBH margin takes many minutes at this size. Call pbh_margin for it."
        )
    return float(hj.pbh_margin(linear))


def _modes(linear: hj.LinearModel) -> list[dict[str, Any]]:
    found = hj.modes(linear, _SHOWN)
    return [
        {
            "real": value.real,
            "imaginary": value.imag,
            "time_constant": found.time_constants[mode],
            "period": found.periods[mode],
            "leaders": [
                {"kind": kind, "id": name, "share": share}
                for (kind, name), share in found.leaders(mode).to_dict().items()
                if share >= 0.005
            ],
        }
        for mode, value in enumerate(found.eigenvalues)
    ]


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value


def _show_json(findings: dict[str, Any]) -> None:
    out.print(json.dumps(_plain(findings), indent=2), soft_wrap=True)


def _span(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "-"
    return f"{seconds:.3g} s" if seconds < 1000 else f"{seconds / 3600:.3g} h"


def _show(findings: dict[str, Any]) -> None:
    where = f"{findings['point']} at {clock(findings['time'])}"
    out.print(
        f"{findings['network']}: {where}, {findings['active_links']} active links", style="bold"
    )
    margins = dict(findings["margins"])
    if margins["stability"] != 0:
        del margins["stability_without_neutral"]
    rows = [
        (_MARGINS[name], f"{value:.4g}") for name, value in margins.items() if value is not None
    ]
    print_table(("Margin", "value"), rows)
    rows = [
        (
            ", ".join(f"{m['kind']} {m['id']} {m['share']:.0%}" for m in mode["leaders"]),
            _span(mode["time_constant"]),
            _span(mode["period"]),
        )
        for mode in findings["modes"]
    ]
    print_table(("Slowest modes, by share of energy", "decay time", "period"), rows)
    for name, heading in (("by_margin", "the stability margin"), ("by_matrix", "the matrix A")):
        rows = [
            (p["id"], f"{p['value'] / 100:.3g}") for p in findings["critical_pipes"].get(name, [])
        ]
        print_table((f"Pipes that most move {heading}", "for 1% roughness"), rows)
    out.print()
    for finding in findings["failed_assumptions"]:
        out.print(f"Assumption fails: {finding['message']}", style="yellow", soft_wrap=True)
    if not findings["failed_assumptions"]:
        out.print("The paper's assumptions hold.")
    for warning in findings["warnings"]:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    for note in findings["notes"]:
        out.print(f"Note: {note}", style="dim", soft_wrap=True)


def _figures(
    net: hj.Network, point: hj.State, linear: hj.LinearModel, system: System
) -> dict[str, Any]:
    """The slider follows the linear model after every demand has risen, within one second."""
    from hydrojax.plot.interactive import Layer, map_figure

    time = np.append(0.0, _RESPONSE_TIMES)
    demands = np.asarray(point.demand)[net.topology.junctions] * _DEMAND_RISE
    rise = {name: d * (time > 0) for name, d in zip(net.junction_ids, demands, strict=True) if d}
    response = hj.linear_response(linear, time, demand=rise)
    # The first second holds the impulse of the rise itself.
    head, flow = (np.asarray(table)[2:] for table in (response.head, response.flow))
    (h, per_h), (q, per_q) = axis(net, "head", system), axis(net, "flow", system)
    layers = (
        Layer(f"change in head ({h})", head / per_h, True),
        Layer(f"change in flow ({q})", flow / per_q, True),
    )
    heading = f"The linear response to {_DEMAND_RISE:.0%} more demand, with no link switching"
    return {heading: map_figure(net, time[2:], *layers)}
