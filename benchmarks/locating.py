"""How well faults are found: python benchmarks/locating.py L-TOWN.inp LOGGERS.csv [PART ...]

LOGGERS.csv is a file of heads, of which only the loggers' places are used. The searches are those
behind `locate_leak` and `locate_closure`, with the model's run and Jacobians kept between cases.
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from locating_cases import NOISE, TIMES, Day, Days
from scipy.optimize import linear_sum_assignment
from timing import print_table

import hydrojax as hj
from hydrojax.network.graph import supplied
from hydrojax.studies.locating.closures import search_closures
from hydrojax.studies.locating.comparison import Binned, Comparison, bins_for
from hydrojax.studies.locating.leaks import MOST_LEAKS, search_leaks
from hydrojax.studies.locating.periods import Period
from hydrojax.studies.locating.pipes import distances
from hydrojax.studies.locating.throttles import Throttles
from hydrojax.tables.observations import Sensor

NEAR, CONFIDENCE, RANDOM_SETS, PLACED = 300.0, 0.95, 20, 10
SIZES = 1.0, 2.5, 5.0, 10.0  # L/s
PARTS = "one", "alone", "three", "none", "shut", "placing"


class Trials:
    """Searches with one set of loggers, among the nodes of the `days`."""

    def __init__(self, days: Days, loggers: Sequence[str]) -> None:
        self.days, self._columns = days, [days.nodes.index(name) for name in loggers]
        sensors = [Sensor("head", name) for name in loggers]
        self.period = Period(days.net, sensors, TIMES, bins_for(len(loggers)))
        topology, unpumped = days.net.topology, np.ones(len(days.net.link_ids), bool)
        unpumped[topology.pumps] = False
        reached = supplied(topology, unpumped, np.isin(topology.node_ids, loggers))
        self.logged = reached[topology.start]  # links with no pump between them and some logger

    def compared(self, seed: int, kind: str, reference: bool) -> tuple[Day, Comparison]:
        def binned(day: Day) -> Binned:
            unknown = np.full(len(self._columns), np.nan)
            return Binned(self.period, day.heads[:, self._columns].astype(float), unknown)

        day, before = self.days(seed, kind), reference and binned(self.days(seed, "reference"))
        return day, Comparison(binned(day), before or None)

    def leaks(
        self, seeds: Iterable[int], kind: str, reference: bool = True, most: int = MOST_LEAKS
    ) -> pd.DataFrame:
        rows = []
        for seed in seeds:
            day, comparison = self.compared(seed, kind, reference)
            rows += self.judged(day, search_leaks(comparison, most, CONFIDENCE))
        return pd.DataFrame(rows)

    def closures(self, seeds: Iterable[int], kind: str) -> pd.DataFrame:
        rows, throttles = [], Throttles(self.period)
        for seed in seeds:
            day, comparison = self.compared(seed, kind, reference=False)
            rows += self.judged(day, search_closures(comparison, throttles, CONFIDENCE))
        return pd.DataFrame(rows)

    def judged(self, day: Day, location: hj.Location) -> Iterator[dict[str, float]]:
        """A row for each true fault, which is matched with at most one that was reported."""
        net = self.days.net
        faults, places = location.faults, net.topology.link_places
        if not len(day.pipes):
            yield {"reported": len(faults)}
            return
        apart = distances(net, day.pipes)
        first = apart[:, places[location.candidates.index[0]]]
        apart = apart[:, [places[name] for name in faults.iloc[:, 0]]]
        matched = dict(zip(*linear_sum_assignment(np.minimum(apart, 3 * NEAR)), strict=True))
        for n, pipe in enumerate(day.pipes):
            own = faults.iloc[matched[n]] if n in matched else None
            yield {
                "flow": 1e3 * day.flows[n] if len(day.flows) else np.nan,
                "logged": self.logged[pipe],
                "reported": len(faults),
                "first": first[n],
                "distance": np.inf if own is None else apart[n, matched[n]],
                "held": net.pipe_ids[pipe] in location.search_area,
                "length": np.nan if own is None else own["length"],
                "estimate": np.nan if own is None else 1e3 * own.get("flow", np.nan),
            }


def print_leaks(title: str, rows: pd.DataFrame) -> None:
    def figures(part: pd.DataFrame) -> list[float]:
        found = part.loc[np.isfinite(part["distance"])]
        shares = len(found) / len(part), (part["distance"] <= NEAR).mean(), found["held"].mean()
        error = (found["estimate"] / found["flow"] - 1).abs().median()
        medians = found["distance"].median(), found["length"].median(), 100 * error
        return [len(part), *(100 * share for share in shares), *medians]

    logged, unlogged = rows.loc[rows["logged"]], rows.loc[~rows["logged"]]
    classes = logged.groupby(pd.cut(logged["flow"], SIZES), observed=True)
    parts = {f"{size.left:g} to {size.right:g} L/s": part for size, part in classes}
    parts |= {"beyond a pump from every logger": unlogged, "all": rows}
    table = {name: figures(part) for name, part in parts.items() if len(part)}
    columns = "leaks", "reported %", f"within {NEAR:g} m %", "in the area %", "distance m"
    print(title)
    print_table([*columns, "area m", "error in flow %"], table)


def print_closures(net: hj.Network, rows: pd.DataFrame) -> None:
    share = 100 * rows["length"].median() / float(np.sum(net.params.length))
    figures = 100 * (rows["reported"] > 0).mean(), 100 * rows["held"].mean()
    columns = "cases", "reported %", "in the area %", "area m", "area % of the network"
    print_table(columns, {"a shut pipe": (len(rows), *figures, rows["length"].median(), share)})


def print_placing(net: hj.Network, seeds: Sequence[int], folder: Path | None) -> None:
    """Every case counts, by the first candidate of a search for one leak, reported or not."""
    days, random = Days(net, net.junction_ids, folder), np.random.default_rng(0)
    sets = [list(hj.place_sensors(net, PLACED, noise=NOISE).index)]
    sets += [random.choice(net.junction_ids, PLACED, False).tolist() for _ in range(RANDOM_SETS)]
    means = [Trials(days, own).leaks(seeds, "one", most=1)["first"].mean() for own in sets]
    figures = means[0], min(means[1:]), np.median(means[1:]), max(means[1:])
    columns = "placed", f"best of {RANDOM_SETS} random sets", "their median", "their worst"
    print_table(columns, {f"mean distance in m, {len(seeds)} cases": figures})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("loggers", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}. By default all")
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep EPANET's days here")
    given = parser.parse_args()
    warnings.simplefilter("ignore", hj.StudyWarning)
    net, parts = hj.read_inp(given.network), given.parts or PARTS
    loggers = [sensor.id for sensor in hj.read_observations(net, heads=given.loggers).sensors]
    seeds = range(given.first_seed, given.first_seed + given.cases)
    trials = Trials(Days(net, loggers, given.folder), loggers)
    if "one" in parts:
        print_leaks("One leak", trials.leaks(seeds, "one"))
    if "alone" in parts:
        print_leaks("One leak, with no reference", trials.leaks(seeds, "one", reference=False))
    if "three" in parts:
        print_leaks("Three leaks", trials.leaks(seeds, "three"))
    if "none" in parts:
        searches = {
            "a leak": trials.leaks(seeds, "none"),
            "a leak, with no reference": trials.leaks(seeds, "none", reference=False),
        }
        alarms = {name: [(rows["reported"] > 0).sum()] for name, rows in searches.items()}
        print_table([f"reported in {len(seeds)} cases with none"], alarms)
    if "shut" in parts:
        print_closures(net, trials.closures(seeds, "shut"))
    if "placing" in parts:
        print_placing(net, seeds, given.folder)


if __name__ == "__main__":
    main()
