"""The best candidates for a leak, each solved on the full model.

A leak can carry more than the streets about it do, above all at night. The linear model about one
site then misjudges even its neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.studies.locating.binned import Binned
from hydrojax.studies.locating.instants import BATCH
from hydrojax.studies.locating.mixtures import Choice, Mixtures
from hydrojax.studies.locating.pipes import Sites
from hydrojax.studies.locating.view import View, Whitened

# Pipes are tried while they come within this of the best, in the log of their odds.
_IN_REACH, _MOST_BATCHES = 60.0, 3
_NEGLIGIBLE = 0.5  # standard deviations
_BY_TANKS = 0.5  # share of a leak's effect that its slope may miss


class Leaks(NamedTuple):
    """Those that a `view` is about: some `chosen` among `every` site, and their `flows`."""

    view: View
    every: Sites
    chosen: tuple[int, ...]
    flows: Float[np.ndarray, " leak"]

    def refined(self, white: Whitened, mixtures: Mixtures, unit: float) -> Mixtures:
        """With the effect of each rival at its own flow, in place of its slope."""
        pipe, done = self.every.pipe, np.zeros(self.every.pipe[-1] + 1, bool)
        curved = list(range(len(self.chosen)))
        for _ in range(_MOST_BATCHES):
            columns, choices = mixtures.columns.copy(), mixtures.each(self.chosen)
            for leak in list(curved):
                rivals = _rivals(choices[leak], pipe, done)
                amounts = np.maximum(choices[leak].amount, choices[leak].error)[rivals]
                missed = white.columns(self._missed(leak, rivals, unit * amounts))
                for own, change in zip(pipe[rivals], (missed / amounts).T, strict=True):
                    columns[:, pipe == own] += change[:, None]
                done[pipe[rivals]] = True
                if np.linalg.norm(missed, axis=0).max(initial=0.0) < _NEGLIGIBLE:
                    curved.remove(leak)
            mixtures = Mixtures(white.residuals, columns, self.every.prior)
        return mixtures

    def with_tanks(
        self, binned: Binned, white: Whitened, mixtures: Mixtures, unit: float
    ) -> Mixtures:
        """With what the leaks do over time, by draining tanks, in step with their flows.

        Beside a tank that is most of their effect. Each site does as the leak that it is most like.
        """
        net, chosen, count = binned.period.net, self.every.part(list(self.chosen)), len(self.flows)
        if not net.tank_ids or not self.flows.all():
            return mixtures
        without = [chosen.drawing(net, own * self.flows) for own in 1 - np.eye(count)]
        others = [binned.beyond_instants(own).ravel() for own in (without if count > 1 else [net])]
        slow = np.column_stack(others) - binned.beyond_instants(self.view.network).reshape(-1, 1)
        slow, own = white.columns(np.nan_to_num(slow)), mixtures.columns[:, list(self.chosen)]
        like = np.argmax(own.T @ mixtures.columns / (np.linalg.norm(own, axis=0)[:, None] + 1), 0)
        columns = mixtures.columns + (slow * unit / self.flows)[:, like]
        return Mixtures(white.residuals + slow.sum(axis=1), columns, self.every.prior)

    def _missed(self, leak: int, rivals: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """What the linear model misses if one `leak` moves to each rival, with that one's flow."""
        view, part, net = self.view, self.view.parts[-1], self.view.network
        junctions = len(net.junction_ids)
        own = self.every.part([self.chosen[leak]]).shares(junctions) * self.flows[leak]
        moves = self.every.part(rivals).shares(junctions) * flows[:, None] - own
        full = part.period.effects(net, part.instants, extra_demand=moves)
        return np.nan_to_num(full - np.concatenate(view.response.demand) @ moves.T)


def by_whole_runs(
    binned: Binned,
    white: Whitened,
    every: Sites,
    mixtures: Mixtures,
    chosen: tuple[int, ...],
    unit: float,
) -> tuple[tuple[int, ...], Float[np.ndarray, " leak"]] | None:
    """Other sites and flows to start from, if a run shows that slopes miss much of the last leak's
    effect, as they do among tanks. Each of its best rivals then gets a run too."""
    period, flows, others = binned.period, unit * mixtures.amounts(chosen), list(chosen[:-1])
    if not period.net.tank_ids:
        return None
    net = every.part(others).drawing(period.net, flows[:-1]) if others else period.net
    before, choice = binned.residuals_of(net), mixtures.beside(others)

    def effects(sites: np.ndarray) -> Float[np.ndarray, "row site"]:
        amounts, found = np.maximum(choice.amount, choice.error)[sites], []
        for site, amount in zip(sites, amounts, strict=True):
            leaking = every.part([site]).drawing(net, np.array([unit * amount]))
            found.append((before - binned.residuals_of(leaking)).ravel() / amount)
        return white.columns(np.nan_to_num(np.column_stack(found)))

    slope = mixtures.columns[:, chosen[-1]]
    missed = effects(np.array(chosen[-1:]))[:, 0] - slope
    if np.linalg.norm(missed) <= _BY_TANKS * np.linalg.norm(slope):
        return None
    rivals = _rivals(choice, every.pipe, np.zeros(every.pipe[-1] + 1, bool))
    columns = np.column_stack([mixtures.columns[:, others], effects(rivals)])
    run, held = Mixtures(white.residuals, columns, np.ones(columns.shape[1])), range(len(others))
    best = int(np.argmax(run.beside(held).odds[len(others) :]))
    return (*others, int(rivals[best])), unit * run.amounts((*held, len(others) + best))


def _rivals(choice: Choice, pipe: np.ndarray, done: np.ndarray) -> np.ndarray:
    """The best site in each of the best pipes that are not yet done."""
    order = np.argsort(-choice.odds, kind="stable")
    order = order[(choice.odds[order] > choice.odds.max() - _IN_REACH) & ~done[pipe[order]]]
    return order[np.sort(np.unique(pipe[order], return_index=True)[1])][:BATCH]
