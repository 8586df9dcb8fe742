"""Writing CSV files that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from hydrojax.files import write_atomically


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking an id for a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Strings stay text in a spreadsheet, and numbers keep ten digits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows([as_text(c) if isinstance(c, str) else f"{c:.10g}" for c in r] for r in rows)
    content = text.getvalue()
    # Excel reads UTF-8 only after a byte-order mark.
    write_atomically(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))
