"""What `size`, `schedule` and `improve` share: their options, and how they report a search."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.console import UsageError, out, parse_step
from hydrojax.cli.outputs import Outputs


def _limit(meaning: str, kind: str, example: str) -> Any:
    text = f"{meaning}: {example} for every {kind}, ID=number, or a file of ids and values."
    return typer.Option(metavar="LIMIT", help=f"{text} Repeat it.")


MinPressure = Annotated[list[str] | None, _limit("In m", "junction", "20 or 30psi")]
MaxPressure = Annotated[list[str] | None, _limit("In m", "junction", "80 or 8bar")]
MaxVelocity = Annotated[list[str] | None, _limit("In m/s", "pipe", "2 or 6ft/s")]
CatalogueOption = Annotated[
    Path,
    typer.Option(
        "--catalogue",
        "--catalog",
        metavar="CSV",
        help='Sizes, headed like "diameter (mm)", "cost (per m)" and perhaps "roughness".',
    ),
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        parser=parse_step,
        metavar="TIME",
        help="Such as 90s or 5min. Then, or at Ctrl-C, the best so far is kept.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same search.")]
Starts = Annotated[
    int | None, typer.Option(min=1, help="How many places the local search starts from.")
]
OutNetwork = Annotated[
    Path | None, typer.Option("--out", metavar="FILE.inp", help="Write the new network.")
]


def limits(option: str, texts: list[str] | None, net: hj.Network, system: str) -> list[Any] | None:
    """An option such as `--min-pressure`, as the functions take it."""
    quantity = option.rpartition("-")[2]

    def read(text: str) -> Any:
        if _is_file(text):
            return Path(text)
        element, named, number = text.rpartition("=")
        if not named and not re.match(r"\s*[-+]?\.?\d(?!.*\.[a-zA-Z]+$)", text):
            raise UsageError(f'{option}: "{text}" is not a number, ID=number, or a file.')
        if named and number.strip().lower() == "none":
            return {element.strip(): None}
        value = amount(option, number, quantity, net.topology.units, system)
        return {element.strip(): value} if named else value

    return list(map(read, texts)) if texts else None


def limit_files(*options: list[str] | None) -> list[Path]:
    return [Path(text) for texts in options for text in texts or () if _is_file(text)]


def _is_file(text: str) -> bool:
    """A number stays a number, even if some file has that name."""
    return not re.fullmatch(r"[-+\d.]*", text) and Path(text).is_file()


def show_search(result: Any) -> None:
    """From a result's `solves`, `seconds` and `ended`."""
    from hydrojax.studies.design.searching import EARLY_ENDS

    ending = EARLY_ENDS.get(result.ended, "finished")
    out.print(
        f"\nThe search {ending} after {result.solves:,} hydraulic solves and "
        f"{result.seconds:,.1f} s. It is local, so there may be a better answer.",
        soft_wrap=True,
    )


def write_network(outputs: Outputs, path: Path | None, net: hj.Network) -> None:
    from hydrojax.studies.judge.epanet import own_trouble

    if path is not None:
        with outputs.writing(path):
            hj.write_inp(net, path)
        out.print(f"Wrote {path}", soft_wrap=True)
        if trouble := own_trouble(net):
            warnings.warn(trouble, hj.StudyWarning, stacklevel=1)
