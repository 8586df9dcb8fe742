"""`hydrojax analyze`."""

from typing import Annotated

import typer

from hydrojax.cli.console import parse_time, user_errors, working
from hydrojax.cli.options import Encoding, File

EXAMPLE = "hydrojax analyze Anytown --time 18h"


def analyze(
    file: File,
    time: Annotated[
        float, typer.Option(parser=parse_time, metavar="TIME", help="Whose demands to take.")
    ] = 0.0,
    equilibrium: Annotated[
        bool, typer.Option("--equilibrium", help="Let the tanks come to rest, as in the paper.")
    ] = False,
    json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    encoding: Encoding = None,
) -> None:
    """Print margins, the slowest modes, the most critical pipes, and assumptions that fail."""
    with user_errors():
        from hydrojax.cli import analysing, running

        net = running.load(file, encoding)
        with working("Compiling and analysing"):
            findings = analysing.analyse(net, time, equilibrium)
        (analysing.show_json if json else analysing.show)(findings)
