"""What the map's script reads: geometry, layers and colours, as JSON. See web/layer.js."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from hydrojax.errors import clock, listing
from hydrojax.network.network import Network
from hydrojax.network.topology import Topology
from hydrojax.plot.layers import Layer, class_breaks, has_values
from hydrojax.plot.layout import element_types, positions, spread
from hydrojax.plot.vertices import link_lines

# A value takes about two bytes of the page.
_MOST_VALUES, _MOST_REPORTS = 8_000_000, 5_000
# The colour maps, less the ends that are too pale to see on white.
_RAMPS = {"node": ("viridis", 0, 0.95), "link": ("plasma", 0.85, 0), "centred": ("coolwarm", 0, 1)}


def pack(
    net: Network,
    time: np.ndarray,
    layers: Mapping[str, Sequence[Layer]],
    row: int = 0,
    notes: Sequence[str] = (),
) -> dict[str, Any]:
    """`layers` are by "node" and "link". The map opens at report `row`."""
    topology, points = net.topology, positions(net.topology)
    lines = spread(topology, link_lines(net, points))
    origin = np.median(points, axis=0)
    digits = 8 - int(np.log10(max(np.ptp(points, axis=0).max(), 1e-30)))

    def flat(places: np.ndarray) -> list[float]:
        return (places - origin).round(digits).ravel().tolist()

    data: dict[str, Any] = {
        kind: {
            "ids": getattr(topology, f"{kind}_ids"),
            "types": element_types(topology, kind),
            "layers": [_packed(layer) for layer in layers[kind] if has_values(layer)],
        }
        for kind in ("node", "link")
    }
    data["node"]["points"] = flat(points)
    data["link"] |= {
        "start": topology.start.tolist(),
        "end": topology.end.tolist(),
        "bends": {link: flat(line[1:-1]) for link, line in enumerate(lines) if len(line) > 2},
    }
    return data | {
        "times": time.tolist(),
        "clocks": [clock(seconds) for seconds in time.tolist()],
        "row": row,
        "colours": _colours(),
        "notes": [note for note in (*notes, _placing(topology, points)) if note],
    }


def kept_reports(
    count: int, width: int, first: int = 0, most: int | None = None
) -> tuple[np.ndarray, str]:
    """Which of `count` reports, of `width` values each, a page holds, and what to say of that.

    Report `first` and the last are always among them.
    """
    most = most or min(_MOST_REPORTS, _MOST_VALUES // max(width, 1))
    if count <= max(most, 3):
        return np.arange(count), ""
    stride = -(-count // max(most - 2, 1))
    rows = np.unique([*range(0, count, stride), first, count - 1])
    return rows, (
        f"To keep the page small, the map and its time series hold {len(rows):,} of the "
        f"{count:,} reports, one in {stride:,}. What happens between them is not shown."
    )


def _placing(topology: Topology, points: np.ndarray) -> str:
    moved = np.flatnonzero((points != topology.coordinates).any(axis=1))
    if len(moved) == len(points):
        return "The file has too few coordinates for a map, so this is a diagram, not to scale."
    names = [topology.node_ids[node] for node in moved]
    return f"Placed by guess, for want of coordinates: {listing('node', names)}." if names else ""


def _packed(layer: Layer) -> dict[str, Any]:
    # From the first element that has a value to the last: the pumps, say, among the links.
    held = np.flatnonzero(~np.isnan(layer.values).all(axis=0))
    table = np.asarray(layer.values)[:, held[0] : held[-1] + 1]
    by_size = layer.role in ("size", "flow")
    return {
        "label": layer.label,
        "role": layer.role,
        "bySize": by_size,
        "centred": layer.centred,
        "words": layer.words,
        "breaks": class_breaks(np.abs(table) if by_size else table, layer.centred),
        "first": int(held[0]),
        "count": table.shape[1],
        "rows": len(table),
        "bytes": _squeezed(table),
    }


def _squeezed(table: np.ndarray) -> str:
    """Floats of three bytes, good to 1 part in 65,000. Like bytes lie together, to deflate well."""
    with np.errstate(over="ignore"):
        floats = np.where(np.isnan(table), np.nan, table).astype("<f4").T.ravel()
    rounded = (floats.view("<u4") + 0x80).astype("<u4")
    planes = rounded.view(np.uint8).reshape(-1, 4).T[1:]
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def _colours() -> dict[str, list[str]]:
    ramps = {
        use: matplotlib.colormaps[name](np.linspace(start, stop, 33))
        for use, (name, start, stop) in _RAMPS.items()
    }
    # The tenth is grey, as are the elements without a value.
    ramps["words"] = matplotlib.colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 8, 9])
    return {use: [to_hex(colour) for colour in ramp] for use, ramp in ramps.items()}
