"""Reading the sizes of pipe that can be bought, and what they cost."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import StudyWarning
from hydrojax.network.network import Network
from hydrojax.network.topology import Headloss
from hydrojax.network.units import FOOT, INCH
from hydrojax.tables.columns import Columns, is_amount
from hydrojax.tables.grid import Line, Table, read_grid
from hydrojax.tables.numbers import unit_scales

_DIAMETER = ("d[iuy]\\w*m", "dia\\b", "size", "bore", "dn\\b", "d\\b", "ø", "⌀", "[io]d\\s*[(\\[]")
_INSIDE = ("in(ner|ternal|side)", "bore", "id\\b")
_COST = ("cost", "co[uû]t", "custo", "kost", "pri[cxj]", "pre[icçz]", "rate", "[$€£]", "eur", "usd")
_ROUGHNESS = ("rough", "rugos", "rauh", "hazen", "h-?w\\b", "manning", "(c|ks?|n)\\s*($|[(\\[-])")
_OTHER_LENGTHS = dict.fromkeys(("in", "in.", "inch", "inches", '"', "″"), INCH) | {
    "lf": FOOT,
    "km": 1e3,
    "yd": 3 * FOOT,
    "mile": 5280 * FOOT,
}
_PER = re.compile(
    r"(?:/|(?<![a-z])p(?:er|ro|or)[\s_]+)\s*([1-9]\d*)?[\s_]*(?:lin\w*\.?[\s_]+)?([a-z]+)"
)
# Metres. A greater diameter is in some other unit, and a plain 6 or 8 is surely inches.
_WIDEST, _WIDEST_BARE = 10.0, 5.0


@dataclass(frozen=True, eq=False)
class Catalogue:
    """In SI, by rising diameter. With no `roughness`, a pipe keeps its own."""

    diameter: Float[np.ndarray, " size"]
    cost: Float[np.ndarray, " size"]  # for each metre
    roughness: Float[np.ndarray, " size"] | None = None


Sizes = Catalogue | Table | Mapping[float, float] | Iterable[Sequence[float]]


def read_catalogue(given: Sizes, net: Network, none: bool = False) -> Catalogue:
    """A table of diameter, cost for each length, and perhaps roughness. What has no unit is in SI,
    but a file must state any unit that is in doubt.

    With `none`, a diameter of 0 means no pipe. It comes first, and has the next size's roughness.
    """
    if isinstance(given, Catalogue):
        return given
    grid = read_grid(_as_table(given), "catalogue", _has_diameters)
    table = Columns.of(grid, lambda line: sum(map(is_amount, line.cells)) > 1)
    columns = _find_columns(table)
    lengths = unit_scales("length", net.topology.units) | _OTHER_LENGTHS
    reader = _Reader(table, table.decimal_mark(columns), lengths, net)
    sizes: dict[float, tuple[float, ...]] = {}
    for line in table.rows:
        if none and not table.amount(line, columns[0], reader.mark, "diameter")[0]:
            diameter, rest = 0.0, [reader.cost(line, columns[1])]
        else:
            readers = zip((reader.diameter, reader.cost, reader.roughness), columns, strict=False)
            diameter, *rest = (read(line, column) for read, column in readers)
        if sizes.setdefault(diameter, tuple(rest)) != tuple(rest):
            message = f'the diameter "{line.cell(columns[0])}" is listed twice. Keep one of them.'
            raise grid.fault(line, message)
    if not any(sizes):
        raise grid.fault(table.rows[0], "there is no size with a diameter above 0.")
    if 0 in sizes:
        sizes[0] += sizes[min(filter(None, sizes))][1:]
    reader.warn_if_per_foot(*columns[:2])
    return Catalogue(*np.array([(diameter, *sizes[diameter]) for diameter in sorted(sizes)]).T)


def _as_table(given: Sizes) -> Table:
    if isinstance(given, pd.Series):
        named = given.rename(given.name or "cost").rename_axis(given.index.name or "diameter")
        return named.reset_index()
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        return given
    try:
        if isinstance(given, Mapping) and _has_diameters(list(map(str, given))):
            return pd.DataFrame(dict(given))
        if isinstance(given, Mapping):
            rows = [[size, *np.atleast_1d(np.array(rest, object))] for size, rest in given.items()]
        else:
            rows = [list(row) for row in given]  # pyright: ignore
        names = ["diameter", "cost", "roughness"][: max(map(len, rows), default=2)]
        return pd.DataFrame(rows, columns=names)
    except (TypeError, ValueError):
        raise TypeError(
            "`catalogue` must be a path, a frame, a mapping of diameters to costs, or such pairs."
        ) from None


def _has_diameters(headings: list[str]) -> bool:
    pattern = rf"(?<![^\W_])(?:{'|'.join(_DIAMETER)})"
    return any(re.search(pattern, h, re.IGNORECASE) and not is_amount(h) for h in headings)


def _find_columns(table: Columns) -> list[int]:
    """Those of the diameter, the cost and any roughness. With no headings, they are in order."""
    used = [at for at in range(len(table.headings)) if any(row.cell(at) for row in table.rows)]
    if len(used) in (2, 3) and all(table.headings[at] in ("", str(at)) for at in used):
        return used
    cost = table.headed(*_COST)
    rough = [at for at in table.headed(*_ROUGHNESS, among=used) if at not in cost]
    wide = [at for at in table.headed(*_DIAMETER) if at not in cost + rough]
    wide = table.headed(*_INSIDE, among=wide) or wide
    if len(used) == 2:  # one heading that is known tells the other
        wide, cost = (
            wide or [at for at in used if at not in cost + rough][:1],
            cost or [at for at in used if at not in wide + rough][-1:],
        )
    found = [
        table.only(wide, "diameter", "diameter (mm)"),
        table.only(cost, "cost", "cost (per m)"),
    ]
    return found + ([table.only(rough, "roughness", "roughness")] if rough else [])


@dataclass(frozen=True)
class _Reader:
    table: Columns
    mark: str
    lengths: dict[str, float]
    net: Network

    def diameter(self, line: Line, column: int) -> float:
        number, suffix = self._positive(line, column, "diameter")
        scale = self.table.scale(line, column, suffix, self.lengths)
        in_doubt = (
            scale is None and self.table.grid.delimiter and not self.net.topology.units.metric
        )
        if in_doubt or number * (scale or 1.0) > (_WIDEST if scale else _WIDEST_BARE):
            found = f"is {number * scale:g} m" if scale else "has no unit"
            raise self.table.grid.fault(
                line,
                f'the diameter "{line.cell(column)}" {found}. Head its column like '
                '"diameter (mm)" or "diameter (in)". Plain numbers are in metres.',
            )
        return round(number * (scale or 1.0), 12)

    def cost(self, line: Line, column: int) -> float:
        number, suffix = self.table.amount(line, column, self.mark, "cost")
        if number < 0:
            raise self.table.grid.fault(line, f"the cost must not be negative, but is {number:g}.")
        if not re.fullmatch(r"([$€£¥₹]|[A-Z]{3})?\s*((/|per ).*)?", suffix):
            raise self.table.grid.fault(line, f'the cost "{line.cell(column)}" is not a number.')
        return number / (self._length_priced(line, column, suffix) or 1.0)

    def roughness(self, line: Line, column: int) -> float:
        number, suffix = self._positive(line, column, "roughness")
        if self.net.topology.options.headloss != Headloss.DARCY_WEISBACH:
            return self._coefficient(line, column, number)
        scales = self.lengths | dict.fromkeys(("0.001ft", "millifeet", "mft"), FOOT / 1000)
        scale = self.table.scale(line, column, suffix, scales)
        if (scale is None and self.table.grid.delimiter) or number * (scale or 1.0) > 0.05:
            raise self.table.grid.fault(
                line,
                "with Darcy-Weisbach head loss, roughness is a small height, but this is "
                f'"{line.cell(column)}". Head its column like "roughness (mm)".',
            )
        return number * (scale or 1.0)

    def warn_if_per_foot(self, diameter: int, cost: int) -> None:
        """Inches go with prices for each foot as often as not."""
        table, line = self.table, self.table.rows[-1]
        wide, price = (table.amount(line, at, self.mark, "")[1] for at in (diameter, cost))
        in_inches = table.scale(line, diameter, wide, self.lengths) in (INCH, FOOT)
        in_doubt = in_inches or (table.grid.delimiter and not self.net.topology.units.metric)
        if in_doubt and self._length_priced(line, cost, price) is None:
            message = 'costs are taken as for each metre. Head them "cost (per m)" or "(per ft)".'
            warnings.warn(f"{table.grid.name}: {message}", StudyWarning, stacklevel=4)

    def _coefficient(self, line: Line, column: int, number: float) -> float:
        hazen = self.net.topology.options.headloss == Headloss.HAZEN_WILLIAMS
        if (number < 10) if hazen else (number > 0.1):
            law = "Hazen-Williams C, such as 130" if hazen else "Manning's n, such as 0.011"
            message = f'this network\'s roughness is {law}, but here it is "{line.cell(column)}".'
            raise self.table.grid.fault(line, message)
        return number

    def _length_priced(self, line: Line, column: int, suffix: str) -> float | None:
        heading = self.table.headings[column].lower()
        per = _PER.findall(suffix.lower()) or _PER.findall(heading)
        for count, unit in (found for found in per if found[1] in self.lengths):
            return int(count or 1) * self.lengths[unit]
        if per and per[0][1] not in ("length", "unit"):
            message = f'the cost is for each "{per[0][1]}". Give it "per m" or "per ft".'
            raise self.table.grid.fault(self.table.header, message)
        words = [word for word in re.findall("[a-z]+", heading) if word != "in"]
        return next((self.lengths[word] for word in words if word in self.lengths), None)

    def _positive(self, line: Line, column: int, meaning: str) -> tuple[float, str]:
        number, suffix = self.table.amount(line, column, self.mark, meaning)
        if number <= 0:
            raise self.table.grid.fault(line, f"the {meaning} must be above 0, but is {number:g}.")
        return number, suffix
