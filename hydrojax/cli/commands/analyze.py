"""`hydrojax analyze`."""

from contextlib import nullcontext, redirect_stdout
from io import StringIO
from typing import Annotated

import typer

from hydrojax.cli.console import parse_time, user_errors, working
from hydrojax.cli.options import Encoding, File, Report
from hydrojax.cli.outputs import check_outputs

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
    report: Report = None,
    encoding: Encoding = None,
) -> None:
    """Print margins, the slowest modes, the most critical pipes, and assumptions that fail."""
    with user_errors():
        from hydrojax.cli import analysing, cache, loading

        net = loading.load(file, encoding)
        check_outputs({"--report": report}, [net.source.name])
        cache.use_for_jax()
        with working("Compiling and analysing"):
            point, linear = analysing.operating_point(net, time, equilibrium)
            findings = analysing.analyse(net, point, linear)
        if json:
            analysing.show_json(findings)
        with (
            redirect_stdout(StringIO()) if json else nullcontext()
        ):  # a report holds the tables either way
            analysing.show(findings)
        if report is not None:
            from hydrojax.cli import reporting

            reporting.analysis(net, point, linear, report)
