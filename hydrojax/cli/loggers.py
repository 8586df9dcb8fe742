"""Logger files on the command line: the options that commands share, and reading what they name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_type_hints

import typer

import hydrojax as hj
from hydrojax.cli.console import UsageError, out
from hydrojax.errors import clock

if TYPE_CHECKING:
    from hydrojax.tables.field import Fieldwork

Files = list[Path] | None
OBSERVED = ("heads", "pressures", "flows", "levels")
_BOUNDARIES = ("source_heads", "demands", "inflows", "pump_states", "valve_settings")


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


def _observed(text: str) -> Any:
    return _option("Observations: CSV or Excel. Repeat any", "FILE", text)


def _boundary(text: str) -> Any:
    return _option("Measured boundaries: CSV or Excel. Repeat any", "FILE", text)


def _reading(metavar: str | None, text: str, *names: str) -> Any:
    return _option("Reading logger files", metavar, text, *names)


class Field(NamedTuple):
    """What was read. The `network` has the measured boundaries, and all times are of its runs."""

    network: hj.Network
    observations: hj.Observations
    reference: hj.Observations | None


@dataclass(frozen=True)
class BoundaryFiles:
    """The options of a command that takes measured boundaries."""

    source_heads: Annotated[Files, _boundary("Heads of reservoirs.")] = None
    demands: Annotated[Files, _boundary("Demands at junctions.")] = None
    inflows: Annotated[Files, _boundary("Flows in the links that meter a zone.")] = None
    pump_states: Annotated[Files, _boundary("On, off or a relative speed.")] = None
    valve_settings: Annotated[Files, _boundary("Open, closed or a setting.")] = None
    columns: Annotated[
        Path | None, _reading("FILE", "Each heading, its id, and perhaps its logger's elevation.")
    ] = None
    sheet: Annotated[
        list[str] | None, _reading("[QUANTITY=]NAME", "The sheet of a workbook. Repeat it.")
    ] = None
    unit: Annotated[
        list[str] | None, _reading("QUANTITY=UNIT", "Where a file states none: flow=L/s, time=h.")
    ] = None
    start: Annotated[str | None, _reading("DATE", "When the run starts: 2024-03-04T00:00.")] = None
    timezone: Annotated[
        str | None, _reading("ZONE", "Of the loggers' clocks, such as Europe/London.")
    ] = None
    day_first: Annotated[
        bool | None,
        _reading(None, "The order in a date like 03/04/2024.", "--day-first/--month-first"),
    ] = None
    decimal: Annotated[str | None, _reading("MARK", "The decimal mark, if no number shows it.")] = (
        None
    )

    @property
    def files(self) -> list[Path]:
        """All that is read, for `Outputs` to protect."""
        tables = self._tables(*OBSERVED, *_BOUNDARIES).values()
        return [path for paths in (*tables, [self.columns]) for path in paths if path]

    def network(self, net: hj.Network, duration: float | None = None) -> hj.Network:
        """`net` with any measured boundaries, which by default decide its `duration`."""
        if not self._tables(*_BOUNDARIES):
            for name in (
                field.name for field in fields(self) if getattr(self, field.name) is not None
            ):
                raise UsageError(
                    f"--{name.replace('_', '-')} is for logger files, such as --demands."
                )
            return net
        boundaries = self._read(net, {}, duration).boundaries
        return boundaries.network if boundaries else net

    def _read(
        self, net: hj.Network, reference: dict[str, list[Path]], duration: float | None
    ) -> Fieldwork:
        from hydrojax.tables.field import read_field
        from hydrojax.tables.logbook import Logbook

        given = {
            name: getattr(self, name) for name in ("columns", "timezone", "day_first", "decimal")
        }
        book = Logbook(net, sheet=self._sheets(), units=pairs("--unit", self.unit, str), **given)
        observed, earlier, measured = (
            {name.removesuffix("s"): paths for name, paths in tables.items()}
            for tables in (self._tables(*OBSERVED), reference, self._tables(*_BOUNDARIES))
        )
        found = read_field(book, observed, earlier, measured, self.start, duration)
        if boundaries := found.boundaries:
            since = f" from {boundaries.start}" if boundaries.start else ""
            run = f"The run lasts {clock(boundaries.network.topology.times.duration)}{since}."
            for sentence in (*boundaries.changes, run):
                out.print(sentence, soft_wrap=True)
        return found

    def _sheets(self) -> dict[str, list[str]]:
        """A bare name is for each quantity that has none of its own."""
        named: dict[str, list[str]] = {"": []}
        for text in self.sheet or ():
            name, sheet = _keyed(text, (*OBSERVED, *_BOUNDARIES))
            named.setdefault(name, []).append(sheet)
        return {name: named.get(name, named[""]) for name in (*OBSERVED, *_BOUNDARIES)}

    def _tables(self, *names: str) -> dict[str, list[Path]]:
        return {name: paths for name in names if (paths := getattr(self, name, None))}


@dataclass(frozen=True)
class _ObservationFiles:
    heads: Annotated[Files, _observed("Heads at nodes.")] = None
    pressures: Annotated[Files, _observed("Pressures at nodes.")] = None
    flows: Annotated[Files, _observed("Flows in links.")] = None
    levels: Annotated[Files, _observed("Levels in tanks.")] = None


@dataclass(frozen=True)
class Loggers(BoundaryFiles, _ObservationFiles):
    """The options of a command that takes observations too."""

    def read(self, net: hj.Network, reference: Sequence[str] | None = None) -> Field:
        """`reference` names the files of an earlier period, each as `FILE` or `QUANTITY=FILE`."""
        if not self._tables(*OBSERVED):
            raise UsageError("Give observations: --heads, --pressures, --flows or --levels.")
        seen, before, boundaries = self._read(net, self._reference(reference), None)
        assert seen is not None
        return Field(boundaries.network if boundaries else net, seen, before)

    def reference_files(self, reference: Sequence[str] | None) -> list[Path]:
        return [path for paths in self._reference(reference).values() for path in paths]

    def _reference(self, texts: Sequence[str] | None) -> dict[str, list[Path]]:
        given, found = list(self._tables(*OBSERVED)), {}
        for text in texts or ():
            name, path = _keyed(str(text), OBSERVED)
            if not name and len(given) > 1:
                raise UsageError(
                    f"--reference {text} could hold {' or '.join(given)}. Say which, as in "
                    f"--reference {given[0]}={text}."
                )
            found.setdefault(name or (*given, "heads")[0], []).append(Path(path))
        return found


def _keyed(text: str, quantities: Sequence[str]) -> tuple[str, str]:
    """The two parts of `QUANTITY=VALUE`, or else nothing and the whole."""
    key, _, value = text.partition("=")
    name = f"{key.replace('-', '_').removesuffix('s')}s"
    return (name, value) if value and name in quantities else ("", text)


def with_logger_options(command: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of options. So it is shown the fields of the command's argument
    `loggers`, a `Loggers` or `BoundaryFiles`, in that argument's place."""
    hints = get_type_hints(command, include_extras=True)
    group = hints.pop("loggers")
    assert isinstance(group, type) and is_dataclass(group)
    hints |= get_type_hints(group, include_extras=True)
    names, shown = [field.name for field in fields(group)], []
    for own in inspect.signature(command).parameters.values():
        for name in names if own.name == "loggers" else [own.name]:
            default = None if own.name == "loggers" else own.default
            shown.append(own.replace(name=name, default=default, annotation=hints[name]))

    @wraps(command)
    def spread(**given: Any) -> None:
        command(loggers=group(**{name: given.pop(name) for name in names}), **given)

    vars(spread)["__signature__"] = inspect.Signature(shown)
    spread.__annotations__ = hints
    return spread


def pairs(
    option: str, texts: Sequence[str] | None, convert: Callable[[str], Any]
) -> dict[Any, Any]:
    """The values of an option that is repeated as `KEY=VALUE`."""
    found = {}
    for text in texts or ():
        key, _, value = text.rpartition("=")
        try:
            found[key] = convert(value)
        except ValueError:
            key = ""
        if not key:
            example = "flow=L/s" if convert is str else "head=0.5"
            raise UsageError(f'{option} is "{text}", but must be like {example}.')
    return found
