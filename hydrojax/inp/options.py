"""[OPTIONS] and [TIMES]."""

from dataclasses import replace

from hydrojax.inp.draft import Draft
from hydrojax.inp.row import Fault, Row
from hydrojax.network.topology import Headloss, Times
from hydrojax.network.units import DAY, FLOW_UNITS, FOOT, HOUR, PRESSURE_UNITS

_WATER_VISCOSITY = 1.1e-5 * FOOT**2
_HEADLOSS = {
    "H-W": Headloss.HAZEN_WILLIAMS,
    "D-W": Headloss.DARCY_WEISBACH,
    "C-M": Headloss.CHEZY_MANNING,
}
# These tune EPANET's own iteration, or concern water quality or its files.
_WITHOUT_EFFECT = (
    *("TRIAL", "ACCU", "UNBA", "CHECKFREQ", "MAXCHECK", "DAMPLIMIT", "HEADERROR", "FLOWCHANGE"),
    *("HTOL", "QTOL", "RQTOL", "QUAL", "DIFF", "TOLER", "SEGM", "MAP", "VERI", "HYDR"),
)
_TWO_WORDS = ("SPEC", "EMIT", "DEMAN", "MINI", "REQ", "BACK")


def read_options(draft: Draft) -> None:
    # Numbers wait until the units are known. Each maps to its row and the index of its value.
    later = {
        "VISC": (Row.implied("OPTIONS", "VISCOSITY", "1"), 1),
        "DEMAN": (Row.implied("OPTIONS", "DEMAND", "MULTIPLIER", "1"), 2),
        "MINI": (Row.implied("OPTIONS", "MINIMUM", "PRESSURE", "0"), 2),
    }
    draft.document.each("OPTIONS", lambda row: _read_option(draft, row, later))
    numbers, units = draft.numbers, draft.units

    row, index = later["VISC"]
    with draft.document.checking(row):
        # As in EPANET, a small value is the viscosity itself and any other is relative to water.
        relative = row.number(index, "the viscosity", sign="positive").value > 1e-3
        scale = _WATER_VISCOSITY if relative else units.length**2
        numbers["viscosity"] = row.number(index, "the viscosity", scale)
    row, index = later["DEMAN"]
    with draft.document.checking(row):
        numbers["demand_multiplier"] = row.number(index, "the demand multiplier", sign="positive")
    row, index = later["MINI"]
    with draft.document.checking(row):
        least = row.number(index, "the minimum pressure", units.pressure, "non-negative")
        default = str(least.value / units.pressure + 0.1)
        row, index = later.get("REQ", (Row.implied("OPTIONS", "REQUIRED", "PRESSURE", default), 2))
        with draft.document.checking(row):
            required = row.number(index, "the required pressure", units.pressure, "non-negative")
            if draft.options.pressure_driven and required.value <= least.value:
                raise Fault("the required pressure must be above the minimum pressure.")
            numbers["minimum_pressure"], numbers["required_pressure"] = least, required


def _read_option(draft: Draft, row: Row, later: dict[str, tuple[Row, int]]) -> None:
    key, second = row.word(0), row.word(1)
    two_words = key.startswith(_TWO_WORDS) or (key.startswith("PRES") and second.startswith("EXP"))
    at = 2 if two_words and not row.is_number(1) else 1
    what = f"option {' '.join(row.tokens[:at])}"
    if key.startswith(_WITHOUT_EFFECT) or at >= len(row.tokens):
        return

    def positive() -> float:
        return row.number(at, what, sign="positive").value

    if key.startswith("UNIT"):
        name = row.choice(1, what, {name: name for name in FLOW_UNITS} | {"SI": "LPS"})
        draft.units = replace(draft.units, flow_name=name)
    elif key.startswith("PRES") and at == 1:
        name = row.choice(1, what, {name: name for name in PRESSURE_UNITS})
        draft.units = replace(draft.units, pressure_name=name)
    elif key.startswith("PRES"):
        draft.options = replace(draft.options, pressure_exponent=_exponent(positive(), what))
    elif key.startswith("SPEC"):
        draft.units = replace(draft.units, specific_gravity=positive())
    elif key.startswith("HEADL"):
        draft.options = replace(draft.options, headloss=row.choice(1, what, _HEADLOSS))
    elif key.startswith("PATT"):
        draft.default_pattern = row.tokens[1]
    elif key.startswith("DEMAN") and second.startswith("MODEL"):
        driven = row.choice(2, what, {"DDA": False, "PDA": True})
        draft.options = replace(draft.options, pressure_driven=driven)
    elif key.startswith("BACK") or (key.startswith("EMIT") and second.startswith("BACK")):
        allowed = row.choice(2, what, {"YES": True, "NO": False})
        draft.options = replace(draft.options, emitter_backflow=allowed)
    elif key.startswith("EMIT"):
        draft.options = replace(draft.options, emitter_exponent=_exponent(positive(), what))
    elif name := next((n for n in ("VISC", "DEMAN", "MINI", "REQ") if key.startswith(n)), None):
        later[name] = (row, at)
    else:
        raise Fault(f'unknown option "{row.tokens[0]}".')


def _exponent(value: float, what: str) -> float:
    if not 0.05 <= value <= 20:
        raise Fault(f"{what} is {value:g}, but must lie between 0.05 and 20.")
    return value


def read_times(draft: Draft) -> None:
    given: dict[str, float] = {}

    def read(row: Row) -> None:
        key = row.word(0)
        if key.startswith(("STAT", "QUAL", "MINI")):
            return
        first = {"DURA": "duration", "HYDR": "hydraulic_step", "RULE": "rule_step"}
        first |= {"STAR": "clock_start", "PATT": "pattern", "REPO": "report"}
        name = row.choice(0, "the time option", first)
        if name in ("pattern", "report"):
            name += row.choice(1, f"the word after {key}", {"TIME": "_step", "STAR": "_start"})
        at = 1
        while row.word(at).isalpha() and at < min(3, len(row.tokens) - 1):
            at += 1
        hours, warning = row.hours(at, " ".join(row.tokens[:at]))
        draft.document.warn(row, warning)
        given[name] = float(int(hours * HOUR + 0.5))

    draft.document.each("TIMES", read)
    pattern_step = given.get("pattern_step") or HOUR
    draft.fields["times"] = Times(
        duration=given.get("duration", 0.0),
        hydraulic_step=given.get("hydraulic_step") or HOUR,
        pattern_step=pattern_step,
        pattern_start=given.get("pattern_start", 0.0),
        report_step=given.get("report_step", HOUR) or pattern_step,
        rule_step=given.get("rule_step") or None,
        clock_start=given.get("clock_start", 0.0) % DAY,
    )
