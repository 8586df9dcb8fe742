"""Cutting a pipe in two. The first part keeps its id, and with it its status and its controls."""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from hydrojax.inp.links import in_range
from hydrojax.inp.patch import Patch
from hydrojax.inp.removal import is_range, report_lists
from hydrojax.inp.row import Fault, Row

_END, _LENGTH, _MINOR_LOSS = 2, 3, 6


def split(
    patch: Patch, row: Row, junction: str, pipe: str, fraction: float, reaction_ranges: list[Row]
) -> None:
    """`pipe` is the second part. It starts at `junction`, whose own row is left to the caller."""
    name, start, end, _, diameter, roughness = row.tokens[:6]
    _share_map(patch, row, junction, pipe, fraction)
    length, loss = (row.number(column, "").value for column in (_LENGTH, _MINOR_LOSS))
    patch.set(row, _END, junction)
    patch.set(row, _LENGTH, fraction * length)
    if loss:
        patch.set(row, _MINOR_LOSS, fraction * loss)
    sizes = (1 - fraction) * length, diameter, roughness, (1 - fraction) * loss
    patch.add("PIPES", pipe, junction, end, *sizes, "OPEN")

    # Leakage and reactions go by length, so the same coefficients serve both parts.
    for leak in patch.naming(name, "LEAKAGE")[-1:]:
        patch.add("LEAKAGE", pipe, *leak.tokens[1:3])
    ranges = [r for r in reaction_ranges if in_range(name, *r.tokens[1:3])]
    own = [r for r in patch.naming(name, "REACTIONS", column=1) if len(r.tokens) == 3]
    for reaction in sorted(ranges + own, key=lambda r: r.line or np.inf):
        if reaction.word(0).startswith(("BULK", "WALL")):
            patch.add("REACTIONS", reaction.tokens[0], pipe, reaction.tokens[-1])
    for tag in patch.naming(name, "TAGS", column=1):
        if tag.word(0).startswith("LINK"):
            patch.add("TAGS", tag.tokens[0], pipe, *tag.tokens[2:])
    if any(name in listed.tokens[1:] for listed in report_lists(patch, "link")):
        patch.add("REPORT", "LINKS", pipe)
    first, last = (_quality(patch, node) for node in (start, end))
    if first or last:
        patch.add("QUALITY", junction, first + fraction * (last - first))


def _share_map(patch: Patch, row: Row, junction: str, pipe: str, fraction: float) -> None:
    """The junction lies that far along the drawn line, and each part has its own vertices."""
    name, start, end = row.tokens[:3]
    bends = _points(patch.naming(name, "VERTICES"))
    first, last = ([*_points(patch.naming(n, "COORDINATES")).values()][-1:] for n in (start, end))
    if first and last:
        line = np.array([*first, *bends.values(), *last])
        along = np.append(0.0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
        cut = fraction * along[-1]
        patch.add("COORDINATES", junction, *(np.interp(cut, along, axis) for axis in line.T))
        kept = int((along[1:-1] <= cut).sum())
    else:
        kept = round(fraction * len(bends))
    for bend in list(bends)[kept:]:
        patch.set(bend, 0, pipe)


def _points(rows: list[Row]) -> dict[Row, Float[np.ndarray, "2"]]:
    """As in EPANET, a bad row of the map is passed over."""
    points = {}
    for row in rows:
        with suppress(Fault):
            points[row] = np.array([row.number(column, "").value for column in (1, 2)])
    return points


def _quality(patch: Patch, node: str) -> float:
    for row in reversed(patch.naming(node, "QUALITY")):
        with suppress(Fault):
            if not is_range(row):
                return row.number(1, "").value
    return 0.0
