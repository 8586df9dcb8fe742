"""The list of commands."""

import gc
import os

import typer

from hydrojax.cli import (
    analyze,
    calibrate,
    check,
    compare,
    criticality,
    fire_flow,
    improve,
    locate,
    place,
    reproduce,
    schedule,
    sensitivity,
    simulate,
    size,
    sweep,
    validate,
)
from hydrojax.cli.streams import flush_streams, guard_streams

app = typer.Typer(
    help="Simulate EPANET water networks, with exact derivatives.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_QUESTIONS = simulate, compare, fire_flow, criticality
_FIELD = check, calibrate, locate, place
_DESIGN = size, schedule, improve
for _module in (*_QUESTIONS, validate, *_FIELD, *_DESIGN, sensitivity, sweep, analyze, reproduce):
    _command = getattr(_module, _module.__name__.rpartition(".")[2])
    app.command(epilog=f"Example: {_module.EXAMPLE}")(_command)


def main() -> None:
    """Collecting garbage while JAX loads, and taking it apart at exit, would be much of a short
    command's time. Every file has been closed by then."""
    gc.set_threshold(200_000)
    guard_streams()
    try:
        app()
    except SystemExit as ending:
        if not isinstance(ending.code, int):
            raise
        arrived = flush_streams()
        os._exit(ending.code or int(not arrived))
