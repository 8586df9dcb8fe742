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
from hydrojax.inp.readback import check_reads_back, describe, numbers_at
from hydrojax.inp.reader import parameter_arrays, read_draft
from hydrojax.inp.row import Number, Row, parse_hours
from hydrojax.network.network import Network
from hydrojax.network.params import FIELDS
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

    Raises:
        InpError: if a changed value is one that an EPANET file cannot hold. The new text is read
            back before it is written, and refused if it gives another network.
    """
    name = os.fspath(path)
    write_atomically(Path(name), rewritten(net, name))


def concrete_values(net: Network, draft: Draft, caller: str, verb: str) -> dict[str, np.ndarray]:
    """The parameters of one network, whose file is the `draft`."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(net.params)):
        raise TypeError(f"{caller} needs concrete values. Call it outside jit, grad and vmap.")
    original = parameter_arrays(draft)
    values = {key: np.asarray(getattr(net.params, key)) for key in FIELDS}
    if any(values[key].shape != original[key].shape for key in original):
        raise InpError(f"{caller}: this is a batch of networks. {verb} one member at a time.")
    return values


def rewritten(net: Network, name: str) -> bytes:
    draft = read_draft(net.source)
    original, values = parameter_arrays(draft), concrete_values(net, draft, "write_inp", "Write")
    changed = {key: values[key] != original[key] for key in original}
    if not any(mask.any() for mask in changed.values()):
        return net.source.data
    if (invalid := find_invalid(net.topology, net.params).tolist())[0] >= 0:
        raise InpError(f"{name}: {explain_invalid(net.topology, *invalid)}")
    # The required pressure's default follows the minimum, so state both or neither.
    changed["required_pressure"] |= changed["minimum_pressure"]

    patch = Patch(draft.document)
    left_out: dict[str, str] = {}
    _unshare_curves(draft, values, changed, patch)
    _unshare_price(draft, values, changed, patch)
    for key, mask in changed.items():
        for place, number in numbers_at(draft, key, mask):
            if number.row is not None:
                patch.set(number.row, number.column, _spell(key, number, float(values[key][place])))
                continue
            what = describe(net.topology, key, place)
            if key in _NEVER_UNUSED:
                raise InpError(f"{name}: the file has no place for {what}.")
            if key in _RIGID_ONLY:
                left_out[key] = f"an EPANET file has no place for `{key}`"
            else:
                left_out.setdefault(key, f"{what} has no effect, and no place in the file")

    written = dataclasses.replace(net.source, name=name).holding(patch.text())
    check_reads_back(written, draft, net.topology, values)
    for reason in left_out.values():
        warnings.warn(f"{name}: {reason}, so it is left out.", InpWarning, stacklevel=3)
    return written.data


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


def _unshare_price(
    draft: Draft, values: dict[str, np.ndarray], changed: dict[str, np.ndarray], patch: Patch
) -> None:
    """A pump's price of 0 stands for the global one. So make that 0, and give each pump its own."""
    shared = draft.global_price
    if shared.row and shared.value and (values["pump_price"] == 0).any():
        patch.set(shared.row, shared.column, "0")
        changed["pump_price"] |= values["pump_price"] == shared.value


def _unshare_curves(
    draft: Draft, values: dict[str, np.ndarray], changed: dict[str, np.ndarray], patch: Patch
) -> None:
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
