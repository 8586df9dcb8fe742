"""Knowing our own files by their form, where no ledger lists them: the first release kept none.

Form cannot show every edit. So it only lets a command start, and the old file is still kept unless
the new one says the same.
"""

import csv
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

from hydrojax.tables.writing import as_text

Recogniser = Callable[[Path], bool]
_PAGE = re.compile(
    rb'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">.{,400}'
    rb"<title>(Simulation|Incomplete simulation|Calibration|Analysis) of .*</pre></body></html>\n",
    re.DOTALL,
)


def table(header: str, labels: int) -> Recogniser:
    """A table whose header matches, and which has numbers after so many columns of `labels`."""

    def recognises(path: Path) -> bool:
        rows = _rows(path)
        first = next(rows, [])
        return bool(re.fullmatch(header, ",".join(first))) and all(
            len(row) == len(first) and all(map(_is_ours, row[labels:])) for row in rows
        )

    return recognises


def page(path: Path) -> bool:
    return bool(_PAGE.fullmatch(path.read_bytes()))


def are_of_one_run(headers: Mapping[Path, Sequence[str]], head: Path, pressure: Path) -> bool:
    """Whether all these tables are there, with the same times, and the same ground throughout."""
    if not all(path.is_file() for path in headers):
        return False
    tables, ground = zip_longest(*map(_rows, headers), fillvalue=[]), None
    if list(next(tables, ())) != [list(map(as_text, header)) for header in headers.values()]:
        return False
    for found in tables:
        rows = dict(zip(headers, found, strict=True))
        for path, row in rows.items():
            if len(row) != len(headers[path]) or row[0] != found[0][0]:
                return False
            if not all(map(_is_ours, row)):
                return False
        now = [float(h) - float(p) for h, p in zip(rows[head], rows[pressure], strict=True)]
        ground = ground or now
        if any(abs(a - b) > 1e-4 for a, b in zip(now, ground, strict=True)):
            return False
    return ground is not None


def say_the_same(old: Path, new: Path) -> bool:
    """Byte for byte, or as tables whose numbers differ by no more than a solver's rounding."""
    if old.stat().st_size == new.stat().st_size and old.read_bytes() == new.read_bytes():
        return True
    return all(
        len(one) == len(other) > 0 and all(map(_are_close, one, other))
        for one, other in zip_longest(_rows(old), _rows(new), fillvalue=[])
    )


def _are_close(one: str, other: str) -> bool:
    if one == other or not (_is_ours(one) and _is_ours(other)):
        return one == other
    return math.isclose(float(one), float(other), rel_tol=1e-6, abs_tol=1e-9)


def _is_ours(cell: str) -> bool:
    """Whether this is a number as we spell it."""
    try:
        return f"{float(cell):.10g}" == cell
    except ValueError:
        return False


def _rows(path: Path) -> Iterator[list[str]]:
    """An empty row stands for what we could not have written, such as a spreadsheet's line ends."""
    with path.open(encoding="utf-8-sig", newline="") as stream:
        try:
            yield from csv.reader("" if line.endswith("\r\n") else line for line in stream)
        except (UnicodeError, csv.Error):
            yield []
