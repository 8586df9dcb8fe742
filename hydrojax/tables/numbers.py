"""Numbers as people and loggers write them, and their units."""

import math
import re
from collections.abc import Collection, Iterable

from hydrojax.network.units import FOOT, Units
from hydrojax.tables.grid import Grid, Line
from hydrojax.tables.workbooks import Exact

_GAPS = {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none"}
_GAP_CODES = (-999.0, -9999.0)
_SPACERS = str.maketrans({"\u2212": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'\u2019"))
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

_LENGTHS = (
    dict.fromkeys(("m", "metre", "metres", "meter", "meters", "mh2o", "mwc", "mws", "mca"), 1.0)
    | dict.fromkeys(("maod", "masl"), 1.0)
    | dict.fromkeys(("ft", "foot", "feet"), FOOT)
    | {"cm": 1e-2, "mm": 1e-3}
)
_FLOWS = {
    "m3/s": "CMS",
    "l/s": "LPS",
    "l/min": "LPM",
    "m3/h": "CMH",
    "m3/d": "CMD",
    "ml/d": "MLD",
    "ft3/s": "CFS",
    "gal/min": "GPM",
}


def unit_scales(quantity: str, units: Units) -> dict[str, float]:
    """The SI value of each unit that a quantity may be given in, by its name in lower case."""
    if quantity == "flow":
        names = _FLOWS | {name.lower(): name for name in (*_FLOWS.values(), "MGD", "IMGD", "AFD")}
        return {spelled: Units(name).flow for spelled, name in names.items()}
    if quantity != "pressure":
        return _LENGTHS
    gauges = ("PSI", "KPA", "BAR")
    return _LENGTHS | {n.lower(): Units("LPS", n, units.specific_gravity).pressure for n in gauges}


def unit_key(spelled: str) -> str:
    key = re.sub(r"[\s^()\[\]]", "", spelled.lower()).replace("³", "3").replace("₂", "2")
    key = re.sub(r"^(bar|psi|kpa)g$", r"\1", key)  # gauge pressure, as all are
    return re.sub(r"/(hr|hour)$", "/h", key).replace("/day", "/d").replace("/sec", "/s")


def as_id(cell: str, known: Collection[str]) -> str:
    """pandas writes the id 7 as 7.0, if its column has a gap."""
    return cell if cell in known else cell.removesuffix(".0")


def decimal_mark(grid: Grid, cells: Iterable[tuple[Line, str]], stated: str | None) -> str:
    """The mark that the numbers show, since `1,234` alone could be either of two."""
    if stated is not None:
        return stated
    unsure, hundreds = {}, False
    for line, cell in (pair for pair in cells if not isinstance(pair[1], Exact)):
        text = cell.translate(_SPACERS)
        marks = re.findall(r"[.,]", text) if re.fullmatch(r"[-+\d.,eE]+", text) else []
        if marks and not _GROUPED[marks[-1]].fullmatch(text):
            return marks[-1]
        if len(marks) > 1:
            return "." if marks[0] == "," else ","
        unsure = {marks[0]: (line, cell)} | unsure if marks else unsure
        hundreds |= text.isdigit() and len(text) == 3
    # Semicolons go with decimal commas, so there `1.234` beside `987` is as doubtful.
    doubtful = "," if grid.delimiter != ";" else "." if hundreds and "," not in unsure else ""
    if doubtful in unsure:
        line, cell = unsure[doubtful]
        raise grid.fault(
            line,
            f'the "{doubtful}" in "{cell}" could mark decimals or thousands. '
            'State the decimal mark: decimal="," or decimal=".", or --decimal.',
        )
    return "," if "," in unsure else "."


def as_number(cell: str, mark: str) -> float | None:
    """None if the cell is not a number."""
    if (mark == "." or isinstance(cell, Exact)) and _PLAIN.fullmatch(cell):
        return value if math.isfinite(value := float(cell)) else None
    text, other = cell.translate(_SPACERS), "," if mark == "." else "."
    whole, point, rest = text.partition(mark)
    if _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    if other in whole or not _PLAIN.fullmatch(text := whole + "." * len(point) + rest):
        return None
    return value if math.isfinite(value := float(text)) else None


def reading(
    grid: Grid, line: Line, cell: str, mark: str, sensor: str, words: Collection[str] = ()
) -> float:
    """NaN for a gap. `words` are those that could have stood there too."""
    if (value := as_number(cell, mark)) is not None:
        return math.nan if value in _GAP_CODES else value
    if cell.lower() in _GAPS:
        return math.nan
    raise grid.fault(
        line,
        f'"{sensor}" has "{cell}", which is not a number with "{mark}" as its decimal mark'
        + f", nor one of {', '.join(words)}" * bool(words)
        + ". Leave a gap empty.",
    )
