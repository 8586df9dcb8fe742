"""Writing a network back into the file that it came from."""

import dataclasses
import math
import os
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
from jax.core import Tracer

from hydrojax.errors import InpError, InpWarning, clock
from hydrojax.files import write_atomically
from hydrojax.inp.draft import Draft
from hydrojax.inp.patch import Patch
from hydrojax.inp.readback import Values, check_reads_back, check_scenario, describe, numbers_at
from hydrojax.inp.reader import parameter_arrays, read_draft
from hydrojax.inp.restating import differing_options, rescale, restate_options
from hydrojax.inp.row import Number, Row, parse_hours
from hydrojax.inp.scenario import add_demands, hold_shut, shut_links
from hydrojax.network.network import Network
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import Topology
from hydrojax.network.units import HOUR
from hydrojax.network.validity import explain_invalid, find_invalid

_RIGID_ONLY = ("inertance_factor", "pump_inertance_factor", "valve_inertance_factor")
# A change to these matters even where the file has no token for it.
_NEVER_UNUSED = ("tank_demand", "tank_area", "pump_speed")
_CURVE = ("pump_curve_flow", "pump_curve_head")


def write_inp(net: Network, path: str | os.PathLike[str]) -> None:
    """Write the network's own file, with only the changed numbers rewritten.

    Comments, order, units, line ends and encoding stay as they were, so an unchanged network comes
    back byte for byte. The file at `path` is replaced whole or not at all.

    A link that is out of service is closed, and whatever would open it becomes a comment. An
    `extra_demand` becomes a constant category of demand. Options and times are the network's.

    Raises:
        InpError: if a changed value is one that an EPANET file cannot hold. The new text is read
            back before it is written, and refused if it gives another network.
    """
    name = os.fspath(path)
    write_atomically(Path(name), rewritten(net, name))


def concrete_values(net: Network, original: Values, name: str, caller: str) -> Values:
    """The parameters of one network, whose file gives the `original` ones."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(net.params)):
        raise TypeError(f"{caller} needs concrete values. Call it outside jit, grad and vmap.")
    values = {key: np.asarray(getattr(net.params, key)) for key in FIELDS}
    axes = {key: original[key].ndim if key in original else 1 for key in FIELDS}
    if any(values[key].ndim != axes[key] for key in FIELDS):
        raise InpError(f"{name}: this is a batch of networks. Give {caller} one member at a time.")
    return values


def rewritten(net: Network, name: str) -> bytes:
    draft = read_draft(net.source)
    original = parameter_arrays(draft)
    values = concrete_values(net, original, name, "write_inp")
    # The run's own check says best what is wrong, but it has to be compiled. Reading back finds
    # all that it does, beyond the signs, so it is asked only once something is amiss.
    if not all(_has_its_sign(key, value) for key, value in values.items()):
        _check_valid(net, name)
    try:
        changed = {key: np.asarray(values[key] != original[key]) for key in original}
        data, notes = _rewritten(net, name, draft, values, changed)
    except InpError:
        _check_valid(net, name)
        raise
    for note in notes:
        warnings.warn(f"{name}: {note}", InpWarning, stacklevel=3)
    return data


def _has_its_sign(key: str, value: np.ndarray) -> bool:
    signs = {"any": True, "non-negative": value >= 0, "positive": value > 0}
    return bool(np.all(np.isfinite(value) & signs[FIELDS[key]["sign"]]))


def _check_valid(net: Network, name: str) -> None:
    if (invalid := find_invalid(net.topology, net.params).tolist())[0] >= 0:
        raise InpError(f"{name}: {explain_invalid(net.topology, *invalid)}") from None


def _rewritten(
    net: Network, name: str, draft: Draft, values: Values, changed: Values
) -> tuple[bytes, list[str]]:
    """The file, and what to warn of. Each of the two passes is read back."""
    written, notes = dataclasses.replace(net.source, name=name), []
    shut = shut_links(net.topology, values["in_service"], name)
    if any(mask.any() for mask in changed.values()) or differing_options(draft, net.topology):
        patch = Patch(draft.document)
        restate_options(patch, draft, net.topology, name)
        notes += _restate_numbers(patch, draft, net.topology, values, changed, name)
        written = written.holding(patch.text())
        draft = check_reads_back(written, draft, net.topology, values)
    if shut.any() or values["extra_demand"].any():
        patch = Patch(draft.document)
        if undone := hold_shut(patch, draft, shut):
            notes.append(
                f"to keep what is out of service shut, the file has only as comments "
                f"{', and '.join(undone)}."
            )
        add_demands(patch, draft, values["extra_demand"])
        written = written.holding(patch.text())
        check_scenario(written, draft, shut, values["extra_demand"])
    return written.data, notes


def _restate_numbers(
    patch: Patch, draft: Draft, topology: Topology, values: Values, changed: Values, name: str
) -> list[str]:
    """Returns a note for each parameter that is left out."""
    for key in rescale(draft, topology):
        changed[key][:] = True
    # The required pressure's default follows the minimum, so state both or neither.
    changed["required_pressure"] |= changed["minimum_pressure"]
    left_out: dict[str, str] = {}
    _unshare_curves(draft, values, changed, patch)
    _unshare_price(draft, values, changed, patch)
    for key, mask in changed.items():
        for place, number in numbers_at(draft, key, mask):
            if number.row is not None:
                patch.set(number.row, number.column, _spell(key, number, float(values[key][place])))
                continue
            what = describe(topology, key, place)
            if key in _NEVER_UNUSED:
                raise InpError(f"{name}: the file has no place for {what}.")
            if key in _RIGID_ONLY:
                left_out[key] = f"an EPANET file has no place for `{key}`"
            else:
                left_out.setdefault(key, f"{what} has no effect, and no place in the file")
    return [f"{reason}, so it is left out." for reason in left_out.values()]


def _spell(key: str, number: Number, value: float) -> str:
    if key == "tank_area":
        value = math.sqrt(4 * value / math.pi)
    if number.is_time:
        return spell_time(round(value))
    return f"{(value - number.offset) / number.scale:.12g}"


def spell_time(seconds: int) -> str:
    """EPANET truncates, which can take a second off a time written as h:mm:ss."""
    exact = seconds >= 0 and int(parse_hours(clock(seconds), "")[0] * HOUR) == seconds
    return clock(seconds) if exact else f"{(seconds + 0.25) / HOUR:.7f}"


def _unshare_price(draft: Draft, values: Values, changed: Values, patch: Patch) -> None:
    """A pump's price of 0 stands for the global one. So make that 0, and give each pump its own."""
    shared = draft.global_price
    if shared.row and shared.value and (values["pump_price"] == 0).any():
        patch.set(shared.row, shared.column, "0")
        changed["pump_price"] |= values["pump_price"] == shared.value


def _unshare_curves(draft: Draft, values: Values, changed: Values, patch: Patch) -> None:
    """Give a pump a curve of its own if it has come to differ from others that share its curve."""
    flows, heads = (draft.numbers[key] for key in _CURVE)
    users: dict[str, list[int]] = defaultdict(list)
    for pump, points in enumerate(heads):
        if points and points[0].row.section == "CURVES":
            users[points[0].row.tokens[0]].append(pump)
    for curve, pumps in users.items():
        alike = all((values[key][pumps] == values[key][pumps[0]]).all() for key in _CURVE)
        if alike and curve not in draft.fixed_curves:
            continue
        used = slice(len(heads[pumps[0]]))
        for pump in (p for p in pumps if any(changed[key][p, used].any() for key in _CURVE)):
            names = (f"{curve[:24]}-{n}" for n in range(1, len(draft.curves) + 2))
            name = next(name for name in names if name not in draft.curves)
            rows = draft.curves[name] = [Row.implied("CURVES", name, "", "") for _ in heads[pump]]
            for key, numbers in zip(_CURVE, (flows, heads), strict=True):
                numbers[pump] = [
                    n._replace(row=r) for n, r in zip(numbers[pump], rows, strict=True)
                ]
                changed[key][pump] = True
            row = draft.link_rows[draft.count("pipe") + pump]
            for at in range(3, len(row.tokens) - 1, 2):
                if row.word(at).startswith("HEAD"):
                    patch.set(row, at + 1, name)
