"""The GeoJSON that commands write."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import hydrojax as hj
from hydrojax.cli.console import UsageError, out
from hydrojax.cli.outputs import Outputs


def claim_geojson(outputs: Outputs, path: Path | None, crs: str | None) -> None:
    outputs.claim("--geojson", path)
    if crs is None:
        return
    if path is None:
        raise UsageError("--crs needs --geojson.")
    from hydrojax.plot.geojson import named_crs

    try:
        named_crs(crs)
    except ValueError:
        raise UsageError(f'--crs must be a code such as EPSG:27700, but is "{crs}".') from None


def write_geojson(
    outputs: Outputs, path: Path, net: hj.Network, shown: Any, **options: Any
) -> None:
    with outputs.writing(path):
        hj.plot.write_geojson(net, path, shown, **options)
    out.print(f"Wrote {path}", soft_wrap=True)
