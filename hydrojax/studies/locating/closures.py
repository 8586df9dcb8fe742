"""`locate_closure`: which pipe or valve was left shut or throttled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind
from hydrojax.studies.calibration.misfit import BySensor
from hydrojax.studies.locating.comparison import Comparison, compare
from hydrojax.studies.locating.doubts import hopeful, warn_if_unexplained
from hydrojax.studies.locating.gaussian import Fit
from hydrojax.studies.locating.mixtures import normalised
from hydrojax.studies.locating.result import (
    CONVINCING,
    Location,
    Suspect,
    check_confidence,
    location_of,
)
from hydrojax.studies.locating.throttles import Throttles, gain, weigh
from hydrojax.studies.locating.view import View, Whitened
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


class _Guess(NamedTuple):
    """A `candidate` at a `level`, whose loss may go with the flow `squared`."""

    candidate: int
    level: float
    squared: bool


class _Ranking(NamedTuple):
    """Each candidate's log `odds`, its likeliest guess, and the `shape` that ranks those which were
    not tried. `anywhere` is the log of the odds for any one, against the view's own."""

    odds: ByCandidate
    guesses: list[_Guess]
    shape: ByCandidate
    anywhere: float
    view: View
    fit: Fit

    @property
    def best(self) -> _Guess:
        return self.guesses[np.argmax(self.odds)]


def search_closures(comparison: Comparison, throttles: Throttles, confidence: float) -> Location:
    search, (view, fit) = _Search(comparison, throttles), comparison.intact
    rankings = [search.ranked(view, fit._replace(scales=hopeful(fit.scales)), [])]
    tried: list[_Guess] = []
    for _ in range(_MOST_ROUNDS):
        last = rankings[-1]
        if last.best in tried and last.view.is_at(last.view.likeliest(last.fit)):
            break
        if (about := search.about(last, tried[-1] if tried else None)) is None:
            break
        tried.append(last.best)
        rankings.append(search.ranked(*about, tried))
    last = max(
        rankings[1:] or [search.ranked(view, fit, [])], key=lambda r: r.fit.evidence + r.anywhere
    )
    warn_if_unexplained(last.fit.scales)
    evidence = (
        max(last.fit.evidence, last.view.steady.fit(last.fit.scales).evidence) + last.anywhere
    )

    net, links = comparison.net, search.links
    levels = np.asarray(net.params.in_service)[links] * [guess.level for guess in last.guesses]
    rank = np.lexsort((last.shape, last.odds)).argsort()
    suspect = Suspect(links, normalised(last.odds), rank, {"in_service": levels})
    faulty = throttles.network(links[last.best.candidate], last.best.level)
    return location_of(net, faulty, [suspect], evidence - fit.evidence - CONVINCING, confidence)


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
        response, (view, fit) = period.linearised.response, comparison.intact
        slopes = (response.resistance * np.abs(response.flow)[:, None])[..., self.links]
        self._slopes, white = np.concatenate(slopes), view.whitened(hopeful(fit.scales))
        shape = _match(white.residuals, white.columns(self._slopes))
        # An active regulator hides a little more loss, so it is tried whatever its shape.
        shape[net.topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV)[self.links]] = (
            np.inf
        )
        count = max(int(_WORK / len(net.link_ids)), _LEAST_TRIED)
        self._tried = np.argsort(-shape, kind="stable")[:count]
        self._shut = throttles.effects([(n, 0.0) for n in self.links[self._tried]], period.instants)

    def about(self, ranking: _Ranking, last: _Guess | None) -> tuple[View, Fit] | None:
        """Linearise with the best guess in place of the `last`. None if the hydraulics fail."""
        view, guess = ranking.view, ranking.best
        change = self._effect(view, last) - self._effect(view, guess)
        fit = view.with_effect(change).fit(ranking.fit.scales)
        faulty = self._throttles.network(self.links[guess.candidate], guess.level)
        instants = view.likeliest(fit)
        rationed = [*instants[:-1], [instant._replace(continues=True) for instant in instants[-1]]]
        about = self._comparison.about(faulty, view, instants)
        if (about := about or self._comparison.about(faulty, view, rationed)) is None:
            return None
        linear = self._effect(about, guess._replace(squared=False))
        about = about.with_effect(linear - self._effect(about, guess))
        return about, about.fit(fit.scales)

    def ranked(self, view: View, fit: Fit, tried: list[_Guess]) -> _Ranking:
        """First as shut at the model's own instants. The best are then throttled at the view's."""
        own = self._effect(view, tried[-1] if tried else None)
        white = view.with_effect(own).whitened(fit.scales)
        residuals, shut = white.residuals, white.columns(self._shut)
        odds = np.full(len(self.links), -np.inf)
        guesses = [_Guess(n, 0.0, False) for n in range(len(self.links))]
        for n, effect in zip(self._tried.tolist(), shut.T, strict=True):
            odds[n], level = weigh(residuals, {0.0: effect})
            guesses[n] = _Guess(n, level, False)
        shape = _match(residuals, white.columns(self._slopes))
        shape[self._tried] = np.fmax(shape[self._tried], _match(residuals, shut))
        best = np.append(np.argsort(-odds)[:_THROTTLED], np.argsort(-shape)[:_THROTTLED]).tolist()
        for n in {*best, *(guess.candidate for guess in tried)}:
            levels = [guess.level for guess in tried if guess.candidate == n]
            odds[n], guesses[n] = self._throttled(view, white, n, levels)
        anywhere = np.logaddexp.reduce(odds) - np.log(len(odds))
        anywhere -= gain(residuals, white.columns(own)[:, 0])
        return _Ranking(odds, guesses, shape, anywhere, view, fit)

    def _throttled(
        self, view: View, white: Whitened, candidate: int, levels: list[float]
    ) -> tuple[float, _Guess]:
        link, weighed = self.links[candidate], []
        linear = self._throttles.path(link, view.parts[-1].instants, levels)
        for path in (linear, self._throttles.squared(link, linear)):
            effects = white.columns(np.column_stack(list(path.values()))).T
            weighed.append(weigh(white.residuals, dict(zip(path, effects, strict=True))))
        odds, found = np.transpose(weighed)
        level = float(found[odds.argmax()])
        guess = _Guess(candidate, level, bool(level and odds.argmax()))
        return np.logaddexp.reduce(odds) - np.log(2), guess

    def _effect(self, view: View, guess: _Guess | None) -> Float[np.ndarray, " row"]:
        if guess is None:
            return np.zeros(view.response.readings.size)
        link = self.links[guess.candidate]
        path = self._throttles.path(link, view.parts[-1].instants, [guess.level])
        path = self._throttles.squared(link, path) if guess.squared else path
        return np.nan_to_num(path[guess.level])


def _match(residuals: np.ndarray, columns: np.ndarray) -> ByCandidate:
    """How much of the residuals each column explains, at its best size."""
    return residuals @ columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
