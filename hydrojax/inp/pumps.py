"""[PUMPS] and [ENERGY]."""

import math
from itertools import pairwise

import numpy as np

from hydrojax.inp.draft import Draft, Points, indices, pad_curves
from hydrojax.inp.row import Fault, Number, Row
from hydrojax.network.topology import NO_PATTERN, PumpKind

_Curve = list[tuple[Number, Number]]
_KEYWORDS = {word: word for word in ("HEAD", "POWER", "SPEE", "PATT")}


def read_pumps(draft: Draft, rows: list[Row]) -> None:
    numbers, count = draft.numbers, len(rows)
    numbers["pump_speed"] = [Number(1.0)] * count
    numbers["pump_power"] = [Number(0.0)] * count
    numbers["pump_inertance_factor"] = [Number(1.0)] * count
    draft.fields["pump_pattern"] = np.full(count, NO_PATTERN, dtype=np.int32)
    kinds, curves = [], []
    for pump, row in enumerate(rows):
        with draft.document.checking(row):
            read = _read_old_pump if row.is_number(3) else _read_pump
            curve = read(draft, row, pump)
            kinds.append(_kind(row, curve, numbers["pump_power"][pump].value))
            curves.append(curve)
    draft.fields["pump_kind"] = indices(kinds)
    draft.fields["pump_points"] = indices([len(curve) for curve in curves])
    numbers["pump_curve_flow"] = [[flow for flow, _ in curve] for curve in curves]
    numbers["pump_curve_head"] = [[head for _, head in curve] for curve in curves]
    _read_energy(draft)


def _read_pump(draft: Draft, row: Row, pump: int) -> _Curve:
    name, units = f'pump "{row.tokens[0]}"', draft.units
    if len(row.tokens) % 2 and not any(t.upper().startswith("SPEE") for t in row.tokens[3::2]):
        row.fill(len(row.tokens), "SPEED")
        row.fill(len(row.tokens), "1")
    curve: _Curve = []
    for at in range(4, len(row.tokens) + 1, 2):
        keyword = row.choice(at - 1, f"a keyword of {name}", _KEYWORDS)
        if keyword == "HEAD":
            curve = draft.curve(row, at, name, units.flow, units.length)
        elif keyword == "POWER":
            power = row.number(at, f"the power of {name}", units.power, "positive")
            draft.numbers["pump_power"][pump] = power
        elif keyword == "SPEE":
            speed = row.number(at, f"the speed of {name}", sign="non-negative")
            draft.numbers["pump_speed"][pump] = speed
        else:
            draft.fields["pump_pattern"][pump] = draft.pattern(row, at, name, NO_PATTERN)
    return curve


def _read_old_pump(draft: Draft, row: Row, pump: int) -> _Curve:
    """EPANET 1 put a power, one point, or the shutoff head and two points on the pump's row."""
    name, units, given = f'pump "{row.tokens[0]}"', draft.units, len(row.tokens) - 3
    draft.document.warn(row, f"EPANET 1 syntax: {name} has its curve or power on its own line.")

    def head(index: int) -> Number:
        return row.number(index, f"a head of {name}", units.length)

    def point(index: int) -> tuple[Number, Number]:
        return row.number(index + 1, f"a flow of {name}", units.flow), head(index)

    if given == 1:
        power = row.number(3, f"the power of {name}", units.power, "positive")
        draft.numbers["pump_power"][pump] = power
        return []
    return [point(3)] if given == 2 else [(Number(0.0), head(3)), point(4), point(6)]


def _kind(row: Row, curve: _Curve, power: float) -> PumpKind:
    name = f'pump "{row.tokens[0]}"'
    flows, heads = [flow.value for flow, _ in curve], [head.value for _, head in curve]
    if not curve:
        if not power:
            raise Fault(f"{name} needs a HEAD curve or a POWER.")
        return PumpKind.CONSTANT_POWER
    falling = all(b < a for a, b in pairwise(heads)) and all(a < b for a, b in pairwise(flows))
    if not falling or heads[0] <= 0 or flows[-1] <= 0:
        raise Fault(f"the curve of {name} must start at a positive head and fall as flow rises.")
    if len(curve) == 1:
        return PumpKind.ONE_POINT
    if len(curve) > 3 or len(curve) == 2 or flows[0] != 0:
        return PumpKind.MULTI_POINT
    if math.log((heads[0] - heads[2]) / (heads[0] - heads[1])) > 20 * math.log(flows[2] / flows[1]):
        raise Fault(f"the curve of {name} falls too suddenly: its exponent would exceed 20.")
    return PumpKind.THREE_POINT


def _read_energy(draft: Draft) -> None:
    ids, first = draft.fields["pump_ids"], draft.count("pipe")
    implied = Row.implied("ENERGY", "GLOBAL", "EFFICIENCY", "75")
    draft.numbers["efficiency"] = implied.number(2, "", 0.01)
    # Keyed by pump; None holds the global value.
    prices: dict[int | None, Number] = {None: Number(0.0)}
    patterns: dict[int | None, int] = {None: NO_PATTERN}
    curves: dict[int | None, Points] = {}

    def read(row: Row) -> None:
        scope = row.choice(0, "the energy option", {"GLOB": 1, "PUMP": 2, "DEMAN": 0})
        if not scope or len(row.tokens) < scope + 2:
            return
        pump, name, at = None, "the global energy option", len(row.tokens) - 1
        if scope == 2:
            pump = draft.link(row, 1, "energy data are given for") - first
            name = f'pump "{row.tokens[1]}"'
            if not 0 <= pump < len(ids):
                raise Fault(f'energy data are given for "{row.tokens[1]}", which is not a pump.')
        keys = {word: word for word in ("PRICE", "PATT", "EFFI")}
        key = row.choice(scope, f"the energy keyword of {name}", keys)
        if key == "PRICE":
            price = row.number(at, f"the price of {name}", sign="non-negative")
            if pump is None or price.value:
                prices[pump] = price
        elif key == "PATT":
            patterns[pump] = draft.pattern(row, at, name, NO_PATTERN)
        elif pump is None:
            draft.numbers["efficiency"] = row.number(at, "the global efficiency", 0.01, "positive")
        else:
            curves[pump] = draft.points(row, at, name, draft.units.flow, 0.01)

    draft.document.each("ENERGY", read)
    default = repr(prices[None].value)
    draft.numbers["pump_price"] = [
        prices.get(pump) or Row.implied("ENERGY", "PUMP", name, "PRICE", default).number(3, "")
        for pump, name in enumerate(ids)
    ]
    pumps = range(len(ids))
    draft.fields["price_pattern"] = indices([patterns.get(p, patterns[None]) for p in pumps])
    draft.fields["efficiency_curves"] = pad_curves([curves.get(p, []) for p in pumps])
