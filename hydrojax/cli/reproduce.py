"""`hydrojax reproduce`."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.console import out, user_errors, working
from hydrojax.cli.options import Force, System, UnitsOption
from hydrojax.cli.outputs import Outputs
from hydrojax.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from hydrojax.studies.paper.theory import Procedures

EXAMPLE = "hydrojax reproduce --networks benchmarks-folder --out paper"
_TITLE = "# The paper's case studies"
_FIGURES = ("ramps", "networks", "Net3-day", "Net3-hour", "stability", "procedures", "demand")
_EXAMPLES = ("Net1", "Net3", "Anytown")
_PROCEDURES = {
    "Anytown": ("41", "3.67e-3", "7.50e-5", "1.29, 693", "2.7e-3, 0.109", "6, 4, 2", "", "1"),
    "Net3": (
        "118",
        "2.06e-5",
        "2.03e-4",
        "2.17e-10, 73.3",
        "3.6e-3, 0.145",
        "169, 221, 122",
        "",
        "0",
    ),
}
_SWEEP = {
    "stability": ("stability margin (1/s)", "3.30e-6 to 3.46e-6"),
    "pbh": ("PBH margin", "1.42e-6 to 4.95e-5"),
    "greatest_kappa": ("greatest kappa", "151 to 171"),
    "least_kappa": ("least kappa", "about 1.41e-9"),
    "authority": ("pump authority", "9.71 to 12.1"),
}


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For report.md and the figures.")],
    networks: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            exists=True,
            file_okay=False,
            help="Holds Threenodes.inp, MOD.inp and BELL_CL1.inp. Without it they are left out.",
        ),
    ] = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Redo the case studies of Taha and Kazma's paper, with our figures beside theirs."""
    with user_errors():
        outputs = Outputs((), force)
        pictures = (*_FIGURES, *["BELL_CL1-day"] * (networks is not None))
        names = ["report.md", *(f"{name}.png" for name in pictures)]
        outputs.claim_folder("--out", out, dict.fromkeys(names, _is_of_a_report))
        _reproduce(networks, out, outputs, units)


def _is_of_a_report(path: Path) -> bool:
    report = path.with_name("report.md")
    text = report.read_bytes() if report.is_file() else b""
    shown = path == report or f"]({path.name})".encode() in text
    return shown and text.startswith(f"{_TITLE}\n".encode()) and text.endswith(b".png)\n")


def _reproduce(folder: Path | None, target: Path, outputs: Outputs, system: System) -> None:
    from hydrojax.plot import paper as figures
    from hydrojax.studies.paper import simulations, theory

    networks: dict[str, hj.Network] = {}
    for name in simulations.PUBLISHED:
        if name in _EXAMPLES or folder is not None:
            networks[name] = (
                hj.example(name)
                if name in _EXAMPLES
                else hj.read_inp(Path(folder or "", f"{name}.inp"))
            )
    target.mkdir(parents=True, exist_ok=True)
    drawn = {"ramps": figures.ramps(), "networks": figures.maps(networks)}
    rows = []
    for name, net in networks.items():
        with working(f"Simulating {name}"):
            day, hour = simulations.replayed_day(net), simulations.fixed_hour(net)
            controlled = simulations.controlled_day(net).errors.head
        ours, (their_hour, their_day) = (*day.errors, *hour.errors), simulations.PUBLISHED[name]
        head, flow = (net.topology.units.of(quantity, system) for quantity in ("head", "flow"))
        both = np.array([ours, (*their_day, *their_hour)]) / ([head.factor, flow.factor] * 2)
        label = f"{name} ({head.name}, {flow.name})" if system == System.FILE else name
        cells = (f"{a:.1e} ({b:.1e})" for a, b in both.T)
        rows.append((label, *cells, f"{controlled / head.factor:.1e}"))
        if name in ("Net3", "BELL_CL1"):
            drawn[f"{name}-day"] = figures.comparison(f"{name}: a replayed day", day)
        if name == "Net3":
            drawn["Net3-hour"] = figures.comparison("Net3: an hour of fixed controls", hour)
    with working("Linearising"):
        studies = {n: theory.procedures(*theory.operating_point(n)) for n in _PROCEDURES}
        decays = {name: theory.energy_decay(study.linear) for name, study in studies.items()}
        sweep = theory.stress_day()
    drawn["stability"], drawn["procedures"] = (
        figures.stability(studies, decays),
        figures.screening(studies),
    )
    drawn["demand"] = figures.stressed_day(sweep)

    headers = ("network", "24 h head", "24 h flow", "1 h head", "1 h flow", "own controls, head")
    units = "each file's units" if system == System.FILE else "m and m3/s"
    lines = [
        _TITLE,
        *_section(
            f"Largest errors beside EPANET, in {units} (the paper's in brackets)", headers, rows
        ),
        *_procedures(studies),
        *_section("Net3 from 200 to 800 L/s", ("quantity", "ours", "paper"), _ranges(sweep)),
    ]
    out.print("\n".join(lines), soft_wrap=True)
    for name, figure in drawn.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        with outputs.writing(path := target / f"{name}.png"):
            write_atomically(path, picture.getvalue())
        lines += ["", f"![{name}]({name}.png)"]
    with outputs.writing(path := target / "report.md"):
        write_atomically(path, "\n".join([*lines, ""]).encode())
    out.print(f"\nWrote report.md and {len(drawn)} figures to {target}", soft_wrap=True)


def _section(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    table = [headers, ["---"] * len(headers), *rows]
    return ["", f"## {title}", "", *(f"| {' | '.join(row)} |" for row in table)]


def _procedures(studies: dict[str, Procedures]) -> list[str]:
    headers = ["quantity"]
    columns: list[Sequence[str]] = [
        (
            *("active links", "stability margin (1/s)", "PBH margin", "least, greatest kappa"),
            *("relative residual at 0.25 %, 10 %", "top pipes, direct", "top pipes, total"),
            "zero eigenvalues of the Laplacian",
        )
    ]
    for name, study in studies.items():
        kappa, relative = np.asarray(study.linear.kappa), study.residual / study.shift
        spectrum = np.linalg.eigvalsh(study.linear.laplacian)
        ours = (
            *(str(len(kappa)), f"{study.stability:.4g}", f"{study.pbh:.4g}"),
            f"{kappa.min():.4g}, {kappa.max():.4g}",
            f"{relative[0]:.3g}, {relative[-1]:.3g}",
            *(", ".join(ranking.index[:3]) for ranking in (study.direct, study.total)),
            str(np.sum(np.abs(spectrum) < 1e-8)),
        )
        headers += [name, "paper"]
        columns += [ours, _PROCEDURES[name]]
    return _section("The linear model", headers, zip(*columns, strict=True))


def _ranges(sweep: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    for column, (label, published) in _SWEEP.items():
        yield label, f"{sweep[column].min():.3g} to {sweep[column].max():.3g}", published
