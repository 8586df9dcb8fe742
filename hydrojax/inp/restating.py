"""Writing the options and times that have come to differ from the file's."""

import dataclasses

from hydrojax.errors import InpError, clock
from hydrojax.inp.draft import Draft
from hydrojax.inp.links import roughness_scale
from hydrojax.inp.options import HEADLOSS
from hydrojax.inp.outflows import emitter_scale
from hydrojax.inp.patch import Patch
from hydrojax.network.topology import Topology

_OPTIONS = {
    "headloss": "HEADLOSS",
    "pressure_driven": "DEMAND MODEL",
    "pressure_exponent": "PRESSURE EXPONENT",
    "emitter_exponent": "EMITTER EXPONENT",
    "emitter_backflow": "BACKFLOW ALLOWED",
}
_WORDS = {
    "headloss": {law: word for word, law in HEADLOSS.items()},
    "pressure_driven": {False: "DDA", True: "PDA"},
    "emitter_backflow": {False: "NO", True: "YES"},
}
_TIMES = {
    "duration": "DURATION",
    "hydraulic_step": "HYDRAULIC TIMESTEP",
    "pattern_step": "PATTERN TIMESTEP",
    "pattern_start": "PATTERN START",
    "report_step": "REPORT TIMESTEP",
    "rule_step": "RULE TIMESTEP",
    "clock_start": "START CLOCKTIME",
}


def differing_options(draft: Draft, topology: Topology) -> dict[str, object]:
    """The network's value of each option or time that the file has otherwise."""
    now = dataclasses.asdict(topology.options) | dataclasses.asdict(topology.times)
    then = dataclasses.asdict(draft.options) | dataclasses.asdict(draft.fields["times"])
    return {key: now[key] for key in (*_OPTIONS, *_TIMES) if now[key] != then[key]}


def restate_options(patch: Patch, draft: Draft, topology: Topology, name: str) -> None:
    keys = list(differing_options(draft, topology))
    # In the file, a 0 stands for a default that no longer holds once the other is changed.
    for key, other in (("pressure_exponent", "pressure_driven"), ("report_step", "pattern_step")):
        if other in keys and key in draft.stated and key not in keys:
            row, column = draft.stated[key]
            keys += [key] * (row.hours(column, key)[0] == 0)
    for key in keys:
        if key in _OPTIONS:
            value = getattr(topology.options, key)
            section, words, token = "OPTIONS", _OPTIONS[key], _WORDS.get(key, {}).get(value, value)
        elif (seconds := getattr(topology.times, key) or 0) == round(seconds):
            section, words, token = "TIMES", _TIMES[key], clock(seconds)
        else:
            raise InpError(f"{name}: `{key}` is {seconds:g} s, but EPANET counts whole seconds.")
        if key in draft.stated:
            patch.set(*draft.stated[key], token if isinstance(token, str) else repr(token))
        else:
            patch.add(section, *words.split(), token if isinstance(token, str) else repr(token))


def rescale(draft: Draft, topology: Topology) -> list[str]:
    """The unit of some parameters depends on an option. Returns those whose unit has changed."""
    units, keys = draft.units, []
    for key, scale in (
        ("roughness", roughness_scale(units, topology.options.headloss)),
        ("emitter_coefficient", emitter_scale(units, topology.options.emitter_exponent)),
    ):
        if draft.numbers[key] and draft.numbers[key][0].scale != scale:
            draft.numbers[key] = [number._replace(scale=scale) for number in draft.numbers[key]]
            keys.append(key)
    return keys
