"""What has been read so far: the section readers fill this in, and look each other's ids up."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hydrojax.inp.document import Document
from hydrojax.inp.row import Fault, Number, Numbers, Row
from hydrojax.network.topology import Curves, Options
from hydrojax.network.units import Units

Points = list[tuple[float, float]]
_MANY = ("length", "diameter", "roughness", "minor_loss", "elevation", "base_demand")


class Draft:
    """`numbers` becomes the `Params` and `fields` the `Topology`, each under its own names."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.numbers: dict[str, Any] = defaultdict(list, {key: Numbers() for key in _MANY})
        self.fields: dict[str, Any] = {}
        self.units = Units()
        self.options = Options()
        self.default_pattern = "1"
        self.nodes: dict[str, int] = {}
        self.links: dict[str, int] = {}
        self.patterns: dict[str, int] = {}
        self.node_rows: list[Row] = []
        self.link_rows: list[Row] = []
        self.curves: dict[str, list[Row]] = defaultdict(list)
        # The curves that go into the topology, and so must not change with a pump's.
        self.fixed_curves: set[str] = set()
        self.global_price = Number(0.0)
        # The first row of each control and rule that is in force, and those rules' actions.
        self.enabled: dict[str, list[Row]] = {"CONTROLS": [], "RULES": [], "actions": []}
        # The levels, pressures, flows and settings in all controls and rules.
        self.measures: list[Number] = []
        # The row and column at which the file gives each field of `Options` and `Times`.
        self.stated: dict[str, tuple[Row, int]] = {}

    def declare(self, kind: str, rows: Sequence[Row]) -> list[Row]:
        """Number the nodes or links of one kind, and return the rows that are not duplicates."""
        is_node = kind in ("junction", "reservoir", "tank")
        ids, declared = (self.nodes, self.node_rows) if is_node else (self.links, self.link_rows)
        first = len(declared)
        for row in rows:
            name = row.tokens[0]
            if name in ids:
                early, late = sorted((declared[ids[name]].line, row.line))
                noun = "node" if is_node else "link"
                self.document.faults.append(
                    (late, f'duplicate id: {noun} "{name}" is already defined on line {early}.')
                )
            else:
                ids[name] = len(declared)
                declared.append(row)
        self.fields[f"{kind}_ids"] = tuple(row.tokens[0] for row in declared[first:])
        return declared[first:]

    def count(self, kind: str) -> int:
        return len(self.fields[f"{kind}_ids"])

    def node(self, row: Row, index: int, context: str) -> int:
        return self.nodes[self._known(row, index, context, "node", self.nodes)]

    def link(self, row: Row, index: int, context: str) -> int:
        return self.links[self._known(row, index, context, "link", self.links)]

    def pattern(self, row: Row, index: int, owner: str, default: int) -> int:
        if not row.word(index):
            return default
        return self.patterns[self._known(row, index, f"{owner} uses", "pattern", self.patterns)]

    def curve(
        self, row: Row, index: int, owner: str, x_scale: float, y_scale: float
    ) -> list[tuple[Number, Number]]:
        name = self._known(row, index, f"{owner} uses", "curve", self.curves)
        if not self.curves[name]:
            raise Fault(f'{owner} uses curve "{name}", which has no valid point.')
        return [(r.number(1, "x", x_scale), r.number(2, "y", y_scale)) for r in self.curves[name]]

    def points(self, row: Row, index: int, owner: str, x_scale: float, y_scale: float) -> Points:
        curve = self.curve(row, index, owner, x_scale, y_scale)
        self.fixed_curves.add(row.tokens[index])
        return [(x.value, y.value) for x, y in curve]

    def _known(self, row: Row, index: int, context: str, kind: str, ids: dict[str, Any]) -> str:
        if index >= len(row.tokens):
            raise Fault(f"{context} no {kind}: the line ends too soon.")
        name = row.tokens[index]
        if name not in ids:
            raise self.document.unknown(f'{context} "{name}", which is not a {kind}.', name, ids)
        return name


def indices(values: Sequence[int]) -> np.ndarray:
    return np.array(values, dtype=np.int32)


def pad_curves(curves: Sequence[Points]) -> Curves:
    """Stack curves. Each is continued with rising points, which keeps unused segments finite."""
    width = max([2, *map(len, curves)])
    table = np.zeros((len(curves), width, 2))
    for row, curve in zip(table, curves, strict=True):
        row[:] = np.arange(width)[:, None] + (np.array(curve[-1]) if curve else 0.0)
        if curve:
            row[: len(curve)] = curve
    return Curves(table[..., 0], table[..., 1], indices([len(curve) for curve in curves]))
