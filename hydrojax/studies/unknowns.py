"""Which numbers of a network a study varies, and how one vector sets them all."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.errors import StudyError, StudyWarning, suggestion
from hydrojax.network.network import Network, element_ids
from hydrojax.network.params import FIELDS, Params
from hydrojax.tables.grid import Table
from hydrojax.tables.groups import read_groups

# Parameters that may be zero or have no natural zero, and a change in each that counts as large.
_SHIFTS = (
    dict.fromkeys(("elevation", "reservoir_head", "tank_elevation"), 3.0)
    | dict.fromkeys(("tank_initial_level", "tank_min_level", "tank_max_level"), 1.0)
    | dict.fromkeys(("control_threshold", "rule_threshold"), 1.0)
    | dict.fromkeys(("minimum_pressure", "required_pressure"), 10.0)
    | dict.fromkeys(("minor_loss", "valve_minor_loss"), 10.0)
    | {"control_time": 3600.0, "emitter_coefficient": 1e-3, "tank_demand": 1e-2}
    | {"leak_area": 1e-6, "leak_expansion": 1e-8, "extra_demand": 1e-2, "in_service": 1.0}
)
_NEVER_NEGATIVE = {
    "minor_loss",
    "valve_minor_loss",
    "emitter_coefficient",
    "leak_area",
    "leak_expansion",
}


@dataclass(frozen=True)
class Parameter:
    """A parameter to fit or to differentiate by: one number for each element, or for each group.

    Args:
        name: a field of `net.params`, such as `"roughness"`.
        ids: the elements to vary. By default all, or all that have a group.
        groups: each element's group, by id: a mapping, a series, or a CSV file of ids and groups.
        bounds: the least and greatest value of each element, in SI. For `calibrate`.
        prior: how far the truth may be from the present value, as a standard deviation: of the
            factor's logarithm (default 1), or of the shift. `math.inf` is none. For `calibrate`.
        change: whether elements change by a `"factor"` or by a `"shift"`. Heads, levels, times,
            leaks and loss coefficients are shifted by default, and the rest multiplied.
    """

    name: str
    _: dataclasses.KW_ONLY
    ids: Sequence[str] | None = None
    groups: Table | Mapping[str, object] | None = None
    bounds: tuple[float, float] | None = None
    prior: float | None = None
    change: Literal["factor", "shift"] | None = None


Parameters = str | Parameter | Sequence[str | Parameter]


class Block(eqx.Module):
    """Entries of one parameter. Unknown `z` makes each `base e^z`, or else `base + step z`."""

    name: str = eqx.field(static=True)
    entry: Int[np.ndarray, " entry"]
    unknown: Int[np.ndarray, " entry"]
    base: Float[np.ndarray, " entry"]
    step: Float[np.ndarray, " entry"] | None

    def values(self, z: ArrayLike) -> Float[Array, " entry"]:
        own = jnp.asarray(z)[self.unknown]
        return jnp.exp(own) * self.base if self.step is None else own * self.step + self.base


def applied(blocks: Sequence[Block], params: Params, z: Float[ArrayLike, " unknown"]) -> Params:
    for block in blocks:
        old = getattr(params, block.name)
        new = old.ravel().at[block.entry].set(block.values(z)).reshape(old.shape)
        params = dataclasses.replace(params, **{block.name: new})
    return params


class Unknowns(NamedTuple):
    """`table` has a row for each unknown: the `initial` mean of its entries, the `step` of a shift
    (NaN for a factor), its `lower` and `upper` bounds, and the `spread` of its prior."""

    blocks: tuple[Block, ...]
    table: pd.DataFrame

    def values(self, z: np.ndarray) -> np.ndarray:
        """The mean value of each unknown's entries."""
        initial, step = self.table["initial"].to_numpy(), self.table["step"].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.where(initial == 0, 0.0, initial * np.exp(z))
        return np.where(np.isnan(step), scaled, initial + step * z)


def choose(
    net: Network, parameters: Parameters, units: Literal["fit", "absolute", "relative"]
) -> Unknowns:
    """For a `"fit"`, unknowns are of order one. Otherwise they are what to differentiate by."""
    listed = [parameters] if isinstance(parameters, str | Parameter) else list(parameters)
    if not listed:
        raise StudyError('No parameter is named. Try "roughness".')
    blocks, tables = [], []
    for given in (p if isinstance(p, Parameter) else Parameter(p) for p in listed):
        block, table = _block(net, given, units, sum(map(len, tables)))
        for other in (b for b in blocks if b.name == block.name):
            if np.intersect1d(other.entry, block.entry).size:
                raise StudyError(f"Some elements have their `{block.name}` named twice.")
        blocks.append(block)
        tables.append(table)
    return Unknowns(tuple(blocks), pd.concat(tables))


def _block(net: Network, given: Parameter, units: str, first: int) -> tuple[Block, pd.DataFrame]:
    name = given.name
    if name not in FIELDS:
        longer = [field for field in FIELDS if name in field.split("_")]
        hint = f' Did you mean "{longer[0]}"?' if longer else suggestion(str(name), FIELDS)
        hint = hint or f" Choose among {', '.join(FIELDS)}."
        raise StudyError(f'A network has no parameter "{name}".{hint}')
    if given.change not in (None, "factor", "shift"):
        raise StudyError(f'`change` must be "factor" or "shift", but is {given.change!r}.')
    entry, labels = _selected(net, given)
    unknown, names = pd.factorize(np.array(labels, object))
    base = np.asarray(getattr(net.params, name)).ravel()[entry]
    shifts = given.change == "shift" or (given.change is None and name in _SHIFTS)
    low, high = -math.inf, math.inf
    if units == "fit":
        low, high = _bounds(given, shifts)
        base = _within(name, base, low, high)
        size = _SHIFTS.get(name) or np.abs(base).mean() or 1.0
        step = np.full_like(base, size) if shifts else None
    else:
        relative = units == "relative" or (given.groups is not None and not shifts)
        size, step = 1.0, base if relative else np.ones_like(base)
    if given.prior is not None and not given.prior > 0:
        raise StudyError(f"The prior of `{name}` must be more than zero, but is {given.prior}.")

    limits = np.array([[low], [high]])
    if units == "fit" and name == "tank_initial_level":
        own = (
            np.asarray(level)[entry]
            for level in (net.params.tank_min_level, net.params.tank_max_level)
        )
        limits = np.clip(limits, *own)
    if units == "fit" and name == "in_service":
        limits = np.clip(limits, 0.0, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if step is None:
            ends = np.log(np.sort(np.maximum(limits / base, 0.0), axis=0))
            ends = np.where(base == 0, [[-np.inf], [np.inf]], ends)
        else:
            ends = (limits - base) / size
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    np.maximum.at(lower, unknown, ends[0])
    np.minimum.at(upper, unknown, ends[1])
    columns = {
        "initial": np.bincount(unknown, base) / np.bincount(unknown),
        "lower": lower,
        "upper": upper,
        "step": np.nan if step is None else size,
        "spread": 1.0 if given.prior is None else given.prior / (size if shifts else 1.0),
    }
    codes = np.zeros(len(names), int), np.arange(len(names))
    index = pd.MultiIndex([[name], names], codes, names=["parameter", "id"])
    return Block(name, entry, first + unknown, base, step), pd.DataFrame(columns, index)


def _bounds(given: Parameter, shifts: bool) -> tuple[float, float]:
    if given.bounds is None:
        floored = given.name in _NEVER_NEGATIVE or FIELDS[given.name]["sign"] != "any"
        return 0.0 if floored and shifts else -math.inf, math.inf
    if len(given.bounds) != 2 or not given.bounds[0] < given.bounds[1]:
        raise StudyError(
            f"The bounds of `{given.name}` must be a least and a greater value, not {given.bounds}."
        )
    return given.bounds


def _within(name: str, base: np.ndarray, low: float, high: float) -> np.ndarray:
    if outside := np.count_nonzero((base < low) | (base > high)):
        message = (
            f"{outside} of the {len(base)} values of `{name}` ({base.min():.4g} to {base.max():.4g}"
            f" in SI) are outside the bounds, {low:g} to {high:g}, and start from the nearest."
        )
        warnings.warn(message, StudyWarning, stacklevel=5)
    return np.clip(base, low, high)


def _selected(net: Network, given: Parameter) -> tuple[Int[np.ndarray, " entry"], list[str]]:
    """The entries to vary, as places in the flattened parameter, and the unknown of each."""
    entries, per = _entries(net, given.name), FIELDS[given.name]["per"]
    own = {name for _, *names in entries for name in names}
    if given.ids is not None:
        ids = {given.ids} if isinstance(given.ids, str) else set(map(str, given.ids))
        for name in sorted(ids - own):
            raise StudyError(f'"{name}" has no `{given.name}`.{suggestion(name, own)}')
        entries = [entry for entry in entries if ids.intersection(entry[1:])]
    if given.groups is not None:
        # A file of all links may serve for the pipes alone.
        groups = read_groups(given.groups, own.union(net.node_ids, net.link_ids))
        entries = [(at, i, groups.get(label, groups.get(i, ""))) for at, i, label in entries]
        entries = [entry for entry in entries if entry[2]]
    if not entries:
        among = " among those named" * (given.ids is not None or given.groups is not None)
        raise StudyError(f"There is no {per}{among} whose `{given.name}` could vary.")
    return np.array([at for at, *_ in entries]), [str(label) for *_, label in entries]


def _entries(net: Network, name: str) -> list[tuple[int, str, str]]:
    """Each entry's place, its element, and its label: `J1[2]` is the second entry of `J1`."""
    topology, per, shape = net.topology, FIELDS[name]["per"], getattr(net.params, name).shape
    ids = element_ids(topology, per) if per else ("",)
    if len(shape) == 2:
        lengths = topology.pattern_length if per == "pattern" else topology.pump_points
        places = [(row * shape[1] + k, i) for row, i in enumerate(ids) for k in range(lengths[row])]
    else:
        places = list(enumerate(ids))
    if len(places) == len(set(ids)) and len(shape) < 2:
        return [(at, element, element) for at, element in places]
    counts, seen, entries = Counter(i for _, i in places), Counter(), []
    for at, element in places:
        seen[element] += 1
        entries.append(
            (at, element, f"{element}[{seen[element]}]" if counts[element] > 1 else element)
        )
    return entries
