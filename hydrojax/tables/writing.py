"""Writing CSV files that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hydrojax.files import replacing, write_atomically

# What a spreadsheet would run as a formula, or turn into a date or another spelling of a number.
_MISTAKEN = re.compile(
    r"""[=+\-@\t\r'].*
    | (?!(0|[1-9]\d{0,10})$) \d[\d.,:/\- ]* (e[+-]?\d+|%|[ap]m)?
    | \.\d+ | true | false
    | (\d+[-/ ]?)? (jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec) ([-/ ]?\d+)? (?<!^...)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking an id for anything else."""
    return f"'{cell}" if _MISTAKEN.fullmatch(cell) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Strings stay text in a spreadsheet, and numbers keep ten digits."""
    write_atomically(path, _encoded(header, rows))


@contextmanager
def growing_csv(
    path: Path, header: Sequence[str], instead: Callable[[], Path | None]
) -> Iterator[Callable[[np.ndarray], None]]:
    """As `write_csv`, with a function that adds rows of numbers. The file appears at the end,
    at `path` unless another is wanted `instead`."""
    line = b",".join([b"%.10g"] * len(header)) + b"\n"
    with replacing(path, instead) as write:
        write(_encoded(header, ()))
        yield lambda rows: write(b"".join([line % tuple(row.tolist()) for row in rows]))


def _encoded(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows([as_text(c) if isinstance(c, str) else f"{c:.10g}" for c in r] for r in rows)
    content = text.getvalue()
    # Excel reads UTF-8 only after a byte-order mark. An id may hold a byte that is no letter.
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace")
