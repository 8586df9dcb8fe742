"""The controls that WNTR can hold and EPANET's format cannot. Its writer drops or alters them."""

from typing import Any

_LINK_ATTRIBUTES = ("status", "setting", "base_speed")
# What a simple control can watch at each kind of node.
_WATCHED = {"Junction": ("pressure",), "Tank": ("level", "pressure")}


def check_controls(model: Any) -> None:
    for name, control in model.controls():
        reason = _bad_action(control) or _bad_condition(control.condition)
        if reason := reason or (not is_rule(control) and _bad_trigger(control.condition)):
            raise ValueError(f'Control "{name}" {reason}, which an EPANET model cannot express.')


def is_rule(control: Any) -> bool:
    return control.epanet_control_type.name == "rule"


def is_timed(condition: Any) -> bool:
    return _is(condition, "SimTimeCondition", "TimeOfDayCondition")


def clock_times(condition: Any) -> list[float]:
    """The times of day in a condition, in the order in which they are written."""
    if _is(condition, "AndCondition", "OrCondition"):
        return clock_times(condition._condition_1) + clock_times(condition._condition_2)
    return [condition._threshold] if _is(condition, "TimeOfDayCondition") else []


def _is(condition: Any, *kinds: str) -> bool:
    return any(kind.__name__ in kinds for kind in type(condition).__mro__)


def _bad_action(control: Any) -> str | None:
    for action in control.actions():
        target, attribute = action.target()
        if not hasattr(target, "link_type") or attribute.lower() not in _LINK_ATTRIBUTES:
            return f'sets the {attribute} of "{target.name}"'
    return None


def _bad_condition(condition: Any, within_or: bool = False) -> str | None:
    if _is(condition, "AndCondition") and within_or:
        return "has an AND inside an OR"
    if _is(condition, "AndCondition", "OrCondition"):
        parts = condition._condition_1, condition._condition_2
        reasons = (_bad_condition(part, _is(condition, "OrCondition")) for part in parts)
        return next(filter(None, reasons), None)
    if _is(condition, "SimTimeCondition") and (condition._repeat or condition._first_time):
        return "repeats or shifts an elapsed time"
    if _is(condition, "TimeOfDayCondition") and (condition._first_day or not condition._repeat):
        return "has a time of day that is not for every day"
    return None


def _bad_trigger(condition: Any) -> str | None:
    """A rule may have any condition, but a simple control has only a time or a threshold."""
    if is_timed(condition):
        simple = condition._relation.name in ("eq", "ge", "gt")
    else:
        simple = (
            _is(condition, "ValueCondition")
            and condition._relation.name not in ("eq", "ne")
            and condition._source_attr
            in _WATCHED.get(getattr(condition._source_obj, "node_type", ""), ())
        )
    return None if simple else f"is not a Rule, and has the condition {condition}"
