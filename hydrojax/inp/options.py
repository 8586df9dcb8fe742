"""[OPTIONS]."""

from dataclasses import replace

from hydrojax.errors import suggestion
from hydrojax.inp.draft import Draft
from hydrojax.inp.row import Fault, Row
from hydrojax.network.topology import Headloss
from hydrojax.network.units import FLOW_UNITS, FOOT, PRESSURE_UNITS

_WATER_VISCOSITY = 1.1e-5 * FOOT**2
HEADLOSS = {
    "H-W": Headloss.HAZEN_WILLIAMS,
    "D-W": Headloss.DARCY_WEISBACH,
    "C-M": Headloss.CHEZY_MANNING,
}
# These tune EPANET's own iteration, or concern water quality or its files.
_WITHOUT_EFFECT = (
    *("TRIAL", "ACCU", "UNBA", "CHECKFREQ", "MAXCHECK", "DAMPLIMIT", "HEADERROR", "FLOWCHANGE"),
    *("HTOL", "QTOL", "RQTOL", "QUAL", "DIFF", "TOLER", "SEGM", "MAP", "VERI", "HYDR", "PREC"),
)
# The options that are named by two words, and what the second may be.
_SECOND_WORDS = {
    "SPEC": ("GRAV",),
    "EMIT": ("EXP", "BACK"),
    "DEMAN": ("MULT", "MODEL"),
    "MINI": ("PRES",),
    "REQ": ("PRES",),
    "BACK": ("ALLOW",),
}
# The default pattern, for a file that has a pattern "1" and does not want it to be that.
NO_DEFAULT_PATTERN = "~none"


def read_options(draft: Draft) -> None:
    # Numbers wait until the units are known. Each maps to its row and the index of its value.
    later = {
        "VISC": (Row.implied("OPTIONS", "VISCOSITY", "1"), 1),
        "DEMAN": (Row.implied("OPTIONS", "DEMAND", "MULTIPLIER", "1"), 2),
        "MINI": (Row.implied("OPTIONS", "MINIMUM", "PRESSURE", "0"), 2),
    }
    draft.document.each("OPTIONS", lambda row: _read_option(draft, row, later))
    numbers, units = draft.numbers, draft.units

    if "PATT" in later:
        _check_default_pattern(draft, later["PATT"][0])
    if "PRES" in later:
        row, index = later["PRES"]
        with draft.document.checking(row):
            given = row.number(index, "the pressure exponent", sign="non-negative").value
            # Exporters write 0 here when demand is fixed, and the exponent has no part to play.
            if given or draft.options.pressure_driven:
                exponent = _exponent(given, "the pressure exponent")
                draft.options = replace(draft.options, pressure_exponent=exponent)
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
    if key.startswith(_WITHOUT_EFFECT):
        return
    usual = next((words for name, words in _SECOND_WORDS.items() if key.startswith(name)), ())
    if key.startswith("PRES") and second.startswith("EXP"):
        usual = ("EXP",)
    at = 2 if usual and not row.is_number(1) else 1
    what = f"option {' '.join(row.tokens[:at])}"
    if at >= len(row.tokens):
        draft.document.warn(row, f"{what} has no value, so it is skipped.")
        return
    if at == 2:
        draft.document.expect(row, 1, *usual)
    elif usual:
        draft.document.warn(row, f"{what} lacks its second word. It is read, but not by EPANET.")
    draft.document.skip(row, at + 1)

    def positive() -> float:
        return row.number(at, what, sign="positive").value

    if key.startswith("UNIT"):
        name = row.choice(1, what, {name: name for name in FLOW_UNITS} | {"SI": "LPS"})
        draft.units = replace(draft.units, flow_name=name)
    elif key.startswith("PRES") and at == 1:
        name = row.choice(1, what, {name: name for name in PRESSURE_UNITS})
        draft.units = replace(draft.units, pressure_name=name)
    elif key.startswith("PRES"):
        later["PRES"] = draft.stated["pressure_exponent"] = (row, at)
    elif key.startswith("SPEC"):
        draft.units = replace(draft.units, specific_gravity=positive())
    elif key.startswith("HEADL"):
        draft.options = replace(draft.options, headloss=row.choice(1, what, HEADLOSS))
        draft.stated["headloss"] = row, 1
    elif key.startswith("PATT"):
        draft.default_pattern, later["PATT"] = row.tokens[1], (row, at)
        draft.stated["default_pattern"] = row, 1
    elif key.startswith("DEMAN") and second.startswith("MODEL"):
        driven = row.choice(2, what, {"DDA": False, "PDA": True})
        draft.options = replace(draft.options, pressure_driven=driven)
        draft.stated["pressure_driven"] = row, 2
    elif key.startswith("BACK") or (key.startswith("EMIT") and second.startswith("BACK")):
        allowed = row.choice(2, what, {"YES": True, "NO": False})
        draft.options = replace(draft.options, emitter_backflow=allowed)
        draft.stated["emitter_backflow"] = row, 2
    elif key.startswith("EMIT"):
        draft.options = replace(draft.options, emitter_exponent=_exponent(positive(), what))
        draft.stated["emitter_exponent"] = row, at
    elif name := next((n for n in ("VISC", "DEMAN", "MINI", "REQ") if key.startswith(n)), None):
        later[name] = (row, at)
    else:
        raise Fault(f'unknown option "{row.tokens[0]}".')


def _check_default_pattern(draft: Draft, row: Row) -> None:
    """EPANET's editor writes "1" whether or not there is such a pattern. Another may be a slip."""
    name = draft.default_pattern
    meant_as_none = name.lower() in ("1", "", "none", NO_DEFAULT_PATTERN)
    if draft.patterns and name not in draft.patterns and not meant_as_none:
        draft.document.warn(
            row,
            f'the default pattern "{name}" is not a pattern. As in EPANET, demands that name none '
            f"are constant.{suggestion(name, draft.patterns)}",
        )


def _exponent(value: float, what: str) -> float:
    if not 0.05 <= value <= 20:
        raise Fault(f"{what} is {value:g}, but must lie between 0.05 and 20.")
    return value
