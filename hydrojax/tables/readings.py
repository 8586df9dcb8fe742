"""One logger table: which of its columns count, and their readings in SI."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import TableError, listing, suggestion
from hydrojax.network.network import Network
from hydrojax.network.units import SECONDS
from hydrojax.tables import quantities
from hydrojax.tables.grid import Grid
from hydrojax.tables.layout import Column, Layout, find_layout, name_and_unit
from hydrojax.tables.numbers import decimal_mark, reading, unit_key
from hydrojax.tables.tags import Tags
from hydrojax.tables.times import Times, kind_of_time, read_times


class Channel(NamedTuple):
    """A column, its element's id, and its values in SI, with NaN for a gap."""

    column: Column
    id: str
    values: Float[np.ndarray, " reading"]


class Readings(NamedTuple):
    """`left_out` are the headings that the mapping gives no use for."""

    times: Times
    channels: list[Channel]
    left_out: list[str]


@dataclass(frozen=True)
class Reader:
    """For the tables of one quantity."""

    net: Network
    quantity: str
    tags: Tags
    units: Mapping[str, str]
    day_first: bool | None
    decimal: str | None

    def read(self, grid: Grid) -> Readings:
        known = quantities.ids_for(self.net, self.quantity)
        names = known | self.tags.headings(quantities.every_unit(self.net))
        layout = find_layout(grid, names, quantities.WORDS.get(self.quantity, ()))
        columns = layout.columns()
        ids = [self._id(grid, column, known) for column in columns]
        kept = [(column, id) for column, id in zip(columns, ids, strict=True) if id]
        left_out = []
        if self.tags.ids is not None:
            kept = self._in_its_units(kept)
            texts = dict.fromkeys([*(column.text for column in columns), *layout.remarks])
            unused = texts.keys() - {column.text for column, _ in kept}
            left_out = [
                t for t in texts if t in unused and self.tags.id_of(t, name_and_unit(t)[0]) != ""
            ]
        if left_out and not kept:
            raise TableError(
                f"{grid.name}: `columns` gives no {quantities.KINDS[self.quantity]} for "
                f"{listing('heading', quoted(left_out))}.{suggestion(left_out[0], names)}"
            )
        cells = (
            pair for column, _ in kept for pair in zip(column.lines, column.cells, strict=True)
        )
        mark = decimal_mark(grid, cells, self.decimal)
        channels = [Channel(c, id, self._values(grid, layout, c, id, mark)) for c, id in kept]
        return Readings(self._times(grid, layout, channels, mark), channels, left_out)

    def _id(self, grid: Grid, column: Column, known: set[str]) -> str:
        """Nothing, if the column is to be left out."""
        mapped, kind = self.tags.id_of(column.text, column.name), quantities.KINDS[self.quantity]
        id = column.name if mapped is None else mapped
        if id in known:
            return id
        if self.tags.ids is None and any(column.cells):
            hint = suggestion(id, known) or " To map headings to ids, give columns= or --columns."
            raise grid.fault(column.named_at, f'"{id}" is not a {kind} of the network.{hint}')
        if mapped and mapped not in self.net.node_ids + self.net.link_ids:
            message = f'"{column.name}" stands for "{id}", which is not a {kind} of the network.'
            raise grid.fault(column.named_at, message + suggestion(id, known))
        return ""

    def _in_its_units(self, kept: list[tuple[Column, str]]) -> list[tuple[Column, str]]:
        """A logger's other channels may carry its tag too: a flow, or its battery's volts."""

        def fits(column: Column, id: str) -> bool:
            dimension = quantities.dimension_of(self.net, self.quantity, id, column.unit)
            return unit_key(column.unit) in ("", *quantities.scales_of(self.net, dimension))

        served, units = {c.name for c, id in kept if fits(c, id)}, quantities.every_unit(self.net)
        return [
            (column, id)
            for column, id in kept
            if fits(column, id) or not (column.name in served or unit_key(column.unit) in units)
        ]

    def _values(self, grid: Grid, layout: Layout, column: Column, id: str, mark: str) -> np.ndarray:
        words, pairs = quantities.WORDS.get(self.quantity, {}), (column.lines, column.cells)
        said = np.array([words.get(cell.lower(), np.nan) for cell in column.cells])
        numbers = np.array(
            [
                np.nan
                if cell.lower() in words
                else reading(grid, line, cell, mark, column.name, words)
                for line, cell in zip(*pairs, strict=True)
            ]
        )
        if np.isnan(numbers).all():
            return said
        unit = column.unit or self.units.get(self.quantity, "")
        dimension = quantities.dimension_of(self.net, self.quantity, id, unit)
        numbers *= self._scale(grid, column, dimension, layout.asides)
        wrong, wanted = quantities.impossible(self.quantity, dimension, numbers)
        for at in np.flatnonzero(wrong)[:1]:
            message = f'"{column.name}" has "{column.cells[at]}", but takes {wanted}.'
            raise grid.fault(column.lines[at], message)
        if dimension == "status":
            numbers = np.select(
                [numbers > 0, numbers == 0], [quantities.OPEN, quantities.CLOSED], np.nan
            )
        return np.where(np.isnan(said), numbers + self._datum(grid, column, id, dimension), said)

    def _scale(self, grid: Grid, column: Column, dimension: str, asides: set[str]) -> float:
        """Frames are SI unless they say. A file must say, unless it can only mean metres."""
        units, scales = self.net.topology.units, quantities.scales_of(self.net, dimension)
        name, stated = column.name, self.units.get(self.quantity)
        if not (unit := column.unit or stated or self.units.get(dimension)):
            metres = units.metric and dimension != "flow"
            metres &= dimension != "pressure" or units.pressure == 1
            hinted = any(scales.get(unit_key(word), 1.0) != 1.0 for word in (*asides, grid.made_in))
            if dimension in quantities.PLAIN or ((grid.delimiter is None or metres) and not hinted):
                return 1.0
            example = grid.made_in or {"flow": "L/s", "pressure": "psi"}.get(dimension, "ft")
            raise grid.fault(
                column.named_at,
                f'"{name}" has no unit. Head its column like "{name} ({example})", or state '
                f'units={{"{self.quantity}": "{example}"}} or --unit {self.quantity}={example}.',
            )
        if (scale := scales.get(unit_key(unit))) is None:
            message = f'"{unit}" is not a unit of {dimension}. Choose among {", ".join(scales)}.'
            raise grid.fault(column.named_at, message)
        if stated and scales.get(unit_key(stated)) != scale:
            raise grid.fault(column.named_at, f'"{name}" is in {unit}, but {stated} was stated.')
        return scale

    def _datum(self, grid: Grid, column: Column, id: str, dimension: str) -> float:
        """What turns a logger's pressure into its node's, or into a source's head."""
        own = self.tags.elevation_of(column.text, column.name, id)
        if self.quantity == "pressure" and own is not None:
            return own - quantities.elevation_of(self.net, id)
        if self.quantity != "source_head" or unit_key(column.unit) in ("maod", "masl"):
            return 0.0
        if (own is None) == (dimension == "pressure"):
            raise grid.fault(
                column.named_at,
                f'"{column.name}" is a pressure, so it needs its logger\'s elevation. Give that in '
                "the file of --columns, or with elevations=."
                if own is None
                else f'"{column.name}" has an elevation, so it could be a pressure or a head. Give '
                'its unit as "mH2O" for a pressure, or leave out the elevation.',
            )
        return own or 0.0

    def _times(self, grid: Grid, layout: Layout, channels: list[Channel], mark: str) -> Times:
        cells, heading = [(line, layout.time_cell(line)) for line in layout.rows], layout.time[0]
        stated = [unit_key(heading.unit), *heading.words, unit_key(self.units.get("time", ""))]
        unit = next((SECONDS[word] for word in stated if word in SECONDS), None)
        unknown = self.units.get("time") or heading.unit
        if unit is None and unknown and kind_of_time(cells[0][1]) == "number":
            raise grid.fault(layout.header, f'"{unknown}" is not a unit of time: s, min, h or d.')
        mark = "," if grid.delimiter != "," and any("," in cell for _, cell in cells) else mark
        filled = np.zeros(len(cells), bool)
        for channel in channels:
            filled[channel.column.rows] |= ~np.isnan(channel.values)
        times = Times(grid, cells, layout.series(), filled)
        title = " ".join(layout.header.cell(heading.column) for heading in layout.time)
        return read_times(times, title, unit, mark, self.day_first)


def quoted(names: list[str]) -> list[str]:
    return [f'"{name}"' for name in names]
