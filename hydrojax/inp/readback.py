"""The writer's guarantee: what it is about to write reads back as the network that it was given."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hydrojax.backend.identity import fingerprint
from hydrojax.errors import InpError
from hydrojax.inp.draft import Draft
from hydrojax.inp.reader import parameter_arrays, read_draft
from hydrojax.inp.restating import differing_options
from hydrojax.inp.row import Number
from hydrojax.network.logic import Action, Controls, Status
from hydrojax.network.network import Source
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import NO_PATTERN, Topology, element_ids

Values = dict[str, np.ndarray]
_LEAST_PRESSURE_RANGE = 0.1  # in the file's units
_ROUNDING = 1e-10  # relative; numbers are written to 12 digits
_WORDS = {"pump_kind": "a pump's curve", "initial_status": "a link's status"}


def check_reads_back(written: Source, draft: Draft, topology: Topology, values: Values) -> Draft:
    """`draft` is the file before it was edited. Values that it has no token for are not checked.

    Returns the new file.
    """
    back = _read_back(written, {key: v for key, v in draft.fields.items() if key != "times"})
    for key, value in differing_options(back, topology).items():
        raise InpError(f"{written.name}: an EPANET file cannot hold {value} as `{key}`.")
    if topology.options.pressure_driven and _pressures(back) != _pressures(draft):
        _check_pressure_range(back, written.name)
    for key, found in parameter_arrays(back).items():
        for place, number in numbers_at(draft, key, found != values[key]):
            wanted = values[key][place]
            slack = 0.5 if number.is_time else _ROUNDING * (abs(wanted) + abs(number.offset))
            if number.row is not None and abs(found[place] - wanted) > slack:
                raise InpError(
                    f"{written.name}: an EPANET file cannot hold {wanted:g} as "
                    f"{describe(topology, key, place)}. It would be read back as {found[place]:g}."
                )
    return back


def check_scenario(
    written: Source,
    draft: Draft,
    shut: Bool[np.ndarray, " link"],
    extra: Float[np.ndarray, " junction"],
) -> None:
    """The new file is the `draft`, but that nothing opens these links, and with more demand."""
    fields, wanted, pipes = draft.fields, parameter_arrays(draft), draft.count("pipe")
    controls, rules = fields["controls"], fields["rules"]
    kept, closes = ~shut[controls.link], shut[rules.link]
    expected = {k: v for k, v in fields.items() if not k.startswith(("demand_", "pattern_"))} | {
        "initial_status": _with(fields["initial_status"], shut, Status.CLOSED),
        "check_valve": fields["check_valve"] & ~shut[:pipes],
        "pump_pattern": _with(
            fields["pump_pattern"], shut[pipes:][: draft.count("pump")], NO_PATTERN
        ),
        "controls": Controls(*(column[kept] for column in dataclasses.astuple(controls))),
        "rules": dataclasses.replace(rules, action=_with(rules.action, closes, Action.CLOSE)),
    }
    back = _read_back(written, expected)
    found = parameter_arrays(back)
    wanted |= {key: value[kept] for key, value in wanted.items() if key.startswith("control_")}
    wanted["rule_setting"] = _with(wanted["rule_setting"], closes, 0)
    wanted["base_demand"], found["base_demand"] = _demands(draft, extra), _demands(back, 0 * extra)
    found["patterns"] = found["patterns"][: len(wanted["patterns"])]
    for key, value in wanted.items():
        slack = _ROUNDING * np.abs(value).max(initial=0.0) * (key == "base_demand")
        if found[key].shape != value.shape or (np.abs(found[key] - value) > slack).any():
            raise InpError(f"{written.name}: EPANET would read the `{key}` differently.")


def _read_back(written: Source, fields: dict[str, Any]) -> Draft:
    try:
        back = read_draft(written)
    except InpError as error:
        raise InpError(f"{error}\nThat is with the new values, so nothing is written.") from None
    for key, field in fields.items():
        if fingerprint(field) != fingerprint(back.fields[key]):
            what = _WORDS.get(key, f"the network's `{key}`")
            raise InpError(
                f"{written.name}: with these values EPANET would read {what} differently."
            )
    return back


def _with(array: np.ndarray, mask: np.ndarray, value: int) -> np.ndarray:
    return np.where(mask, value, array).astype(array.dtype)


def _demands(draft: Draft, extra: np.ndarray) -> Float[np.ndarray, "2 junction"]:
    """Each junction's demand with every pattern at its least, and at its greatest."""
    numbers, fields = draft.numbers, draft.fields
    base = numbers["demand_multiplier"].value * np.array([n.value for n in numbers["base_demand"]])
    patterns = [[number.value for number in pattern] for pattern in numbers["patterns"]] + [[1.0]]
    factors = (np.array([*map(end, patterns)])[fields["demand_pattern"]] for end in (min, max))
    return extra + [np.bincount(fields["demand_junction"], base * f, len(extra)) for f in factors]


def _pressures(draft: Draft) -> tuple[bool, float, float]:
    least, required = (draft.numbers[f"{end}_pressure"].value for end in ("minimum", "required"))
    return draft.options.pressure_driven, least, required


def _check_pressure_range(back: Draft, name: str) -> None:
    least, required = (back.numbers[f"{end}_pressure"] for end in ("minimum", "required"))
    low, high = (number.row.number(number.column, "").value for number in (least, required))
    if required.row.line and high - low < _LEAST_PRESSURE_RANGE:
        raise InpError(
            f"{name}: EPANET wants the `required_pressure` more than "
            f"{_LEAST_PRESSURE_RANGE * required.scale:.3g} m above the `minimum_pressure`."
        )


def numbers_at(
    draft: Draft, key: str, mask: np.ndarray
) -> Iterator[tuple[tuple[int, ...], Number]]:
    """The marked elements of a parameter, less the padding of its short rows."""
    for place in map(tuple, np.argwhere(mask).tolist()):
        found = draft.numbers[key]
        if len(place) < 2 or place[1] < len(found[place[0]]):
            for index in place:
                found = found[index]
            yield place, found


def describe(topology: Topology, key: str, place: tuple[int, ...]) -> str:
    per = FIELDS[key]["per"]
    if not per:
        return f"the `{key}`"
    name = element_ids(topology, per)[place[0]]
    numbered = per in ("control", "premise", "action")
    return f"the `{key}` of {per} {name}" if numbered else f'the `{key}` of "{name}"'
