"""[OPTIONS], the steps in [TIMES], [PATTERNS] and [CURVES], from the toolkit."""

from dataclasses import replace

from hydrojax.errors import clock
from hydrojax.inp.options import NO_DEFAULT_PATTERN
from hydrojax.inp.series import CURVE_TYPES
from hydrojax.interop.epyt.origin import Origin
from hydrojax.interop.epyt.toolkit import Count, Option, Toolkit
from hydrojax.interop.saved import Saved, line, pattern_lines

_HYDRAULIC_STEP, _PATTERN_STEP, _REPORT_STEP, _RULE_STEP = 1, 3, 5, 7


def restate_options(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    driven, minimum, required, exponent = toolkit.get("demandmodel")
    units = toolkit.units
    usual = units.pressure_name == ("METERS" if units.metric else "PSI")
    if usual and not (origin.net and origin.net.topology.units.pressure_name):
        units = replace(units, pressure_name=None)
    default_pattern = toolkit.patterns[int(toolkit.option(Option.DEFAULT_PATTERN))]
    options = {
        "PRESSURE": units.pressure_name,
        # Left unsaid, it would be any pattern that is named "1".
        "PATTERN": default_pattern or NO_DEFAULT_PATTERN,
        "DEMAND MULTIPLIER": toolkit.option(Option.DEMAND_MULTIPLIER),
        "EMITTER EXPONENT": toolkit.option(Option.EMITTER_EXPONENT),
        "VISCOSITY": toolkit.option(Option.VISCOSITY),
        "SPECIFIC GRAVITY": toolkit.option(Option.SPECIFIC_GRAVITY),
        "DEMAND MODEL": "PDA" if driven else "DDA",
        "MINIMUM PRESSURE": minimum,
        "REQUIRED PRESSURE": required,
        "PRESSURE EXPONENT": exponent,
    }
    saved.set("OPTIONS", options)


def restate_steps(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    """EPANET shortens two steps to suit the others, but a run may be given other steps."""
    if origin.net is None:
        return
    times = origin.net.topology.times
    hydraulic = min(times.hydraulic_step, times.pattern_step, times.report_step)
    rule = min(times.rule_step or hydraulic // 10, hydraulic)
    codes = _HYDRAULIC_STEP, _RULE_STEP, _PATTERN_STEP, _REPORT_STEP
    held = [toolkit.get("timeparam", code) for code in codes]
    if held == [hydraulic, rule, times.pattern_step, times.report_step]:
        rule_step = clock(times.rule_step) if times.rule_step else None
        steps = {"HYDRAULIC TIMESTEP": clock(times.hydraulic_step), "RULE TIMESTEP": rule_step}
        saved.set("TIMES", steps)


def restate_series(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    patterns, curves = [], []
    for i in toolkit.each(Count.PATTERNS):
        periods = range(1, toolkit.get("patternlen", i) + 1)
        multipliers = [toolkit.get("patternvalue", i, period) for period in periods]
        patterns += pattern_lines(toolkit.patterns[i], multipliers)
    for i in toolkit.each(Count.CURVES):
        for point in range(1, toolkit.get("curvelen", i) + 1):
            kind = CURVE_TYPES[toolkit.get("curvetype", i)] if point == 1 else None
            curves.append(line(toolkit.curves[i], *toolkit.get("curvevalue", i, point), kind))
    saved.restate("PATTERNS", patterns)
    saved.restate("CURVES", curves)
