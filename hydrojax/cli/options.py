"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import parse_step, parse_time


class Model(StrEnum):
    RIGID = "rigid"
    QUASI_STEADY = "quasi-steady"


class Shortage(StrEnum):
    STOP = "stop"
    CONTINUE = "continue"


class System(StrEnum):
    SI = "si"
    FILE = "file"


File = Annotated[
    str, typer.Argument(help="An EPANET .inp file, or an example such as Net3.", metavar="FILE")
]
ModelOption = Annotated[
    Model, typer.Option(help="rigid has inertia and ramps; quasi-steady is EPANET's model.")
]
Duration = Annotated[
    float | None,
    typer.Option(
        parser=parse_time,
        metavar="TIME",
        help="Such as 24h, 90min, 7d, 6:30, or plain seconds. Default: the file's.",
    ),
]
ReportStep = Annotated[
    float | None,
    typer.Option(parser=parse_step, metavar="TIME", help="Between results. Default: the file's."),
]
Smoothing = Annotated[
    float, typer.Option(parser=parse_time, metavar="TIME", help="The rigid model's ramp width.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The file's encoding, such as cp1250. Default: detected.")
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page with a map, for a browser.")
]
Groups = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="CSV",
        help="Ids and their groups, which then vary as one. For each parameter in turn.",
    ),
]
UnitsOption = Annotated[
    System,
    typer.Option(
        "--units",
        case_sensitive=False,
        help="Print and write in SI, or in the file's own units. What you type is read the same "
        "either way.",
    ),
]
Force = Annotated[
    bool,
    typer.Option("--force", help="Replace files that hydrojax did not write, or that were edited."),
]
ShortageOption = Annotated[
    Shortage, typer.Option(help="If a demand cannot be supplied: stop, or go on without it.")
]
Close = Annotated[
    list[str] | None,
    typer.Option(metavar="ID", help="Hold a link shut, whatever the controls say. Repeat it."),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME[:ID]=VALUE",
        help="A parameter, option or time, in SI unless a unit follows: roughness:P1=90, "
        "extra_demand:J7=500gpm, pressure_driven=true. Repeat it.",
    ),
]
Store = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Keep finished chunks here, and resume.")
]
GeoJson = Annotated[
    Path | None, typer.Option(metavar="FILE.geojson", help="Write the results for a GIS.")
]
Crs = Annotated[
    str | None,
    typer.Option(metavar="CODE", help="The coordinates' system, for --geojson: EPSG:27700."),
]
