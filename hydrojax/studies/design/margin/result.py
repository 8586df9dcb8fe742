"""What `improve_margin` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hydrojax.display import Summarised, Summary
from hydrojax.network.network import Network
from hydrojax.studies.design.margin.choices import chosen
from hydrojax.studies.design.margin.trials import Trial, Trials
from hydrojax.studies.design.searching import Ending


@dataclass(frozen=True, eq=False, repr=False)
class Improvement(Summarised):
    """The pipes to replace, and what that gains. Every number is in SI units.

    Attributes:
        network: with the new pipes, ready for `simulate` and `write_inp`.
        objective: `"stability"` or `"authority"`.
        pipes: a row for each pipe that is replaced: its `length`, `old_diameter`, `diameter`,
            `roughness` and `cost`.
        margins: a row for each factor on demand: the margin `before`, as `predicted` to first
            order, and the true one `after`; and the `least_pressure` then at any demand.
        solves: the number of hydraulic solves.
        seconds: how long the search took.
        ended: `"finished"`, `"time limit"` or `"interrupted"`.
    """

    network: Network
    objective: str
    pipes: pd.DataFrame
    margins: pd.DataFrame
    solves: int
    seconds: float
    ended: Ending

    @property
    def cost(self) -> float:
        return float(self.pipes["cost"].to_numpy().sum())

    @property
    def before(self) -> float:
        """The network's own margin, at the worst demand."""
        return float(self.margins["before"].to_numpy().min())

    @property
    def predicted(self) -> float:
        """`before`, moved by its derivatives times the relative changes: the worst of those."""
        return float(self.margins["predicted"].to_numpy().min())

    @property
    def after(self) -> float:
        """The new network's true margin, at the worst demand."""
        return float(self.margins["after"].to_numpy().min())

    def _summary(self) -> Summary:
        rows = {
            "replaced": f"{len(self.pipes):,} of {len(self.network.pipe_ids):,} pipes",
            "cost": f"{self.cost:,.2f}",
            "before": f"{self.before:.4g}",
            "after": f"{self.after:.4g}, and {self.predicted:.4g} to first order",
            "search": f"local, {self.solves:,} solves, {self.ended}",
        }
        return Summary(f"Improvement in {self.objective}", rows)


def improvement(trials: Trials, best: Trial, objective: str) -> Improvement:
    """The best design is solved afresh, in every case."""
    net, choices, design = trials.points.net, trials.points.choices, best.design
    after, junctions = trials.solved(design), net.topology.junctions
    served = [trials.pressure(p)[np.asarray(p.state.demand)[junctions] > 0] for p in after]
    margins = {
        "before": [trials.first.margins[case] for case in range(len(after))],
        "predicted": [_predicted(trials, best, case) for case in range(len(after))],
        "after": [trials.measure.value(*each) for each in enumerate(after)],
        "least_pressure": [min(pressures, default=np.nan) for pressures in served],
    }
    pipes = {
        "length": np.asarray(net.params.length),
        "old_diameter": choices.diameter[:, 0],
        **{n: chosen(getattr(choices, n), design) for n in ("diameter", "roughness", "cost")},
    }
    return Improvement(
        choices.applied(net, design),
        objective,
        pd.DataFrame(pipes, pd.Index(net.pipe_ids, name="pipe")).loc[design > 0],
        pd.DataFrame(margins, pd.Index(trials.points.factors, name="factor")),
        trials.search.solves,
        trials.search.seconds,
        trials.search.ended,
    )


def _predicted(trials: Trials, best: Trial, case: int) -> float:
    choices, point = trials.points.choices, trials.before[case]
    if not best.design.any():
        return trials.first.margins[case]
    values, weights = trials.measure.terms(point, trials.measure.loops(case, point))
    row = np.pad(weights[:1], ((0, 0), (0, len(trials.pressure(point)))))
    slopes = trials.points.slopes(choices.unchanged, case, point, row)[0]
    changes = [chosen(x, best.design) / x[:, 0] - 1 for x in (choices.diameter, choices.roughness)]
    return float(values[0] + np.sum(slopes * changes))
