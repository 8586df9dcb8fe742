"""New values for a parameter that are given by id: as a mapping, or as a labelled array."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hydrojax.backend.arrays import arrays_for, on_device
from hydrojax.errors import suggestion
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import Topology, element_ids

Pairs = list[tuple[str, Any]]
# The parameters with a row for each element, and the topology's count of what each row uses.
_ROW_LENGTHS = {
    "patterns": "pattern_length",
    "pump_curve_flow": "pump_points",
    "pump_curve_head": "pump_points",
}


@lru_cache(maxsize=64)
def places_of(topology: Topology, per: str) -> dict[str, list[int]]:
    """Where each id stands in a parameter. A junction has a base demand for each category."""
    places = defaultdict(list)
    for place, element in enumerate(element_ids(topology, per)):
        places[element].append(place)
    return dict(places)


def labelled(topology: Topology, name: str, value: Any) -> Pairs | None:
    """The ids and values of a mapping, or of a pandas or xarray object. None if it has no labels.

    Whole numbers may be ids, as when a CSV file is read. But pandas also numbers the rows of a
    table that has no labels, and those go by position.
    """
    per = FIELDS[name]["per"]
    if isinstance(value, Mapping):
        return [(str(label), entry) for label, entry in value.items()]
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        index = value.indexes.get(value.dims[0]) if value.dims else None
    else:
        index = value.index if hasattr(value, "iloc") else None
    if index is None:
        return None
    labels = [str(label) for label in index]
    if per and index.dtype.kind in "iu" and len(index) == len(element_ids(topology, per)):
        known = [label in places_of(topology, per) for label in labels]
        counted = np.array_equal(index, np.arange(len(index)))
        if not any(known) or (counted and not (index.name and all(known))):
            return None
    return list(zip(labels, np.asarray(value), strict=True))


def with_entries(topology: Topology, name: str, old: Array, pairs: Pairs) -> Array:
    """`old`, with new values for the elements that are named."""
    if not FIELDS[name]["per"]:
        raise ValueError(f"`{name}` is one number for the whole network, so it takes no ids.")
    if not pairs:
        return old
    xp, axes = arrays_for((old, [value for _, value in pairs])), 1 + (name in _ROW_LENGTHS)
    width = old.shape[-1] if axes == 2 else 1
    places, values = zip(*_entries(topology, name, pairs, width), strict=True)
    flat, at = xp.array(old).reshape(*old.shape[:-axes], -1), np.concatenate(places)
    if xp is jnp:
        return flat.at[..., at].set(jnp.concatenate(values)).reshape(old.shape)
    flat[..., at] = np.concatenate(values)
    return on_device(flat.reshape(old.shape))


def _entries(
    topology: Topology, name: str, pairs: Pairs, width: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """For each id, its places in the flattened parameter, and their values."""
    places, given = places_of(topology, FIELDS[name]["per"]), defaultdict(list)
    for label, value in pairs:
        if label not in places:
            raise ValueError(_unknown(topology, name, label))
        given[label].append(_numbers(name, label, value))
    for label, values in given.items():
        xp, own = arrays_for(values), np.array(places[label])
        if len(values) > len(own):
            raise ValueError(f'`{name}` names "{label}" {len(values)} times.')
        value = values[0] if len(values) == 1 else xp.stack(values)
        if name in _ROW_LENGTHS:
            used = getattr(topology, _ROW_LENGTHS[name])[own[0]]
            own = own[0] * width + np.arange(width if value.shape == (width,) else used)
            wanted = f"one number, or a row of {used}"
        elif len(own) == 1:
            wanted = "one number"
        else:
            wanted = f"a list of {len(own)}, one for each category of demand"
        # One number could mean each category's demand or their sum, unless it is nothing.
        fills = len(own) == 1 or name in _ROW_LENGTHS or (xp is np and not value.any())
        if value.shape != own.shape and not (value.shape == () and fills):
            found = f"has shape {value.shape}" if value.shape else "is one number"
            raise ValueError(f'The `{name}` of "{label}" must be {wanted}, but {found}.')
        yield own, xp.broadcast_to(value, own.shape)


def _numbers(name: str, label: str, value: Any) -> Any:
    try:
        if value is not None:  # which NumPy would take for NaN
            return arrays_for(value).asarray(value, np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(f'The `{name}` of "{label}" must be a number, but is {value!r}.')


def _unknown(topology: Topology, name: str, label: str) -> str:
    per: str = FIELDS[name]["per"]
    known = element_ids(topology, per)
    if per in ("control", "premise", "action"):
        return f'`{name}` names {per} "{label}", but they are numbered from 1 to {len(known)}.'
    holder = {"demand": "junction", "emitter": "junction", "leak": "pipe"}.get(per, per)
    if label in element_ids(topology, holder):
        return f'`{name}` names {holder} "{label}", which has no {per}.'
    if holder in ("pipe", "pump", "valve") and label in topology.link_places:
        link = topology.describe_link(topology.link_places[label])
        return f'`{name}` names "{label}", which is not a {holder}, but {link}.'
    return f'`{name}` names "{label}", which is not a {holder}.{suggestion(label, known)}'
