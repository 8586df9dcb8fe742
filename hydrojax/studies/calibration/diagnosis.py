"""Where the error lies when a fit ends far above the noise, and what is likely to cause it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import a_few, clock
from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind
from hydrojax.network.units import HOUR
from hydrojax.studies.calibration.causes import Evidence, likeliest, shares
from hydrojax.studies.calibration.misfit import Misfit
from hydrojax.studies.experiment import Experiment, linearised
from hydrojax.studies.screening.record import Record, runs
from hydrojax.studies.unknowns import Parameter, Unknowns, choose
from hydrojax.tables.observations import Observations

_FAR = 3.0  # times the noise
_FEW, _NEARLY_ALL = 0.05, 0.8  # of the readings, and of the error
_SOURCES = "Give the measured heads of the sources, and the settings of any PRVs."
_DEMANDS = "Give the measured demands or inflow, or fit the demands."
_ADVICE = {
    "readings": "A few readings carry it, as spikes or a mistimed switch would. Check the "
    "loggers, or fit with a robust loss.",
    "logger": "One logger carries it. Check that logger, its node, and the pipes that feed it.",
    "head loss": "It grows with each logger's head loss, so look at the pipes and at the level of "
    "demand. Loggers that are close together but differ in it may have a shut valve between them, "
    "which locate_closure (hydrojax locate) looks for.",
    "source level": "It is what a constant error in the sources' heads would give. Check their "
    "datum, or fit reservoir_head or the PRVs' valve_setting.",
    "offsets": "Each logger's error is steady. Check their elevations, or fit their offsets.",
    "tanks": "It is what tanks and pumps out of step with the model's would give. That hides the "
    "cause: it may be the boundaries, or the first levels, the controls or a shut valve. Give the "
    "logged pump states and the measured demands, or fit tank_initial_level and control_threshold.",
    "source heads": "The loggers share it and it varies in time, as a source's head would. "
    f"{_SOURCES}",
    "demands": f"It follows the loggers' response to overall demand. {_DEMANDS}",
    "source heads or demands": "The loggers share it and it varies in time. They cannot tell the "
    f"sources' heads from the demands. {_SOURCES} {_DEMANDS}",
    "source heads and demands": "Part of it is shared as a source's head would be, and part "
    f"follows overall demand. {_SOURCES} {_DEMANDS}",
    "": "No single cause accounts for it. Check the loggers and the noise that is assumed, fit "
    "more parameters, or try other starting values.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Of a fit that ended far above the noise. Shares are of the squared error over the noise.

    Attributes:
        ratio: the RMS error over the noise.
        loggers: each one's share, by quantity and id, with the greatest first.
        hours: the share of each hour of the run.
        explained: the share that each cause could account for. They overlap.
        cause: the likeliest, or "" if the evidence shows none.
    """

    ratio: float
    loggers: pd.Series
    hours: pd.Series
    explained: pd.Series
    cause: str

    @property
    def boundaries(self) -> bool:
        """Whether the sources' heads or the demands are the likely cause."""
        return self.cause.startswith(("source", "demands"))

    def __repr__(self) -> str:
        worst = [f"{q} {name} ({x:.0%})" for (q, name), x in _half(self.loggers).items()]  # pyright: ignore[reportGeneralTypeIssues]
        hours = _half(self.hours)
        tested = ", ".join(f"{cause} {x:.0%}" for cause, x in self.explained.dropna().items())
        verdict = "The boundaries are the likely cause. " if self.boundaries else ""
        if self.cause in ("readings", "logger", "offsets"):
            verdict = "The boundaries are not the likely cause. "
        return "\n".join(
            [
                f"The fit ends at {self.ratio:.1f} times the noise.",
                f"Half of that error is at {len(worst)} of {len(self.loggers)} loggers: "
                f"{a_few(worst)}.",
                f"Half is in {len(hours)} of {len(self.hours)} hours: {_spans(hours)}.",
                verdict + _ADVICE[self.cause],
                f"The share that each cause could account for: {tested or 'not known'}.",
            ]
        )


def diagnose(
    net: Network,
    seen: Observations,
    fitted: Float[np.ndarray, "time sensor"],
    misfit: Misfit,
    experiment: Callable[[Network, Unknowns], Experiment],
    memory: float,
) -> Diagnosis | None:
    """`net` is the fitted network, and `experiment` runs one through the times of `seen`."""
    error = (fitted.ravel()[misfit.place] - misfit.observed) / misfit.noise
    ratio = float(np.sqrt(np.average(error**2, weights=misfit.weight)))
    # A robust loss was chosen to let a few readings be far out.
    if (ratio if misfit.loss == "squared" else 1.5 * np.median(np.abs(error))) <= _FAR:
        return None
    row, logger = np.divmod(misfit.place, len(seen.sensors))
    time, squares = seen.time[row], misfit.weight * error**2
    share: Any = pd.Series(squares / squares.sum(), name="share")
    quantity, name = np.array(seen.sensors, object)[logger].T
    loggers: Any = share.groupby([quantity, name]).sum().rename_axis(["quantity", "id"])
    hours: Any = share.groupby((time // HOUR).astype(int)).sum().rename_axis("hour")

    unknowns = choose(net, _boundaries(net), "absolute")
    z, run = np.zeros(len(unknowns.table)), experiment(net, unknowns)
    jacobian = np.asarray(linearised(run, z, run.sweeps(len(z), "forward", memory))[1])
    root, kind = np.sqrt(misfit.weight), unknowns.table.index.get_level_values(0)
    response = np.nan_to_num(jacobian[misfit.place]) * (root / misfit.noise)[:, None]
    period = ((time - time[0]) / Record(seen, fitted).step + 1e-6).astype(int)
    tanks = kind == "tank_initial_level"
    sources = response[:, 1:][:, ~tanks[1:]]
    explained = shares(
        Evidence(error * root, logger, period, response[:, 0], sources, response[:, tanks])
    )
    cause = likeliest(explained, (_FAR / ratio) ** 2)
    if share.nlargest(int(_FEW * len(share))).sum() > _NEARLY_ALL and loggers.max() > 0.5:
        cause = "readings"
    elif len(loggers) > 2 and loggers.max() > _NEARLY_ALL and cause not in ("offsets", "head loss"):
        cause = "logger"
    return Diagnosis(
        ratio, loggers.sort_values(ascending=False), hours, pd.Series(explained), cause
    )


def _boundaries(net: Network) -> list[Parameter]:
    """Overall demand comes first. A PRV is the source of the zone behind it."""
    is_prv = net.topology.valve_kind == ValveKind.PRV
    prvs = [name for name, held in zip(net.valve_ids, is_prv, strict=True) if held]
    heads = {
        "reservoir_head": net.reservoir_ids,
        "valve_setting": prvs,
        "tank_initial_level": net.tank_ids,
    }
    named = (Parameter(name, ids=ids) for name, ids in heads.items() if ids)
    return [Parameter("demand_multiplier"), *named]


def _half(found: pd.Series) -> pd.Series:
    """The fewest that make up half."""
    ordered = found.sort_values(ascending=False, kind="stable")
    return ordered.iloc[: np.count_nonzero(ordered.cumsum() < 0.5) + 1]


def _spans(hours: pd.Series) -> str:
    """With the worst first."""
    share = hours.reindex(range(int(np.max(hours.index)) + 1), fill_value=0.0).to_numpy()
    spans = sorted(runs(share > 0), key=lambda span: -share[slice(*span)].sum())
    texts = [f"{clock(first * HOUR)} to {clock(end * HOUR)}" for first, end in spans]
    return a_few(texts)
