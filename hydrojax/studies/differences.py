"""How two runs differ, with their elements matched by id."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hydrojax.network.topology import Topology
from hydrojax.run.result import OUTPUTS, Result

_SAME_TIME = 1e-3  # seconds
COMPARED = ("pressure", "head", "level", "demand", "flow", "velocity", "headloss", "energy")


class Layouts(NamedTuple):
    """Of the links in both networks, those that are `reversed` in the second, and those that are
    `moved` to other nodes."""

    reversed: list[str]
    moved: list[str]


def compare_layouts(a: Topology, b: Topology) -> Layouts:
    ends_a, ends_b = (
        {
            link: (t.node_ids[start], t.node_ids[end])
            for link, start, end in zip(t.link_ids, t.start, t.end, strict=True)
        }
        for t in (a, b)
    )
    others = [link for link in a.link_ids if ends_b.get(link, ends_a[link]) != ends_a[link]]
    turned = [link for link in others if ends_b[link] == ends_a[link][::-1]]
    return Layouts(turned, sorted(set(others) - set(turned), key=a.link_places.__getitem__))


def shared_rows(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places, in each, of the times that both have."""
    nearest = np.minimum(np.searchsorted(b, a - _SAME_TIME), len(b) - 1)
    shared = np.abs(b[nearest] - a) <= _SAME_TIME
    return np.flatnonzero(shared), nearest[shared]


def paired(a: Result, b: Result, quantity: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A quantity at the times and elements that both have. Flows go by the directions in `a`."""
    per = "link" if quantity == "status" else OUTPUTS[quantity][0]
    rows, frames = shared_rows(np.asarray(a.time), np.asarray(b.time)), []
    for result, own in zip((a, b), rows, strict=True):
        values = np.asarray(getattr(result, "pressure" if quantity == "level" else quantity))[own]
        values = values[:, result.topology.tanks] if quantity == "level" else values
        ids = pd.Index(getattr(result.topology, f"{per}_ids"), object)
        frames.append(pd.DataFrame(values, np.asarray(a.time)[rows[0]], ids))
    both = frames[0].columns.intersection(frames[1].columns, sort=False)
    one, other = (frame.reindex(columns=both) for frame in frames)
    if quantity == "flow":
        other *= np.where(both.isin(compare_layouts(a.topology, b.topology).reversed), -1, 1)
    return one, other


def differences(a: Result, b: Result) -> pd.DataFrame:
    """A row for each quantity and id, in SI: the `time` at which the runs differ most there, the
    values in `a` and `b` then, that `difference`, b less a, and its `mean` over the reports."""
    tables = {}
    for quantity in COMPARED:
        one, other = paired(a, b, quantity)
        gap = other.to_numpy() - one.to_numpy()
        at = np.abs(gap).argmax(axis=0), np.arange(gap.shape[1])
        columns = {
            "time": one.index.to_numpy()[at[0]],
            "a": one.to_numpy()[at],
            "b": other.to_numpy()[at],
            "difference": gap[at],
            "mean": gap.mean(axis=0),
        }
        tables[quantity] = pd.DataFrame(columns, one.columns)
    return pd.concat(tables, names=["quantity", "id"])
