"""What `size_pipes` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hydrojax.display import Summarised, Summary
from hydrojax.network.network import Network
from hydrojax.studies.design.searching import Ending
from hydrojax.studies.design.sizing.cases import LoadCase
from hydrojax.studies.design.sizing.extremes import columns
from hydrojax.studies.design.sizing.menu import Choice, Menu

# What the frames' columns hold, where that has a unit.
QUANTITIES = {
    "diameter": "diameter",
    "length": "length",
    "min_pressure": "pressure",
    "least_pressure": "pressure",
    "greatest_pressure": "pressure",
    "greatest_velocity": "velocity",
    "tank_fall": "level",
}


@dataclass(frozen=True, eq=False, repr=False)
class Sizing(Summarised):
    """The cheapest design that `size_pipes` found. All is in SI, and extremes are over every step.

    Attributes:
        network: with the new pipes, ready for `write_inp`.
        cost: of all the chosen pipes.
        pipes: a row for each chosen pipe: its `diameter`, `length` and `cost`, whether it is
            `kept` as it was, and its `greatest_velocity`. One that is not laid has a diameter of 0.
        junctions: each one's `least_pressure` and `greatest_pressure`.
        cases: a row for each load case: the `tightest` junction, which is nearest to its least
            pressure or else is lowest, with that `least_pressure`; the `greatest_pressure` and
            `greatest_velocity` anywhere; and the `tank_fall`, the most that a tank ends below its
            first level.
        curve: the `cost` for each `min_pressure` that was asked for, or None. Where nothing was
            found it is NaN, and `failure` says why.
        solves: how many steady states were solved. A run has one for each step.
        seconds: how long the search took.
        ended: `"finished"`, `"time limit"` or `"interrupted"`.
    """

    network: Network
    cost: float
    pipes: pd.DataFrame
    junctions: pd.DataFrame
    cases: pd.DataFrame
    curve: pd.DataFrame | None
    solves: int
    seconds: float
    ended: Ending

    def _summary(self) -> Summary:
        kept = np.count_nonzero(self.pipes["kept"])
        rows = {
            "cost": f"{self.cost:,.2f}",
            "pipes": f"{len(self.pipes) - kept:,} sized" + f", {kept:,} kept" * bool(kept),
            "search": f"local; {self.solves:,} solves; {self.ended}",
        }
        for name, case in self.cases.iterrows():
            rows[f"case {name}"] = f"{case['least_pressure']:.2f} m at junction {case['tightest']}"
        return Summary("Sizing", rows)


def sized(net: Network, menu: Menu, choice: Choice) -> Network:
    diameter, roughness, laid = menu.bore(choice)
    absent = {net.pipe_ids[pipe]: 0.0 for pipe in np.flatnonzero(laid == 0)}
    net = net.replace(diameter=diameter, roughness=roughness)
    return net.replace(in_service=absent) if absent else net


def frames(
    menu: Menu, choice: Choice, cases: Sequence[LoadCase], extremes: Sequence[np.ndarray]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """By pipe, by junction and by case."""
    net, bore = cases[0].net, menu.bore(choice)
    at, worst = columns(net.topology), np.array([least.min(axis=0) for least in extremes])
    low, high = worst[:, at["min_pressure"]], -worst[:, at["max_pressure"]]
    speed = -worst[:, at["max_velocity"]]
    pipes = {
        "diameter": bore.diameter * bore.laid,
        "length": np.asarray(net.params.length),
        "cost": menu.pick(menu.cost, choice),
        "kept": menu.pick(menu.kept, choice),
        "greatest_velocity": speed.max(axis=0),
    }
    junctions = {"least_pressure": low.min(axis=0), "greatest_pressure": high.max(axis=0)}
    tightest = list(map(_tightest, cases, low))
    fall = np.asarray(net.params.tank_initial_level) - worst[:, at["final_level"]]
    by_case = {
        "tightest": [net.junction_ids[junction] for junction in tightest],
        "least_pressure": low[np.arange(len(cases)), tightest],
        "greatest_pressure": high.max(axis=1),
        "greatest_velocity": speed.max(axis=1),
        "tank_fall": fall.max(axis=1, initial=0.0),
    }
    return (
        _frame(net, pipes, net.pipe_ids, "pipe").loc[menu.chosen],
        _frame(net, junctions, net.junction_ids, "junction"),
        _frame(net, by_case, [case.name for case in cases], "case"),
    )


def _tightest(case: LoadCase, pressure: np.ndarray) -> int:
    spare = pressure - case.limits["min_pressure"]
    return int(np.nanargmin(pressure if np.isnan(spare).all() else spare))


def _frame(net: Network, table: Mapping[str, Any], ids: Sequence[str], kind: str) -> pd.DataFrame:
    frame, units = pd.DataFrame(dict(table), pd.Index(ids, name=kind)), net.topology.units
    frame.attrs["units"] = {k: units.of(q, "si").name for k, q in QUANTITIES.items() if k in table}
    return frame
