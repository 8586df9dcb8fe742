"""Reading a limit on each junction's pressure, or on each pipe's velocity."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import TableError, suggestion
from hydrojax.network.network import Network
from hydrojax.network.units import FOOT
from hydrojax.tables.columns import Columns, is_amount
from hydrojax.tables.grid import Line, Table, read_grid
from hydrojax.tables.numbers import as_id, reading, unit_scales

_Limit = float | Mapping[Any, float] | Table
Limits = _Limit | Sequence[_Limit] | np.ndarray | None
SPEEDS = {"m/s": 1.0, "ft/s": FOOT, "fps": FOOT}
_IDS = ("id\\b", "name", "node", "junction", "pipe", "link", "element")
_SIDES = {"min": ("min", "low", "least", "req"), "max": ("max", "high", "upper", "greatest")}


def read_limits(given: Limits, net: Network, name: str) -> Float[np.ndarray, " element"]:
    """In SI, and NaN where there is none. `name` is the argument's, such as "min_pressure".

    A number is for every element. What is given by id takes its place, and there the later counts.
    """
    kind, ids = ("pipe", net.pipe_ids) if "velocity" in name else ("junction", net.junction_ids)
    reader = _Reader(net, name, kind, {element: place for place, element in enumerate(ids)})
    parts = given if isinstance(given, list | tuple) else [given]
    if getattr(given, "ndim", 0) == 1 and not isinstance(given, pd.Series):
        parts = np.asarray(given).tolist()
    if len(parts) == len(ids) and all(map(_is_number, parts)):
        parts = [dict(zip(ids, parts, strict=True))]
    general = {reader.number(part, "") for part in parts if _is_number(part)}
    if len(general) > 1:
        raise TableError(
            f"`{name}` has {len(general)} different numbers for every {kind}. Give one, and any "
            "others by id."
        )
    limits = np.full(len(ids), general.pop() if general else np.nan)
    for part in (part for part in parts if part is not None and not _is_number(part)):
        for element, value in reader.by_id(part):
            limits[reader.places[element]] = value
    return np.where(np.isinf(limits), np.nan, limits)


def _is_number(part: Any) -> bool:
    return isinstance(part, Real) or getattr(part, "shape", None) == ()


@dataclass(frozen=True)
class _Reader:
    net: Network
    name: str
    kind: str
    places: dict[str, int]

    def number(self, value: Any, element: str) -> float:
        """An element may be let off with None or NaN. An infinite limit is none either."""
        whose = f'`{self.name}` of "{element}"' if element else f"`{self.name}`"
        if value is None:
            return math.nan
        if isinstance(value, bool) or not _is_number(value) or (not element and np.isnan(value)):
            raise TableError(f"{whose} must be a number, but is {value!r}.")
        if value == (math.inf if self.name.startswith("min") else -math.inf):
            raise TableError(f"{whose} is {value}, which nothing can meet.")
        if self.kind == "pipe" and value <= 0:
            raise TableError(f"{whose} must be above 0, but is {value:g}.")
        return float(value)

    def by_id(self, part: Any) -> Iterator[tuple[str, float]]:
        if isinstance(part, str | os.PathLike | pd.DataFrame | pd.Series):
            yield from self._table(part).items()
        elif isinstance(part, Mapping):
            for element, value in ((str(element), value) for element, value in part.items()):
                if element not in self.places:
                    raise TableError(f"`{self.name}`: {self._unknown(element)}")
                yield element, self.number(value, element)
        else:
            raise TypeError(
                f"`{self.name}` must be a number, a mapping by id, a table or a list of those, "
                f"not {type(part).__name__}."
            )

    def _table(self, given: Table) -> dict[str, float]:
        if isinstance(given, pd.Series):
            given = given.rename(given.name or self.name).rename_axis("id").reset_index()
        grid = read_grid(given, self.name, lambda headings: len(headings) > 1)
        table = Columns.of(
            grid, lambda line: any(as_id(cell, self.places) in self.places for cell in line.cells)
        )
        ids, values = self._find_columns(table)
        mark, found = table.decimal_mark([values]), {}
        for line in table.rows:
            if (element := as_id(line.cell(ids), self.places)) not in self.places:
                raise grid.fault(line, self._unknown(element))
            if not is_amount(cell := line.cell(values)):
                if cell.lower() != "inf":
                    reading(grid, line, cell, mark, element)  # refuses all but a gap
                continue
            number, suffix = table.amount(line, values, mark, f'limit of "{element}"')
            value = self.number(number * self._scale(table, line, values, suffix), element)
            if found.setdefault(element, value) != value:
                raise grid.fault(line, f'"{element}" already has a different limit.')
        if not found:
            raise TableError(f"{grid.name}: there are no limits. Give ids, and a number for each.")
        return found

    def _find_columns(self, table: Columns) -> tuple[int, int]:
        """A table may hold both the least and the greatest, and other columns."""
        side, _, quantity = self.name.partition("_")
        ids = next(iter(table.headed(*_IDS)), 0)
        rest = [at for at in range(len(table.headings)) if at != ids]
        opposite = table.headed(*_SIDES["max" if side == "min" else "min"], among=rest)
        rest = [at for at in rest if at not in opposite]
        rest = table.headed(quantity, among=rest) or rest
        rest = table.headed(*_SIDES[side], among=rest) or rest
        if len(rest) > 1:
            rest = [at for at in rest if any(is_amount(line.cell(at)) for line in table.rows)]
        example = f"{side} {quantity} ({self.net.topology.units.of(quantity).name})"
        values = table.only(rest, f"{side}imum {quantity}", example)
        if table.headed("head\\b", among=[values]) and not table.headed(quantity, among=[values]):
            raise table.grid.fault(
                table.header, f'these are heads. Give a column like "{example}".'
            )
        return ids, values

    def _scale(self, table: Columns, line: Line, column: int, suffix: str) -> float:
        """Frames are SI unless they say. A file must say, unless it can only mean SI."""
        units, quantity = self.net.topology.units, self.name.partition("_")[2]
        scales = SPEEDS if quantity == "velocity" else unit_scales(quantity, units)
        if (scale := table.scale(line, column, suffix, scales)) is not None:
            return scale
        if table.grid.delimiter is None or (own := units.of(quantity)).factor == 1:
            return 1.0
        message = f'the limits have no unit. Head their column like "{quantity} ({own.name})".'
        raise table.grid.fault(table.header, message)

    def _unknown(self, element: str) -> str:
        return f'"{element}" is not a {self.kind} of the network.{suggestion(element, self.places)}'
