"""The commands and their options. The work is imported late, so that `--help` is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import parse_time, user_errors, working

app = typer.Typer(
    help="Simulate EPANET water networks, with exact derivatives.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


class Model(StrEnum):
    RIGID = "rigid"
    QUASI_STEADY = "quasi-steady"


File = Annotated[
    str, typer.Argument(help="An EPANET .inp file, or an example such as Net3.", metavar="FILE")
]
ModelOption = Annotated[
    Model, typer.Option(help="rigid has inertia and ramps; quasi-steady is EPANET's model.")
]
Duration = Annotated[
    float | None,
    typer.Option(
        parser=parse_time,
        metavar="TIME",
        help="Such as 24h, 90min, 7d, 6:30, or plain seconds. Default: the file's.",
    ),
]
ReportStep = Annotated[
    float | None,
    typer.Option(parser=parse_time, metavar="TIME", help="Between results. Default: the file's."),
]
Smoothing = Annotated[
    float, typer.Option(parser=parse_time, metavar="TIME", help="The rigid model's ramp width.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The file's encoding, such as cp1250. Default: detected.")
]


@app.command(epilog="Example: hydrojax simulate Net3 --duration 48h --out results")
def simulate(
    file: File,
    model: ModelOption = Model.RIGID,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV tables into this folder.")
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings."""
    with user_errors():
        from hydrojax.cli import running, summary, tables

        net = running.load(file, encoding)
        if out is not None:
            tables.check_folder(out, net)
        result = running.run(net, model.value, duration, report_step, smoothing)
        summary.show(net, result, model.value)
        if out is not None:
            tables.write(result, out)


@app.command(epilog="Example: hydrojax validate Net3")
def validate(
    file: File,
    model: ModelOption = Model.QUASI_STEADY,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    encoding: Encoding = None,
) -> None:
    """Run a network beside EPANET, and print the largest differences.

    Exits with 1 if the quasi-steady model does not agree with EPANET.
    """
    with user_errors():
        from hydrojax.cli import judging, running

        net = running.load(file, encoding)
        result = running.run(net, model.value, duration, report_step, smoothing)
        if not judging.judge(net, result, report_step, is_rigid=model == Model.RIGID):
            raise typer.Exit(1)


@app.command(epilog="Example: hydrojax analyze Anytown --time 18h")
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


@app.command(epilog="Example: hydrojax reproduce --networks benchmarks-folder --out paper")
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
