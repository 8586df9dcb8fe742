"""The network and its results as GeoJSON, for QGIS and the like."""

import json
import math
import os
import re
import warnings
from typing import Any

import numpy as np

from hydrojax.errors import HydraulicWarning, InpWarning, listing
from hydrojax.network.network import Network
from hydrojax.plot.axes import UnitSystem
from hydrojax.plot.columns import (
    Column,
    Given,
    Shown,
    given_columns,
    nearest_report,
    parameter_columns,
    run_columns,
    sound_run,
)
from hydrojax.plot.layout import element_types
from hydrojax.plot.saving import write_beside
from hydrojax.plot.vertices import link_lines


def write_geojson(
    net: Network,
    path: str | os.PathLike[str],
    result: Shown | None = None,
    *,
    time: float | None = None,
    nodes: Given | None = None,
    links: Given | None = None,
    crs: str | int | None = None,
    units: UnitSystem = "SI",
) -> None:
    """Write nodes as points, and links as lines through their vertices, with their values.

    An element without coordinates is written with no geometry, and a warning names it. The file at
    `path` is replaced whole or not at all.

    Args:
        net: the network.
        path: the `.geojson` file.
        result: a run, a state, or a study's frame by junction or by pipe.
        time: the report of a run to write: the nearest to this many seconds. By default the first.
        nodes: more values: a frame, Series or dict by id, or an array over the nodes or junctions.
        links: likewise, for the links or pipes.
        crs: the system that the file's coordinates are in, such as `"EPSG:27700"`. They are
            written as they are. Without it, a GIS takes them for longitude and latitude.
        units: `"SI"` or `"file"`, for a run's quantities and the parameters. A frame's numbers are
            written as they are.
    """
    head = {"type": "FeatureCollection"} | ({} if crs is None else {"crs": named_crs(crs)})
    run = sound_run(net, result)
    row, features, unit_names = nearest_report(run, time), [], {}
    if run is not None:
        run = run.at([row])
        if run.failure:
            message = f"The run failed after the report that is written. {run.failure}"
            warnings.warn(message, HydraulicWarning, stacklevel=2)
    points = net.topology.coordinates
    for kind, given, shapes in (("node", nodes, points), ("link", links, link_lines(net, points))):
        fields = _identities(net, kind)
        columns = [*run_columns(net, run, kind, units), *parameter_columns(net, kind, units)]
        if run is not None:
            columns.insert(0, Column("time", "s", np.full((1, len(shapes)), run.time[0])))
        unit_names[f"{kind}s"] = named = {}
        for column in columns + given_columns(net, result, given, kind):
            name = column.name
            while name in fields:
                name += "_given"
            fields[name] = _cells(column)
            named |= {name: column.unit.replace("³", "3")} if column.unit else {}
        for shape, *cells in zip(shapes, *fields.values(), strict=True):
            properties = dict(zip(fields, cells, strict=True))
            features.append(
                {"type": "Feature", "properties": properties, "geometry": _geometry(shape)}
            )
    _warn_of_unplaced(features, len(points))
    text = _json(head | {"units": unit_names})[:-1] + ',"features":[\n'
    text += ",\n".join(map(_json, features)) + "\n]}\n"
    # A byte that the network's encoding could not read becomes a JSON escape.
    write_beside(net.source, path, text.encode("utf-8", "backslashreplace"))


def named_crs(crs: str | int) -> dict[str, Any]:
    """The member of the 2008 specification, which GDAL and so QGIS still read."""
    found = re.fullmatch(r"(?:EPSG:)?(\d+)|([A-Z][\w-]*):(\w+)|(urn:ogc:\S+)", str(crs), re.I)
    if not found:
        raise ValueError(f'`crs` must be a code such as "EPSG:27700", but is {crs!r}.')
    epsg, authority, code, urn = found.groups()
    name = urn or f"urn:ogc:def:crs:{(authority or 'EPSG').upper()}::{epsg or code}"
    if epsg == "4326":  # whose own order is latitude first
        name = "urn:ogc:def:crs:OGC:1.3:CRS84"
    return {"type": "name", "properties": {"name": name}}


def _identities(net: Network, kind: str) -> dict[str, list[Any]]:
    topology = net.topology
    fields = {"id": list(getattr(net, f"{kind}_ids")), "type": element_types(topology, kind)}
    if kind == "link":
        for name, places in (("start", topology.start), ("end", topology.end)):
            fields[name] = [net.node_ids[place] for place in places]
    return fields


def _cells(column: Column) -> list[Any]:
    def cell(value: float) -> Any:
        if column.words:
            return column.words[int(value)]
        # Twelve digits give back the file's own number, after its trip through SI.
        return int(value) if column.whole else float(f"{value:.12g}")

    if endless := np.isinf(column.values).sum():
        message = f'JSON has no infinity, so "{column.name}" is null for {endless:,} such values.'
        warnings.warn(message, stacklevel=3)
    return [cell(value) if math.isfinite(value) else None for value in column.values[0].tolist()]


def _geometry(shape: np.ndarray) -> dict[str, Any] | None:
    if not np.isfinite(shape).all():
        return None
    return {"type": "Point" if shape.ndim == 1 else "LineString", "coordinates": shape.tolist()}


def _warn_of_unplaced(features: list[dict[str, Any]], nodes: int) -> None:
    lost_nodes, lost_links = (
        [feature["properties"]["id"] for feature in part if feature["geometry"] is None]
        for part in (features[:nodes], features[nodes:])
    )
    if lost_nodes:
        names = listing("node", lost_nodes)
        also = f", as for {listing('link', lost_links)}" if lost_links else ""
        message = f"There are no coordinates for {names}, so the geometry is null{also}."
        warnings.warn(message, InpWarning, stacklevel=3)


def _json(data: Any) -> str:
    return json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
