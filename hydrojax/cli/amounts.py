"""Numbers that the user types. They are in SI, unless a unit follows: `20psi`, `12in`."""

from __future__ import annotations

import math
import re

from hydrojax.cli.console import UsageError, err
from hydrojax.network.units import HORSEPOWER, INCH, SECONDS, Unit, Units


def amount(option: str, text: str, quantity: str, units: Units, system: str) -> float:
    """A "pressure", a "flow" or the like."""
    return measure(
        option, text, units.of(quantity, "si"), units.of(quantity), units, system, quantity
    )


def measure(
    option: str, text: str, si: Unit, own: Unit, units: Units, system: str, quantity: str = ""
) -> float:
    """The value in SI, of something that the file has in its `own` unit."""
    from hydrojax.tables.limits import SPEEDS
    from hydrojax.tables.numbers import unit_key, unit_scales

    match = re.fullmatch(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,].*)?", text)
    if not match or not math.isfinite(number := float(match[1])):
        raise UsageError(f'{option}: "{text}" is not a number.')
    if not (spelled := (match[2] or "").strip()):
        if system == "file" and own.factor != 1 and number:
            err.print(
                f"Note: {option} is taken as {number:g} {si.name}".rstrip()
                + f". For the file's unit, write {number:g}{own.name}.",
                style="yellow",
            )
        return number
    families = {
        "m": unit_scales(quantity if quantity == "pressure" else "head", units) | {"in": INCH},
        "m3/s": unit_scales("flow", units),
        "m/s": SPEEDS,
        "s": SECONDS,
        "W": {"kw": 1e3, "hp": HORSEPOWER},
    }
    known = families.get(si.name, {}) | {unit_key(u.name): u.factor for u in (si, own) if u.name}
    if unit_key(spelled) not in known:
        choice = f"Choose among {', '.join(known)}." if known else "Give a plain number."
        raise UsageError(f'{option}: "{spelled}" is not a unit for this. {choice}')
    return number * known[unit_key(spelled)]
