"""What a run demands of the parameters. They may be traced, so the check is part of the run."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.reductions import any_of, min_of, reduce_together
from hydrojax.network.params import FIELDS, NEUTRAL, Params, Sign
from hydrojax.network.topology import PumpKind, Topology, element_ids

_FLOORS = {"any": -np.finfo(float).max, "non-negative": 0.0, "positive": np.finfo(float).tiny}


class _Requirement(NamedTuple):
    """A `margin`, with a row for each element of the parameter, must be finite and of this sign."""

    parameter: str
    wording: str
    sign: Sign
    margin: Callable[[Topology, Params], Array]


def _own_sign(name: str) -> _Requirement:
    sign = FIELDS[name]["sign"]
    wording = "finite" if sign == "any" else f"finite and {sign}"
    return _Requirement(name, wording, sign, lambda _, params: getattr(params, name))


def _curve(name: str, wording: str, direction: int) -> _Requirement:
    def margin(topology: Topology, params: Params) -> Array:
        values = getattr(params, name)
        steps = jnp.column_stack([values.max(axis=1), direction * jnp.diff(values)])
        return jnp.where(np.arange(values.shape[1]) < topology.pump_points[:, None], steps, 1.0)

    return _Requirement(name, wording, "positive", margin)


def _power(topology: Topology, params: Params) -> Array:
    return jnp.where(topology.pump_kind == PumpKind.CONSTANT_POWER, params.pump_power, 1.0)


def _tank_range(topology: Topology, params: Params) -> Array:
    return params.tank_max_level - params.tank_min_level


def _tank_room(topology: Topology, params: Params) -> Array:
    """A millimetre of grace lets the level of a tank that starts at a limit be perturbed."""
    level = params.tank_initial_level
    return jnp.minimum(level - params.tank_min_level, params.tank_max_level - level) + 1e-3


def _pressure_range(topology: Topology, params: Params) -> Array:
    span = params.required_pressure - params.minimum_pressure
    return span if topology.options.pressure_driven else jnp.ones(())


def _service(topology: Topology, params: Params) -> Array:
    return params.in_service * (1 - params.in_service)


# A stored failure holds a place in this list, so new requirements go at its end.
_PLAIN = [_own_sign(name) for name in FIELDS if name not in NEUTRAL]
_REQUIREMENTS = [
    *_PLAIN,
    _curve("pump_curve_flow", "positive and rising", 1),
    _curve("pump_curve_head", "positive and falling", -1),
    _Requirement("pump_power", "positive", "positive", _power),
    _Requirement("tank_max_level", "at least the minimum level", "non-negative", _tank_range),
    _Requirement("tank_initial_level", "within the tank's limits", "non-negative", _tank_room),
    _Requirement("required_pressure", "above the minimum pressure", "positive", _pressure_range),
    _Requirement("in_service", "between 0 and 1", "non-negative", _service),
    _own_sign("extra_demand"),
]


def find_invalid(topology: Topology, params: Params) -> Int[Array, "2"]:
    """The first requirement that fails and the element that fails it, or -1 twice."""
    params = lax.stop_gradient(params)
    margins = [requirement.margin(topology, params) for requirement in _REQUIREMENTS]
    # One array for them all compiles much faster than a comparison for each. The margins that
    # are worked out come last, and are joined first so that they share a kernel.
    flat = [margin.ravel() for margin in margins]
    values = jnp.concatenate(
        [*flat[: len(_PLAIN)], materialised(jnp.concatenate(flat[len(_PLAIN) :]))]
    )
    sizes = [margin.size for margin in margins]
    floors = np.repeat([_FLOORS[requirement.sign] for requirement in _REQUIREMENTS], sizes)
    rows = [np.arange(margin.size) // (*margin.shape, 1, 1)[1] for margin in margins]
    codes = np.concatenate([(which << 32) + row for which, row in enumerate(rows)])
    invalid, none = ~((values >= floors) & (values < jnp.inf)), len(margins) << 32
    first, found = reduce_together(min_of(jnp.where(invalid, codes, none)), any_of(invalid))
    return jnp.where(found, (first >> np.array([32, 0])) & 0xFFFFFFFF, -1)


def explain_invalid(topology: Topology, requirement: int, element: int) -> str:
    name, wording, *_ = _REQUIREMENTS[requirement]
    per = FIELDS[name]["per"]
    place = f' of {per} "{element_ids(topology, per)[element]}"' if per else ""
    return f"The parameter `{name}`{place} must be {wording}."
