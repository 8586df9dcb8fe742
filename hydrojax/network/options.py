"""Changing the options and times that a file gave."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.core import Tracer

from hydrojax.errors import suggestion
from hydrojax.network.topology import Headloss, Times, Topology
from hydrojax.network.units import DAY

# Those of a file's options that are parameters here, so that they can be fitted and swept.
PARAMETERS = ("minimum_pressure", "required_pressure", "demand_multiplier", "viscosity")
_TIMES = tuple(field.name for field in dataclasses.fields(Times))
_SWITCHES, _EXPONENTS = (
    ("pressure_driven", "emitter_backflow"),
    ("pressure_exponent", "emitter_exponent"),
)
_HEADLOSS = dict(zip(("H-W", "D-W", "C-M"), Headloss, strict=True)) | Headloss.__members__


def with_options(topology: Topology, given: Mapping[str, Any]) -> Topology:
    """The same object if nothing changes, since it remembers what was worked out from it."""
    checked = {name: _checked(name, value) for name, value in given.items()}
    times = dataclasses.replace(topology.times, **{n: checked.pop(n) for n in _TIMES if n in given})
    options = dataclasses.replace(topology.options, **checked)
    if (times, options) == (topology.times, topology.options):
        return topology
    return dataclasses.replace(topology, times=times, options=options)


def _checked(name: str, value: Any) -> Any:
    known = (*_SWITCHES, *_EXPONENTS, "headloss", *_TIMES, *PARAMETERS)
    if name not in known:
        hint = suggestion(name, known) or f" Choose among {', '.join(known)}."
        raise TypeError(f'A network has no option "{name}".{hint}')
    if isinstance(value, Tracer):
        raise TypeError(f"`{name}` is fixed when a run is compiled, so it cannot be traced.")
    if name == "headloss":
        return _headloss(value)
    if name in _SWITCHES:
        if not isinstance(value, bool | int | np.bool_) or value not in (0, 1):
            raise TypeError(f"`{name}` must be True or False, but is {value!r}.")
        return bool(value)
    if name == "rule_step" and value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        wanted = "a number" + " of seconds" * (name in _TIMES)
        raise TypeError(f"`{name}` must be {wanted}, but is {value!r}.") from None
    if name in _EXPONENTS and not 0.05 <= number <= 20:
        raise ValueError(f"`{name}` must lie between 0.05 and 20, but is {value}.")
    if not math.isfinite(number) or number < 0 or (number == 0 and name.endswith("_step")):
        wanted = "more than zero" if name.endswith("_step") else "zero or more"
        raise ValueError(f"`{name}` must be finite and {wanted} seconds, but is {value}.")
    return number % DAY if name == "clock_start" else number


def _headloss(value: Any) -> Headloss:
    if isinstance(value, Headloss):
        return value
    word = str(value).upper()
    law = _HEADLOSS.get(word, _HEADLOSS.get(word.replace("-", "_")))
    if law is None:
        raise ValueError(f'`headloss` must be "H-W", "D-W" or "C-M", but is {value!r}.')
    return law
