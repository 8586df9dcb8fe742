"""`hydrojax validate`."""

import typer

from hydrojax.cli.console import user_errors
from hydrojax.cli.options import Duration, Encoding, File, Model, ModelOption, ReportStep, Smoothing

EXAMPLE = "hydrojax validate Net3"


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
        from hydrojax.cli.running import Job

        job = Job(file, model.value, duration, report_step, smoothing)
        from hydrojax.cli import judging, loading

        net = loading.load(file, encoding)
        result = job.run(net)
        if not judging.judge(net, result, report_step, is_rigid=model == Model.RIGID):
            raise typer.Exit(1)
