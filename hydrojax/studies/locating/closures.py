"""`locate_closure`: which pipe or valve was left shut or throttled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.studies.calibration.misfit import BySensor
from hydrojax.studies.locating.comparison import Comparison, compare
from hydrojax.studies.locating.doubts import hopeful, warn_if_unexplained
from hydrojax.studies.locating.gaussian import Fit, Scales
from hydrojax.studies.locating.mixtures import normalised
from hydrojax.studies.locating.result import (
    CONVINCING,
    Location,
    Suspect,
    check_confidence,
    location_of,
)
from hydrojax.studies.locating.throttles import Fault, Path, Throttles, gain, weigh
from hydrojax.studies.locating.view import View
from hydrojax.tables.observations import Observations

ByCandidate = Float[np.ndarray, " candidate"]
# Up to a thousand links, each is shut on the full model. A larger network has fewer tried.
_WORK, _LEAST_TRIED = 1e6, 200
_THROTTLED, _MOST_ROUNDS = 6, 4


def locate_closure(
    net: Network,
    observations: Observations,
    reference: Observations | None = None,
    *,
    confidence: float = 0.95,
    noise: BySensor | None = None,
) -> Location:
    """Rank every pipe and valve by how well shutting or throttling it explains the readings.

    It finds one at a time. To look for another, search again on the result's `network`.

    Args:
        net: the network, with the link open.
        observations: from `read_observations`.
        reference: readings from a time when the link was open, if there are any.
        confidence: the probability that the link is in the search area.
        noise: as for `locate_leak`.

    Raises:
        StudyError: if the arguments do not make a problem that can be solved.
        SimulationError: if the network cannot be run for as long as the readings last.
    """
    check_confidence(confidence)
    comparison = compare(net, observations, reference, noise)
    return search_closures(comparison, Throttles(comparison.period), confidence)


class _Ranking(NamedTuple):
    """Each candidate's log `odds`, its likeliest `level`, and the `shape` that ranks those which
    were not tried. `evidence` is the log of the readings' density if any one is at fault."""

    odds: ByCandidate
    level: ByCandidate
    shape: ByCandidate
    evidence: float
    scales: Scales


def search_closures(comparison: Comparison, throttles: Throttles, confidence: float) -> Location:
    search, (view, fit) = _Search(comparison, throttles), comparison.intact
    none, tried = fit.evidence, []
    rankings = [search.ranked(view, fit._replace(scales=hopeful(fit.scales)), None)]
    for _ in range(_MOST_ROUNDS):
        best = int(np.argmax(rankings[-1].odds))
        fault = int(search.links[best]), float(rankings[-1].level[best])
        if fault in tried and view.is_at(view.likeliest(fit)):
            break
        if (about := search.about(view, fit, fault, tried[-1] if tried else None)) is None:
            break
        tried.append(fault)
        view, fit = about
        rankings.append(search.ranked(view, fit, fault))
    last = max(rankings[1:] or [search.ranked(view, fit, None)], key=lambda r: r.evidence)
    warn_if_unexplained(last.scales)
    links, best = search.links, np.argmax(last.odds)
    level = last.level * np.asarray(comparison.net.params.in_service)[links]
    rank = np.lexsort((last.shape, last.odds)).argsort()
    suspect = Suspect(links, normalised(last.odds), rank, {"in_service": level})
    faulty, odds = throttles.network(links[best], last.level[best]), last.evidence - none
    return location_of(comparison.net, faulty, [suspect], odds - CONVINCING, confidence)


class _Search:
    def __init__(self, comparison: Comparison, throttles: Throttles) -> None:
        self._comparison, self._throttles = comparison, throttles
        net, period = comparison.net, comparison.period
        may_be_open = np.asarray(net.params.in_service) > 0
        may_be_open[net.topology.pumps] = False
        self.links: Int[np.ndarray, " candidate"] = np.flatnonzero(may_be_open)
        if not self.links.size:
            raise StudyError("The network has no pipe or valve in service, so none could be shut.")
        # A little more loss in a link has the shape of its closure, by a rank-one update.
        response = period.linearised.response
        slopes = (response.resistance * np.abs(response.flow)[:, None])[..., self.links]
        self._slopes = np.concatenate(slopes)
        view, fit = comparison.intact
        white = view.whitened(hopeful(fit.scales))
        shape = _match(white.residuals, white.columns(self._slopes))
        # An active regulator hides a little more loss, so valves are tried whatever their shape.
        shape[self.links >= net.topology.valves.start] = np.inf
        count = max(int(_WORK / len(net.link_ids)), _LEAST_TRIED)
        self._tried = np.argsort(-shape, kind="stable")[:count]
        self._shut = throttles.effects([(n, 0.0) for n in self.links[self._tried]], period.instants)
        self._levels: dict[int, list[float]] = {}

    def about(
        self, view: View, fit: Fit, fault: Fault, last: Fault | None
    ) -> tuple[View, Fit] | None:
        """Linearise with this fault in place of the `last`. None if the hydraulics fail."""
        change = self._effect(view, last) - self._effect(view, fault)
        fit = view.with_effect(change).fit(fit.scales if last else hopeful(fit.scales))
        faulty, instants = self._throttles.network(*fault), view.likeliest(fit)
        rationed = [*instants[:-1], [instant._replace(continues=True) for instant in instants[-1]]]
        about = self._comparison.about(faulty, view, instants)
        about = about or self._comparison.about(faulty, view, rationed)
        return about and (about, about.fit(fit.scales))

    def ranked(self, view: View, fit: Fit, fault: Fault | None) -> _Ranking:
        """First as shut at the model's own instants. The best are then throttled at the view's."""
        own = self._effect(view, fault)
        white = view.with_effect(own).whitened(fit.scales)
        residuals, whiten = white.residuals, white.columns
        odds, level = np.full(len(self.links), -np.inf), np.zeros(len(self.links))
        shape = _match(residuals, whiten(self._slopes))

        def weigh_in(candidate: int, path: Path) -> None:
            solved = {at: effect for at, effect in path.items() if np.isfinite(effect).all()}
            odds[candidate], level[candidate] = weigh(residuals, solved)

        shut = whiten(self._shut)
        for candidate, effect in zip(self._tried, shut.T, strict=True):
            weigh_in(candidate, {0.0: effect})
        shape[self._tried] = np.fmax(shape[self._tried], _match(residuals, shut))
        if fault is not None:
            self._levels.setdefault(int(np.searchsorted(self.links, fault[0])), []).append(fault[1])
        best = {*np.argsort(-odds)[:_THROTTLED], *np.argsort(-shape)[:_THROTTLED], *self._levels}
        for candidate in best:
            more = self._levels.get(candidate, [])
            path = self._throttles.path(self.links[candidate], view.parts[-1].instants, more)
            effects = whiten(np.column_stack(list(path.values()))).T
            weigh_in(candidate, dict(zip(path, effects, strict=True)))
        anywhere = (
            np.logaddexp.reduce(odds) - np.log(len(odds)) - gain(residuals, whiten(own)[:, 0])
        )
        return _Ranking(odds, level, shape, fit.evidence + anywhere, fit.scales)

    def _effect(self, view: View, fault: Fault | None) -> Float[np.ndarray, " row"]:
        if fault is None:
            return np.zeros(view.response.readings.size)
        return np.nan_to_num(self._throttles.effects([fault], view.parts[-1].instants)[:, 0])


def _match(residuals: np.ndarray, columns: np.ndarray) -> ByCandidate:
    """How much of the residuals each column explains, at its best size."""
    return residuals @ columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
