"""What a run demands of the parameters. They may be traced, so the check is part of the run."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hydrojax.network.network import element_ids
from hydrojax.network.params import Params
from hydrojax.network.topology import PumpKind, Topology

_FIELDS = {field.name: field.metadata for field in dataclasses.fields(Params)}


def _has_its_sign(name: str, topology: Topology, params: Params) -> Array:
    value, sign = getattr(params, name), _FIELDS[name]["sign"]
    valid = jnp.isfinite(value)
    if sign != "any":
        valid &= value > 0 if sign == "positive" else value >= 0
    return valid.all(axis=1) if valid.ndim == 2 else valid


def _curve_runs(name: str, direction: int, topology: Topology, params: Params) -> Array:
    values, points = getattr(params, name), topology.pump_points
    unused = np.arange(1, values.shape[1]) >= points[:, None]
    monotonic = jnp.all(unused | (direction * jnp.diff(values) > 0), axis=1)
    return (points == 0) | (monotonic & (values.max(axis=1) > 0))


# A parameter, what it must be, and a function that tells which of its elements are.
_REQUIREMENTS: list[tuple[str, str, Callable[[Topology, Params], Array]]] = [
    *(
        (name, f"finite and {meta['sign']}".removesuffix(" and any"), partial(_has_its_sign, name))
        for name, meta in _FIELDS.items()
    ),
    ("pump_curve_flow", "positive and rising", partial(_curve_runs, "pump_curve_flow", 1)),
    ("pump_curve_head", "positive and falling", partial(_curve_runs, "pump_curve_head", -1)),
    (
        "pump_power",
        "positive",
        lambda topology, p: (p.pump_power > 0) | (topology.pump_kind != PumpKind.CONSTANT_POWER),
    ),
    ("tank_max_level", "at least the minimum", lambda _, p: p.tank_max_level >= p.tank_min_level),
    (
        "required_pressure",
        "above the minimum pressure",
        lambda topology, p: (
            (p.required_pressure > p.minimum_pressure) | (not topology.options.pressure_driven)
        ),
    ),
]


def find_invalid(topology: Topology, params: Params) -> Int[Array, "2"]:
    """The first requirement that fails and the element that fails it, or -1 twice."""
    params = lax.stop_gradient(params)
    checks = [jnp.ravel(holds(topology, params)) for *_, holds in _REQUIREMENTS]
    starts = np.cumsum([0, *map(len, checks)])
    first = jnp.min(jnp.where(jnp.concatenate(checks), starts[-1], jnp.arange(starts[-1])))
    check = jnp.sum(first >= starts[1:])
    return jnp.where(first < starts[-1], jnp.stack([check, first - jnp.asarray(starts)[check]]), -1)


def explain_invalid(topology: Topology, requirement: int, element: int) -> str:
    name, wanted, _ = _REQUIREMENTS[requirement]
    per = _FIELDS[name]["per"]
    place = f' of {per} "{element_ids(topology, per)[element]}"' if per else ""
    return f"The parameter `{name}`{place} must be {wanted}."
