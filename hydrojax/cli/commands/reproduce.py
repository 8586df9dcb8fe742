"""`hydrojax reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import user_errors

EXAMPLE = "hydrojax reproduce --networks benchmarks-folder --out paper"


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
) -> None:
    """Redo the case studies of Taha and Kazma's paper, with our figures beside theirs."""
    with user_errors():
        from hydrojax.cli import reproducing

        reproducing.reproduce(networks, out)
