"""Talking to the user. Nothing here imports JAX."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from hydrojax.cli.printout import Printout, plain_console
from hydrojax.errors import (
    AnalysisError,
    EpanetError,
    InpError,
    InpWarning,
    SimulationError,
    StudyError,
    StudyWarning,
    TableError,
)
from hydrojax.network.units import SECONDS

out = Printout()
err = plain_console(stderr=True, soft_wrap=True)

MOST_ROWS = 16
_SECONDS = SECONDS | {"": 1.0, "m": 60.0}


def parse_time(text: str) -> float:
    spelled = str(text).strip().lower()
    if match := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d))?", spelled):
        return 3600.0 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0)
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e\d+)?)\s*([a-z]*)", spelled)
    if not match or match[2] not in _SECONDS or float(match[1]) > 1e12:
        raise typer.BadParameter(f'"{text}" is not a time such as 24h, 90min, 7d, 6:30 or 3600.')
    return float(match[1]) * _SECONDS[match[2]]


def parse_step(text: str) -> float:
    if not (seconds := parse_time(text)):
        raise typer.BadParameter("a step must be more than zero.")
    return seconds


@contextmanager
def working(word: str) -> Iterator[None]:
    """A spinner in a terminal, and one plain line elsewhere."""
    if not err.is_terminal:
        err.print(f"{word}...")
    with err.status(word, spinner="dots" if err.encoding.startswith("utf") else "line"):
        yield


def in_flags(message: str) -> str:
    """The advice in a run's message, as it would be typed in a shell."""
    message = message.replace('shortage="continue"', "simulate --shortage continue")
    return message.replace("hydraulic_step=", "--hydraulic-step ")


def warn(message: object) -> None:
    """At once, and again in any report."""
    err.print(f"Warning: {message}", style="yellow")
    out.remember(f"Warning: {message}")


class UsageError(Exception):
    """Options that do not make sense together."""


_USER_ERRORS = (
    AnalysisError,
    EpanetError,
    InpError,
    SimulationError,
    StudyError,
    TableError,
    UsageError,
)


@contextmanager
def user_errors() -> Iterator[None]:
    """Show the user's mistakes as plain messages, and leave tracebacks for ours. What the command
    has put in `out` is printed when it ends, and so after its files are written."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", InpWarning)
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = lambda message, *_, **__: warn(message)
        try:
            try:
                yield
            finally:
                out.show()
        except _USER_ERRORS as error:
            err.print(f"Error: {in_flags(str(error))}", style="red")
            raise typer.Exit(1) from None
        except MemoryError as error:
            err.print(f"Error: out of memory. {error}", style="red")
            raise typer.Exit(1) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            err.print(f"Error: {error.filename}: {error.strerror}.", style="red")
            raise typer.Exit(1) from None


def print_table(
    headers: tuple[str, ...], rows: list[tuple[str, ...]], left: int = 1, total: int = 0
) -> None:
    """The first `left` columns hold words, and the rest numbers. The `rows` may be only the first
    of a `total`."""
    if not rows:
        return
    out.print()
    out.table(headers, rows[:MOST_ROWS], left)
    if (hidden := max(total, len(rows)) - MOST_ROWS) > 0:
        out.print(f"and {hidden} more", style="dim")
