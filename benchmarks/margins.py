"""`improve_margin` beside the paper's ranking: python benchmarks/margins.py CATALOGUE [NAME ...]

The rival goes down `rank_parameters(total=False)` with the same catalogue, budget, demands and
limits. It tries each size that it can still afford on the true margin, and buys the best if that
gains anything. A second rival does the same down `margin_derivatives` by diameter. A budget is a
share of the cost of laying the whole network again.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import in_new_process, print_machine, print_table

import hydrojax as hj
from hydrojax.studies.design.margin.choices import Choices
from hydrojax.studies.design.margin.measures import Authority, Stability
from hydrojax.studies.design.margin.points import Points, Question
from hydrojax.studies.design.margin.trials import Trials
from hydrojax.studies.design.searching import Search
from hydrojax.tables.catalogue import Catalogue, read_catalogue


def down_the_ranking(
    ranking: pd.Series, net: hj.Network, catalogue: Catalogue, budget: float, ours: hj.Improvement
) -> float:
    choices = Choices.of(net, catalogue, budget, np.arange(len(net.pipe_ids)), narrowing=True)
    stability, no_limit = ours.objective == "stability", np.full(len(net.junction_ids), np.nan)
    question = Question((), False, None if stability else (7200.0, 300.0))
    measure = Stability(skip_neutral=False) if stability else Authority()
    points = Points(net, choices, ours.margins.index.to_numpy(), 0.0, question)
    trials = Trials(points, measure, Search("Ranking"), no_limit, no_limit)
    best = trials.first
    for pipe in map(net.pipe_ids.index, ranking.index.get_level_values("id")):
        affordable = choices.cost[pipe] <= budget - choices.spent(best.design)
        options = np.flatnonzero(choices.allowed[pipe] & affordable)[1:]
        designs = np.tile(best.design, (len(options), 1))
        designs[:, pipe] = options
        best = trials.best_of(list(designs), best) or best
    return best.margin


def compared(name: str, sizes: Path, share: float, objective: str) -> list[float | None]:
    net = hj.example(name)
    catalogue = read_catalogue(sizes, net)
    prices = np.interp(net.params.diameter, catalogue.diameter, catalogue.cost)
    budget, start = share * float(prices @ net.params.length), time.perf_counter()
    ours = hj.improve_margin(net, catalogue, budget, objective=objective, progress=False)  # pyright: ignore
    seconds = time.perf_counter() - start
    point = hj.steady_state(net)
    rankings = [hj.rank_parameters(net, point, total=False)]
    if objective == "stability":
        rankings.append(hj.margin_derivatives(net, point, "diameter"))
    rivals = [down_the_ranking(ranking, net, catalogue, budget, ours) for ranking in rankings]
    gains = [100 * (x / ours.before - 1) for x in (ours.after, ours.predicted, *rivals)]
    return [budget, len(ours.pipes), *[*gains, None][:4], ours.solves, seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("names", nargs="*", default=["Net3", "L-TOWN"])
    parser.add_argument("--share", type=float, default=0.05)
    parser.add_argument("--objectives", nargs="+", default=["stability", "authority"])
    options = parser.parse_args()
    print_machine()
    rows = {
        f"{name}, {goal}": in_new_process(compared, name, options.catalogue, options.share, goal)
        for name in options.names
        for goal in options.objectives
    }
    gains = "gain (%)", "to first order (%)", "down the ranking (%)", "down the derivatives (%)"
    print_table(("budget", "pipes", *gains, "solves", "with compiling (s)"), rows)


if __name__ == "__main__":
    main()
