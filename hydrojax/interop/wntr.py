"""Networks from WNTR. Its writer rounds or leaves out some things, which come from the model."""

import copy
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from hydrojax.inp.options import NO_DEFAULT_PATTERN
from hydrojax.inp.writer import spell_time
from hydrojax.interop.saved import Saved, line, pattern_lines
from hydrojax.interop.wntr_controls import check_controls, clock_times, is_rule, is_timed
from hydrojax.network.network import Network
from hydrojax.network.units import DAY

# Takes an SI value and the name of its quantity to the file's units, by WNTR's own factors.
_Convert = Callable[[float, str | None], float]
_CURVE_AXES = {
    "VOLUME": ("Length", "Volume"),
    "HEAD": ("Flow", "HydraulicHead"),
    "HEADLOSS": ("Flow", "HydraulicHead"),
    "EFFICIENCY": ("Flow", None),
}
_JOULES_PER_KWH = 3.6e6


def from_wntr(model: Any) -> Network:
    """The network in a `wntr.network.WaterNetworkModel`, with any changes made to it.

    Raises:
        ValueError: for a leak or a control that only WNTR's own simulator can run.
    """
    # WNTR is optional, and slow to import.
    from wntr.epanet.util import FlowUnits, HydParam, from_si
    from wntr.network import WaterNetworkModel, write_inpfile

    if not isinstance(model, WaterNetworkModel):
        raise TypeError(f"from_wntr needs a WaterNetworkModel, not {type(model).__name__}.")
    leaky = [name for name, node in model.nodes() if getattr(node, "_leak", False)]
    if leaky:
        raise ValueError(
            f'Node "{leaky[0]}" has a leak from add_leak, which WNTR cannot hand over. '
            "Model it as an emitter."
        )
    check_controls(model)
    # Writing attaches a writer to the model, so let it have a copy.
    saved = Saved("WNTR model", lambda path: write_inpfile(copy.copy(model), path))
    units = FlowUnits[next(r for r in saved.rows("OPTIONS") if r.startswith("UNITS")).split()[1]]

    def convert(value: float, quantity: str | None) -> float:
        converted: Any = from_si(units, value, HydParam[quantity]) if quantity else value
        return float(converted)

    _restate_options(saved, model, convert)
    saved.restate("PATTERNS", _patterns(model))
    saved.restate("CURVES", _curves(model, convert))
    saved.replace("DEMANDS", [*saved.rows("DEMANDS"), *_lone_categories(model, convert)])
    saved.replace("STATUS", [*saved.rows("STATUS"), *_speeds(model)])
    saved.replace("ENERGY", _energy(saved, model))
    saved.replace("CONTROLS", _controls(saved, model))
    saved.replace("RULES", _rules(saved, model))
    return saved.read()


def _restate_options(saved: Saved, model: Any, convert: _Convert) -> None:
    given = model.options.hydraulic
    # Left unsaid, it would be any pattern that is named "1".
    options: dict[str, str | float | None] = {"PATTERN": given.pattern or NO_DEFAULT_PATTERN}
    if given.demand_model in ("PDA", "PDD"):
        options["MINIMUM PRESSURE"] = convert(given.minimum_pressure, "Pressure")
        # WNTR raises it to EPANET's least, with a warning.
        options["REQUIRED PRESSURE"] = max(convert(given.required_pressure, "Pressure"), 0.1)
    saved.set("OPTIONS", options)


def _patterns(model: Any) -> Iterator[str]:
    time = model.options.time
    for name, pattern in model.patterns():
        multipliers = [float(value) for value in pattern.multipliers] or [1.0]
        if not pattern.wrap and len(multipliers) > 1:  # it is 0 after its end, where EPANET repeats
            periods = math.floor((time.duration + time.pattern_start) / time.pattern_timestep) + 1
            multipliers += [0.0] * (periods - len(multipliers))
        yield from pattern_lines(name, multipliers)


def _curves(model: Any, convert: _Convert) -> Iterator[str]:
    for name, curve in model.curves():
        axes = _CURVE_AXES.get(curve.curve_type, (None, None))
        yield from (line(name, *map(convert, point, axes)) for point in curve.points)


def _lone_categories(model: Any, convert: _Convert) -> Iterator[str]:
    """WNTR writes a category's name only where a junction has several."""
    for name, junction in model.junctions():
        if len(demands := junction.demand_timeseries_list) == 1 and demands[0].category:
            base, pattern = convert(demands[0].base_value, "Demand"), demands[0].pattern_name
            known = pattern if pattern in model.pattern_name_list else None
            yield line(name, base, known, comment=demands[0].category)


def _speeds(model: Any) -> Iterator[str]:
    """A pump's initial setting overrides its base speed. WNTR leaves out one that is 1."""
    for name, pump in model.pumps():
        if pump.initial_setting == 1 and pump.initial_status.name != "Closed":
            yield line(name, 1)


def _energy(saved: Saved, model: Any) -> Iterator[str]:
    yield from (row for row in saved.rows("ENERGY") if row.split()[-2] != "PRICE")
    prices = {("GLOBAL",): model.options.energy.global_price}
    prices |= {("PUMP", name): pump.energy_price for name, pump in model.pumps()}
    for owner, price in prices.items():
        if price is not None:
            yield line(*owner, "PRICE", price * _JOULES_PER_KWH)


def _controls(saved: Saved, model: Any) -> Iterator[str]:
    """WNTR writes times as hours to six digits, which is often a second early."""
    controls = [control for _, control in model.controls() if not is_rule(control)]
    for control, row in zip(controls, saved.rows("CONTROLS"), strict=True):
        if is_timed(control.condition):
            row = re.sub(r"\S+\s*$", spell_time(round(control.condition._threshold)), row)
        yield row


def _rules(saved: Saved, model: Any) -> Iterator[str]:
    """WNTR writes 24:00 as noon. But it also holds a file's 12:00 PM as 24:00, so look there."""
    read = getattr(model._inpfile, "sections", {}).get("[RULES]", [])
    has_noon = any(re.search(r"(?i)\b12(:0+)+\s+PM", text) for _, text in read)
    rules = [control for _, control in model.controls() if is_rule(control)]
    times = (time for rule in rules for time in clock_times(rule.condition))
    for row in saved.rows("RULES"):
        if row.split()[1:3] == ["SYSTEM", "CLOCKTIME"] and next(times) == DAY and not has_noon:
            row = line(*row.split()[:4], "24:00")
        yield row.replace(" base_speed = ", " SETTING = ")
