"""`hydrojax sensitivity`."""

from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import UsageError, parse_time, user_errors, working
from hydrojax.cli.options import Encoding, File, Groups, Model, ModelOption, ReportStep
from hydrojax.cli.outputs import check_outputs

EXAMPLE = "hydrojax sensitivity Net3 --of pressure --at 123,255 --to roughness --out matrix.csv"


def sensitivity(
    file: File,
    of: Annotated[
        str, typer.Option(metavar="QUANTITY", help="pressure, head, flow, level, demand, cost...")
    ] = "pressure",
    at: Annotated[
        str | None, typer.Option(metavar="IDS", help="Where, with commas. Default: everywhere.")
    ] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A parameter. Repeat it. Default: roughness."),
    ] = None,
    groups: Groups = None,
    relative: Annotated[
        bool, typer.Option("--relative", help="For relative changes in the parameters.")
    ] = False,
    time: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="Of the steady state. Default: 0."),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="Differentiate a run this long."),
    ] = None,
    report_step: ReportStep = None,
    model: ModelOption = Model.QUASI_STEADY,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the whole matrix.")] = None,
    encoding: Encoding = None,
) -> None:
    """Differentiate outputs by parameters, and print the largest derivatives, in SI units."""
    with user_errors():
        from hydrojax.cli import cache, calibrating, loading, matrices
        from hydrojax.studies import sensitivity as study

        if duration is None and (report_step is not None or model == Model.RIGID):
            raise UsageError("--report-step and --model apply over time. Give a --duration.")
        if duration is not None and time is not None:
            raise UsageError("--time is for a steady state, and --duration for a run. Give one.")
        net = loading.load(file, encoding)
        cache.use_for_jax()
        check_outputs({"--out": out}, [net.source.name, *(groups or ())])
        outputs = {of: (at and [name.strip() for name in at.split(",")]) or None}
        parameters = calibrating.parameters(to or ["roughness"], groups)
        run: dict = {"duration": duration, "report_step": report_step, "model": model.value}
        with working("Compiling and differentiating"):
            matrix = study.sensitivity(
                net,
                outputs,
                parameters,
                time=time,
                relative=relative,
                **({} if duration is None else run),
            )
        matrices.show(matrix)
        if out is not None:
            matrices.write(matrix, out)
