"""What `hydrojax analyze` computes and prints."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hydrojax.analysis.assumptions import check_assumptions
from hydrojax.analysis.linear import LinearModel, linearize
from hydrojax.analysis.margins import pbh_margin, stability_margin
from hydrojax.analysis.modes import modes
from hydrojax.analysis.reduced import kalman_margin
from hydrojax.analysis.response import pump_authority
from hydrojax.analysis.screening import margin_derivatives
from hydrojax.analysis.sensitivity import rank_parameters
from hydrojax.cli.console import out, print_table
from hydrojax.errors import AnalysisError, SimulationError, clock
from hydrojax.network.network import Network
from hydrojax.run.result import State
from hydrojax.run.steady import equilibrium, steady_state

_SHOWN = 5
_MOST_PBH_STATES = 10_000
_MARGINS = {
    "stability": "stability (1/s)",
    "stability_without_neutral": "the same, without neutral modes",
    "pbh": "PBH controllability",
    "kalman": "Kalman sigma_c",
    "pump_authority": "pump authority over 2 h",
}


def operating_point(net: Network, time: float, at_rest: bool) -> tuple[State, LinearModel]:
    point = (equilibrium if at_rest else steady_state)(net, time, throw=False)
    if not point.ok:
        raise SimulationError(point.failure.explain())
    return point, linearize(net, point)


def analyse(net: Network, point: State, linear: LinearModel) -> dict[str, Any]:
    notes = []

    def attempt(compute: Callable[[], Any]) -> Any:
        """What the network is too large for is left out, with the reason."""
        try:
            return compute()
        except AnalysisError as error:
            notes.append(str(error))
            return None

    kalman = attempt(lambda: kalman_margin(linear))
    if kalman and not kalman.informative:
        notes.append("The Kalman margin is lost in rounding, and says nothing here.")
    stability = attempt(lambda: float(stability_margin(linear)))
    margins = {
        "stability": stability,
        "stability_without_neutral": (
            float(stability_margin(linear, skip_neutral=True)) if stability == 0 else stability
        ),
        "pbh": attempt(lambda: _pbh(linear)),
        "kalman": kalman and kalman.value,
        "pump_authority": attempt(lambda: float(pump_authority(linear))),
    }
    rankings = {
        "by_margin": attempt(lambda: margin_derivatives(net, point, skip_neutral=True)),
        "by_matrix": attempt(lambda: rank_parameters(net, point)),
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
        "failed_assumptions": [finding._asdict() for finding in check_assumptions(net, point)],
        "warnings": point.warnings,
        "notes": list(dict.fromkeys(notes)),
    }


def _pbh(linear: LinearModel) -> float:
    if len(linear.state_labels) > _MOST_PBH_STATES:
        raise AnalysisError(
            "The PBH margin takes many minutes at this size. Call pbh_margin for it."
        )
    return float(pbh_margin(linear))


def _modes(linear: LinearModel) -> list[dict[str, Any]]:
    found = modes(linear, _SHOWN)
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


def show_json(findings: dict[str, Any]) -> None:
    print(json.dumps(_plain(findings), indent=2))


def _span(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "-"
    return f"{seconds:.3g} s" if seconds < 1000 else f"{seconds / 3600:.3g} h"


def show(findings: dict[str, Any]) -> None:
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
