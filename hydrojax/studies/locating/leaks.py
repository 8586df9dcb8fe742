"""`locate_leak`: which pipes leak, and how much."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyError, StudyWarning
from hydrojax.network.network import Network
from hydrojax.studies.calibration.misfit import BySensor
from hydrojax.studies.locating.comparison import Comparison, compare
from hydrojax.studies.locating.doubts import hopeful, warn_if_unexplained
from hydrojax.studies.locating.gaussian import Fit, Scales
from hydrojax.studies.locating.instants import Response
from hydrojax.studies.locating.mixtures import Mixtures
from hydrojax.studies.locating.pipes import Sites
from hydrojax.studies.locating.refining import Leaks, by_whole_runs
from hydrojax.studies.locating.result import (
    CONVINCING,
    Location,
    Suspect,
    check_confidence,
    location_of,
)
from hydrojax.studies.locating.view import View
from hydrojax.tables.observations import Observations

MOST_LEAKS = 3
# The scale of a leak's prior: a share of all the demand, or at least so many m3/s.
_USUAL_SHARE, _LEAST_USUAL = 0.15, 1e-3
_MOST_ROUNDS, _SETTLED = 5, 0.15  # the share by which a flow may still move
_UPSET = 5.0  # a loss of evidence, from the linear model to the full one
_FAINT = 1.0  # standard errors by which a first leak must show, to be tried on the full model


def locate_leak(
    net: Network,
    observations: Observations,
    reference: Observations | None = None,
    *,
    max_leaks: int = MOST_LEAKS,
    confidence: float = 0.95,
    noise: BySensor | None = None,
) -> Location:
    """Rank every pipe by how well a leak in it explains the readings.

    The model's roughness, demands, tank levels and pump switching may all be wrong, and so may the
    loggers. How wrong is worked out from the readings.

    Args:
        net: the network, without the leak.
        observations: readings during the leak, from `read_observations`.
        reference: readings from a time without it, of any length. They cancel most of the model's
            errors, and any older leak.
        max_leaks: the most leaks to look for at once: 1, 2 or 3.
        confidence: the probability that a leak is in its search area.
        noise: the standard deviation of one reading, in SI, as for `calibrate`. By default it
            comes from the steps between readings.

    Raises:
        StudyError: if the arguments do not make a problem that can be solved.
        SimulationError: if the network cannot be run for as long as the readings last.
    """
    if max_leaks not in range(1, MOST_LEAKS + 1):
        raise StudyError(f"`max_leaks` must be 1, 2 or 3, but is {max_leaks!r}.")
    check_confidence(confidence)
    return search_leaks(compare(net, observations, reference, noise), int(max_leaks), confidence)


class _Guess(NamedTuple):
    """Leaks at some `sites`, and the `view` about them, whose residuals hold their linear effect.

    In the `mixtures`, an amount of one is a `unit` of flow.
    """

    sites: tuple[int, ...]
    flows: Float[np.ndarray, " leak"]
    unit: float
    view: View
    fit: Fit
    mixtures: Mixtures

    @property
    def evidence(self) -> float:
        """The log of the readings' density if there are so many leaks, anywhere."""
        return self.fit.evidence + self.mixtures.anywhere(self.sites)


def search_leaks(comparison: Comparison, max_leaks: int, confidence: float) -> Location:
    search = _Search(comparison)
    if repaired := search.after_repair():
        search = repaired
    guesses = [search.none, search.one]
    while len(guesses) <= max_leaks and (guess := search.one_more(guesses[-1])):
        guesses.append(guess)
    best = max(guesses[1:], key=_worth)
    # A later guess has had more rounds to settle demands and switches. The earlier get those too.
    while len(best.sites) > 1:
        fewer = search.again(guesses[len(best.sites) - 1], best)
        if _worth(fewer) < _worth(best) or not search.is_real(fewer):
            break
        best = fewer
    odds = search.odds(best)
    warn_if_unexplained(best.fit.scales)
    suspects, network = search.suspects(best if odds > 0 else guesses[1])
    return location_of(comparison.net, network, suspects, odds, confidence)


def _worth(guess: _Guess) -> float:
    return guess.evidence - CONVINCING * len(guess.sites)


def usual_leak(response: Response) -> float:
    return max(_USUAL_SHARE * np.maximum(response.asked, 0).sum(axis=1).mean(), _LEAST_USUAL)


class _Search:
    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self._sites = comparison, Sites.of(comparison.net)
        view, fit = comparison.intact
        unit = usual_leak(view.response)
        self.none = _Guess((), np.zeros(0), unit, view, fit, self._mixtures(view, fit.scales, unit))

    @cached_property
    def one(self) -> _Guess:
        """The best single leak, even if nothing hints at it."""
        return self.one_more(self.none) or self._linear(self.none, self._first.best((), 1))

    def is_real(self, guess: _Guess) -> bool:
        """Whether each leak has a pipe of its own, and draws water there."""
        sites = guess.mixtures.climbed(guess.sites)
        pipes = set(self._sites.pipe[list(sites)])
        return len(pipes) == len(sites) and bool(guess.mixtures.amounts(sites).all())

    def odds(self, guess: _Guess) -> float:
        """The log of those for its leaks, against none."""
        odds = _worth(guess) - _worth(self.none)
        return odds if self.is_real(guess) else min(odds, -CONVINCING)

    def after_repair(self) -> "_Search | None":
        """If a leak in the reference alone explains most, a search that allows for that."""
        if (swapped := self._comparison.swapped) is None:
            return None
        old, new = (own.evidence(own.best((), 1)) for own in (self._first.reversed(), self._first))
        if old <= max(new, 0.0):
            return None
        back = _Search(swapped)
        if back.odds(back.one) <= max(self.odds(self.one), 0.0):
            return None
        pipe = swapped.net.pipe_ids[self._sites.pipe[back.one.sites[0]]]
        message = (
            f"The reference shows a leak of about {1e3 * back.one.flows[0]:.2g} L/s near pipe "
            f"{pipe}, which the observations do not. The search takes it as repaired. If it was "
            "not, the two may have been swapped."
        )
        warnings.warn(message, StudyWarning, stacklevel=4)
        return _Search(self._comparison.with_earlier(back.one.view.network))

    def one_more(self, fewer: _Guess) -> _Guess | None:
        """Choose sites on the linear model, and solve the full one with them, until they stay.

        None if nothing hints at a further leak.
        """
        count = len(fewer.sites) + 1
        mixtures = self._hopeful(fewer) if fewer.sites else self._first
        sites = mixtures.best(fewer.sites, count)
        hinted = mixtures.evidence(sites) > mixtures.evidence(fewer.sites)
        if not fewer.sites:  # most of its effect may come through the tanks, which slopes miss
            choice = mixtures.beside(())
            hinted |= choice.amount[sites] > _FAINT * choice.error[sites]
        if not hinted:
            return None
        first, white = self._linear(fewer, sites), fewer.view.whitened(hopeful(fewer.fit.scales))
        rounds = [self._solved(first, fewer.unit * mixtures.amounts(sites))]
        searched = self._comparison.searched
        if other := by_whole_runs(searched, white, self._sites, mixtures, sites, fewer.unit):
            rounds.append(self._solved(self._linear(fewer, other[0]), other[1]))
        guess = max(rounds, key=_worth)
        for _ in range(_MOST_ROUNDS - 1):
            if self._stays(guess, sites := guess.mixtures.best(guess.sites, count)):
                break
            flows = guess.unit * guess.mixtures.amounts(sites)
            rounds.append(guess := self._solved(self._linear(guess, sites), flows))
        # A leak of uncertain size may upset the tanks of a run, which says nothing against it.
        kept = [guess for guess in rounds if guess.evidence > first.evidence - _UPSET]
        kept.sort(key=_worth, reverse=True)
        return next((guess for guess in (*kept, first) if self.is_real(guess)), None)

    def again(self, guess: _Guess, later: _Guess) -> _Guess:
        """At the demands and switches that a `later` guess has settled."""
        return self._solved(self._linear(later, guess.sites), guess.flows)

    def suspects(self, guess: _Guess) -> tuple[list[Suspect], Network]:
        """Each leak by pipe, the largest first, and the network with them."""
        net, pipe, mixtures, found = self._comparison.net, self._sites.pipe, guess.mixtures, []
        sites, pipes = mixtures.climbed(guess.sites), len(net.pipe_ids)
        for choice, probability in zip(
            mixtures.each(sites), mixtures.probabilities(sites), strict=True
        ):
            likeliest = np.lexsort((choice.odds, pipe))[np.cumsum(np.bincount(pipe)) - 1]
            flow, error = (guess.unit * x[likeliest] for x in (choice.amount, choice.error))
            own = np.bincount(pipe, probability, pipes), choice.odds[likeliest]
            columns = {"flow": np.maximum(flow, 0.0), "flow_error": error}
            found.append(Suspect(np.arange(pipes), *own, columns))
        flows = guess.unit * mixtures.amounts(sites)
        network = self._sites.part(list(sites)).drawing(net, flows)
        return [found[n] for n in np.argsort(-flows, kind="stable")], network

    def _solved(self, linear: _Guess, flows: np.ndarray) -> _Guess:
        """Solve the full model with these flows, and linearise there."""
        sites, comparison = linear.sites, self._comparison
        leaking = self._sites.part(list(sites)).drawing(comparison.net, flows)
        view = comparison.about(leaking, linear.view, linear.view.likeliest(linear.fit))
        if view is None:  # the network cannot feed such leaks
            return linear
        view = view.with_effect(self._slopes(view, sites) @ flows)
        unit = max(linear.unit, flows.max())
        fit = self._fit(view, sites, unit, linear.fit.scales)
        white, leaks = view.whitened(fit.scales), Leaks(view, self._sites, sites, flows)
        mixtures = leaks.refined(white, self._mixtures(view, fit.scales, unit), unit)
        mixtures = leaks.with_tanks(comparison.searched, white, mixtures, unit)
        return _Guess(sites, flows, unit, view, fit, mixtures)

    @cached_property
    def _first(self) -> Mixtures:
        return self._hopeful(self.none)

    def _hopeful(self, guess: _Guess) -> Mixtures:
        return self._mixtures(guess.view, hopeful(guess.fit.scales), guess.unit)

    def _linear(self, last: _Guess, sites: tuple[int, ...]) -> _Guess:
        """Other sites, in the same view."""
        start = last.fit.scales if len(sites) == len(last.sites) else hopeful(last.fit.scales)
        fit = self._fit(last.view, sites, last.unit, start)
        mixtures = self._mixtures(last.view, fit.scales, last.unit)
        flows = last.unit * mixtures.amounts(sites)
        return last._replace(sites=sites, flows=flows, fit=fit, mixtures=mixtures)

    def _fit(self, view: View, sites: tuple[int, ...], unit: float, start: Scales) -> Fit:
        return view.with_free(unit * self._slopes(view, sites)).fit(start)

    def _slopes(self, view: View, sites: tuple[int, ...]) -> Float[np.ndarray, "row leak"]:
        return self._sites.part(list(sites)).between_ends(np.concatenate(view.response.demand))

    def _mixtures(self, view: View, scales: Scales, unit: float) -> Mixtures:
        white = view.whitened(scales)
        slopes = self._sites.between_ends(unit * white.columns(view.response.demand))
        return Mixtures(white.residuals, slopes, self._sites.prior)

    def _stays(self, guess: _Guess, sites: tuple[int, ...]) -> bool:
        flows = guess.unit * guess.mixtures.amounts(guess.sites)
        same = np.abs(flows - guess.flows).max() <= _SETTLED * flows.max()
        same &= guess.mixtures.odds(sites) - guess.mixtures.odds(guess.sites) < 2
        return bool(same) and guess.view.is_at(guess.view.likeliest(guess.fit))
