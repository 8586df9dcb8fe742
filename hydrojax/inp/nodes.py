"""[JUNCTIONS], [RESERVOIRS], [TANKS] and [COORDINATES]."""

import math
from itertools import pairwise

import numpy as np

from hydrojax.inp.draft import Draft, Points, indices, pad_curves
from hydrojax.inp.row import Fault, Number, Row
from hydrojax.network.topology import NO_PATTERN


def read_nodes(draft: Draft) -> None:
    document = draft.document
    stores = sorted(document.rows["RESERVOIRS"] + document.rows["TANKS"], key=lambda row: row.line)

    for row in draft.declare("junction", document.rows["JUNCTIONS"]):
        with document.checking(row):
            row.fill(1, "0")
            what = f'the elevation of junction "{row.tokens[0]}"'
            draft.numbers["elevation"].append(row.number(1, what, draft.units.length))

    patterns = []
    for row in draft.declare("reservoir", [row for row in stores if _has_fixed_head(row)]):
        with document.checking(row):
            patterns.append(_read_reservoir(draft, row))
    draft.fields["reservoir_pattern"] = indices(patterns)

    curves, overflows = [], []
    for row in draft.declare("tank", [row for row in stores if not _has_fixed_head(row)]):
        with document.checking(row):
            curves.append(_read_tank(draft, row))
            what, answers = f'the overflow of tank "{row.tokens[0]}"', {"YES": True, "NO": False}
            overflows.append(bool(row.word(8)) and row.choice(8, what, answers))
            document.skip(row, 9)
    draft.fields["tank_curves"] = pad_curves(curves)
    draft.fields["tank_overflows"] = np.array(overflows, dtype=bool)
    _read_coordinates(draft)


def _has_fixed_head(row: Row) -> bool:
    """In EPANET a short row, or a tank without a diameter, is a reservoir in either section."""
    try:
        return len(row.tokens) <= 3 or row.number(5, "").value == 0
    except Fault:
        return False


def _read_reservoir(draft: Draft, row: Row) -> int:
    name, length = f'reservoir "{row.tokens[0]}"', draft.units.length
    head = row.number(1, f"the head of {name}", length)
    if len(row.tokens) <= 3:
        draft.numbers["reservoir_head"].append(head)
        return draft.pattern(row, 2, name, NO_PATTERN)
    level = row.number(2, f"the level of {name}", length)
    raised = head._replace(value=head.value + level.value, offset=level.value)
    draft.numbers["reservoir_head"].append(raised)
    draft.document.warn(row, f'tank "{row.tokens[0]}" has no diameter, so it is a reservoir.')
    return NO_PATTERN


def _read_tank(draft: Draft, row: Row) -> Points:
    name, length = f'tank "{row.tokens[0]}"', draft.units.length
    elevation = row.number(1, f"the elevation of {name}", length)
    initial, least, most, diameter = (
        row.number(i, f"the {what} of {name}", length, "non-negative")
        for i, what in enumerate(("initial level", "minimum level", "maximum level", "diameter"), 2)
    )
    if len(row.tokens) > 6:
        row.number(6, f"the minimum volume of {name}", sign="non-negative")
    if not least.value <= initial.value <= most.value:
        raise Fault(
            f"the initial level of {name} is {row.tokens[2]}, but must lie between its "
            f"minimum, {row.tokens[3]}, and its maximum, {row.tokens[4]}."
        )
    curve: Points = []
    area = diameter._replace(value=math.pi * diameter.value**2 / 4)
    if row.word(7)[:1] not in ("", "*"):
        curve = draft.points(row, 7, name, length, length**3)
        (bottom, empty), (top, full) = curve[0], curve[-1]
        if full <= empty or any(b[1] < a[1] for a, b in pairwise(curve)):
            raise Fault(f"the volume curve of {name} must rise from first to last, and never fall.")
        if least.value < bottom - 1e-6 or most.value > top + 1e-6:
            raise Fault(f"the volume curve of {name} does not cover its range of levels.")
        area = Number((full - empty) / (top - bottom))
    for key, number in (
        ("elevation", elevation),
        ("initial_level", initial),
        ("min_level", least),
        ("max_level", most),
        ("area", area),
        ("demand", Number(0.0)),
    ):
        draft.numbers[f"tank_{key}"].append(number)
    return curve


def _read_coordinates(draft: Draft) -> None:
    """Coordinates only draw the map, so as in EPANET a bad row does not stop the file."""
    coordinates = np.full((len(draft.nodes), 2), np.nan)
    skipped = []
    for row in draft.document.rows["COORDINATES"]:
        name = row.tokens[0]
        try:
            if name not in draft.nodes:
                raise Fault(f'coordinates are given for "{name}", which is not a node.')
            place = [row.number(i, f'a coordinate of "{name}"').value for i in (1, 2)]
            coordinates[draft.nodes[name]] = place
            draft.document.skip(row, 3)
        except Fault as fault:
            skipped.append((row, fault))
    if skipped:
        row, fault = skipped[0]
        draft.document.warn(row, f"{fault} Coordinates skipped: {len(skipped)}.")
    draft.fields["coordinates"] = coordinates
