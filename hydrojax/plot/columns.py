"""What there is to show at nodes and links: a run's quantities, a study's frame, parameters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from hydrojax.errors import SimulationError, clock, suggestion
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.plot.axes import UnitSystem, scale_of
from hydrojax.run.result import Result, State

Shown = Result | State | pd.DataFrame | pd.Series
Given = pd.DataFrame | pd.Series | Mapping[str, Any] | ArrayLike
# The quantities of a run, in the order of a map's menus. A pump's are shown on its link.
_OF_PUMPS = ("power", "efficiency", "energy", "cost")
_OF_RUNS = {
    "node": ("pressure", "head", "demand"),
    "link": ("flow", "velocity", "headloss", "status", "opening", *_OF_PUMPS),
}
_INDEX_NAMES = {
    "node": ("node", "junction", "reservoir", "tank"),
    "link": ("link", "pipe", "pump", "valve"),
}


class Column(NamedTuple):
    """A value for every node or every link, or NaN. What does not change has one row.

    With `words`, the values are places among them. `whole` numbers are counts.
    """

    name: str
    unit: str
    values: Float[np.ndarray, "time element"]
    words: tuple[Any, ...] = ()
    whole: bool = False


class Run(NamedTuple):
    """The sound reports of a run, in SI, and why it stopped if it did."""

    time: Float[np.ndarray, " time"]
    tables: Mapping[str, np.ndarray]
    failure: str = ""

    def at(self, rows: Sequence[int] | np.ndarray) -> "Run":
        tables = {name: np.asarray(table)[rows] for name, table in self.tables.items()}
        return Run(np.asarray(self.time)[rows], tables, self.failure)


def sound_run(net: Network, result: Shown | None) -> Run | None:
    if result is None or isinstance(result, pd.DataFrame | pd.Series):
        return None
    if not isinstance(result, Result | State):
        raise TypeError(
            f"`result` must be a run, a state or a study's frame, not a {type(result).__name__}. "
            "Give other values as `nodes` or `links`."
        )
    if np.ndim(result.ok):
        raise ValueError(
            "This is a batch. Pick one member first: jax.tree.map(lambda x: x[0], result)."
        )
    if (result.topology.node_ids, result.topology.link_ids) != (net.node_ids, net.link_ids):
        raise ValueError("`result` is of another network: its ids are not those of `net`.")
    found = {name: getattr(result, name, None) for names in _OF_RUNS.values() for name in names}
    tables = {name: np.atleast_2d(table) for name, table in found.items() if table is not None}
    time = np.atleast_1d(result.time)
    if result.ok:
        return Run(time, tables)
    failure = str(result.failure.explain())
    numbers = [np.isfinite(t).any(axis=1) for t in tables.values() if t.dtype.kind == "f"]
    if isinstance(result, State) or not (sound := np.flatnonzero(np.any(numbers, axis=0))).size:
        raise SimulationError(f"The run failed, and left nothing to show. {failure}")
    return Run(time, tables, failure).at(sound)


def nearest_report(run: Run | None, time: float | None) -> int:
    if time is None:
        return 0
    if run is None:
        raise ValueError("`time` picks a report of a run, but `result` is not a run.")
    if not run.time[0] - 0.5 <= time <= run.time[-1] + 0.5:
        span = f"{clock(run.time[0])} to {clock(run.time[-1])}"
        message = f"`time` is {time:g} s, but the reports are from {span}. {run.failure}"
        raise ValueError(message.strip())
    return int(np.abs(run.time - time).argmin())


def run_columns(net: Network, run: Run | None, kind: str, units: UnitSystem) -> Iterator[Column]:
    for name in _OF_RUNS[kind]:
        if run is None or name not in run.tables or not run.tables[name].size:
            continue
        scale, first = scale_of(name, net.topology, units), len(net.pipe_ids) * (name in _OF_PUMPS)
        words = tuple(status.name.lower() for status in Status) if name == "status" else ()
        values = _padded(net, kind, np.asarray(run.tables[name]) / scale.size, first)
        yield Column(name, scale.unit, values, words)


def parameter_columns(net: Network, kind: str, units: UnitSystem) -> Iterator[Column]:
    p, topology = net.params, net.topology
    if np.ndim(p.length) != 1:
        raise ValueError("`net` is a batch. Pick one first: jax.tree.map(lambda x: x[0], net).")

    def around(first: ArrayLike, gap: Sequence[str], last: ArrayLike) -> np.ndarray:
        return np.concatenate([np.asarray(first), np.full(len(gap), np.nan), np.asarray(last)])

    parameters = {
        "node": {"elevation": around(p.elevation, net.reservoir_ids, p.tank_elevation)},
        "link": {
            "diameter": around(p.diameter, net.pump_ids, p.valve_diameter),
            "length": p.length,
            "roughness": p.roughness,
        },
    }
    for name, values in parameters[kind].items():
        scale = scale_of(name, topology, units)
        yield Column(name, scale.unit, _padded(net, kind, np.asarray(values)[None] / scale.size))


def given_columns(
    net: Network, result: Shown | None, given: Given | None, kind: str
) -> list[Column]:
    """The `given` values, and then the columns of a frame that is by this kind of element."""
    is_frame = isinstance(result, pd.DataFrame | pd.Series)
    frames = [_frame(net, result, kind)] if is_frame and _kind_of(net, result.index) == kind else []
    if given is not None:
        frames.insert(0, _frame(net, given, kind))
    columns = []
    for frame in frames:
        places, units = places_of(net, list(frame.index), kind), frame.attrs.get("units")
        for name in frame.index[frame.index.duplicated()]:
            raise ValueError(f'There is more than one row for {kind} "{name}".')
        for name, series in frame.items():
            unit = units.get(name, "") if isinstance(units, Mapping) else ""
            numbers, words = _encoded(series)
            values = np.full((1, len(getattr(net, f"{kind}_ids"))), np.nan)
            values[0, places] = numbers
            name = "value" if name == 0 and frame.shape[1] == 1 else str(name)
            columns.append(Column(name, unit, values, words, series.dtype.kind in "iu"))
    return columns


def places_of(net: Network, names: Sequence[str], kind: str) -> list[int]:
    places = {name: place for place, name in enumerate(getattr(net, f"{kind}_ids"))}
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"Ids are text, but {name!r} was given as the id of a {kind}.")
        if name not in places:
            raise ValueError(f'"{name}" is not a {kind}.{suggestion(name, places)}')
    return [places[name] for name in names]


def _kind_of(net: Network, index: pd.Index) -> str:
    """A node and a link may have the same id, so the name of the index goes first."""
    for kind, names in _INDEX_NAMES.items():
        if index.name in names:
            return kind
    fitting = [kind for kind in _INDEX_NAMES if index.isin(getattr(net, f"{kind}_ids")).all()]
    if len(fitting) != 1:
        raise ValueError(
            "The frame's index does not tell whether it holds the ids of nodes or of links. "
            "Give the frame as `nodes` or as `links`."
        )
    return fitting[0]


def _frame(net: Network, given: Given, kind: str) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, pd.Series | Mapping):
        series = given if isinstance(given, pd.Series) else pd.Series(dict(given))
        frame = series.map(lambda x: x.item() if getattr(x, "shape", None) == () else x).to_frame()
        frame.attrs = {}  # a Series keeps its frame's units through any arithmetic
        return frame
    ids, values = getattr(net, f"{kind}_ids"), np.asarray(given)
    leading = len(net.junction_ids if kind == "node" else net.pipe_ids)
    if values.shape not in ((len(ids),), (leading,)):
        raise ValueError(
            f"`{kind}s` must be values by id, or have shape ({len(ids)},) or ({leading},), "
            f"not {values.shape}."
        )
    return pd.DataFrame(values, pd.Index(ids[: len(values)]))


def _encoded(series: pd.Series) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Numbers as they are, and anything else as places among its words, the commonest first."""

    def word(value: Any) -> str | bool:
        if isinstance(value, list | tuple | np.ndarray):
            return ", ".join(map(str, value))
        return bool(value) if isinstance(value, bool | np.bool_) else str(value)

    if (series := series.infer_objects()).dtype.kind in "iuf":
        return series.to_numpy(float, na_value=np.nan), ()
    words = series.astype(object).map(word, na_action="ignore")
    known = words.value_counts().index
    places = known.get_indexer(pd.Index(words))
    return np.where(places < 0, np.nan, places), tuple(known.tolist())


def _padded(net: Network, kind: str, table: np.ndarray, first: int = 0) -> np.ndarray:
    after = len(getattr(net, f"{kind}_ids")) - first - table.shape[1]
    return np.pad(table, ((0, 0), (first, after)), constant_values=np.nan)
