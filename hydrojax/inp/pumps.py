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
    end = len(row.tokens) - (len(row.tokens) + 1) % 2  # a last word with no value is left over
    draft.document.skip(row, end)
    places: dict[str, int] = {}
    for at in range(4, end, 2):
        keyword = row.choice(at - 1, f"a keyword of {name}", _KEYWORDS)
        if keyword in places:
            draft.document.skip(row, places[keyword] - 1, places[keyword] + 1)
        places[keyword] = at
    if "HEAD" in places and "POWER" in places:
        at = places.pop("POWER")
        draft.document.warn(row, f"{name} has a curve, so its POWER {row.tokens[at]} is skipped.")
    if "SPEE" not in places and end >= 3:
        row.insert(end, "SPEED")
        row.insert(end + 1, "1")
        places["SPEE"] = end + 1
    curve: _Curve = []
    for keyword, at in places.items():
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
    unused = f" Its largest flow, {row.tokens[8]}, is skipped." if given > 5 else ""
    message = f"EPANET 1 syntax: {name} has its curve or power on its own line.{unused}"
    draft.document.warn(row, message)
    draft.document.skip(row, 9)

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
    prices: dict[int | None, Number] = {}
    patterns: dict[int | None, int] = {None: NO_PATTERN}
    curves: dict[int | None, Points] = {}

    def read(row: Row) -> None:
        scope = row.choice(0, "the energy option", {"GLOB": 1, "PUMP": 2, "DEMAN": 0})
        if not scope:
            return
        if len(row.tokens) < scope + 2:
            draft.document.warn(row, f"{' '.join(row.tokens)} has no value, so it is skipped.")
            return
        pump, name, at = None, "the global energy option", len(row.tokens) - 1
        if scope == 2:
            pump = draft.link(row, 1, "energy data are given for") - first
            name = f'pump "{row.tokens[1]}"'
            if not 0 <= pump < len(ids):
                raise Fault(f'energy data are given for "{row.tokens[1]}", which is not a pump.')
        keys = {word: word for word in ("PRICE", "PATT", "EFFI")}
        # EPANET takes the last two words, whatever comes before them.
        key = row.choice(at - 1, f"the energy keyword of {name}", keys)
        draft.document.skip(row, scope, at - 1)
        if key == "PRICE":
            prices[pump] = row.number(at, f"the price of {name}", sign="non-negative")
        elif key == "PATT":
            patterns[pump] = draft.pattern(row, at, name, NO_PATTERN)
        elif pump is None:
            draft.numbers["efficiency"] = row.number(at, "the global efficiency", 0.01, "positive")
        else:
            curves[pump] = draft.points(row, at, name, draft.units.flow, 0.01)

    draft.document.each("ENERGY", read)
    # A pump with a price of 0, or with no pattern, has the global one.
    draft.global_price = prices.get(None, Number(0.0))
    draft.numbers["pump_price"] = []
    for pump, name in enumerate(ids):
        price = prices.get(pump) or Row.implied("ENERGY", "PUMP", name, "PRICE", "0").number(3, "")
        value = price.value or draft.global_price.value
        draft.numbers["pump_price"].append(price._replace(value=value))
    pumps = range(len(ids))
    own = indices([patterns.get(pump, NO_PATTERN) for pump in pumps])
    draft.fields["price_pattern"] = np.where(own == NO_PATTERN, patterns[None], own)
    draft.fields["efficiency_curves"] = pad_curves([curves.get(p, []) for p in pumps])
