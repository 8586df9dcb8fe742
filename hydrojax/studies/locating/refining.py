"""The best candidates for a leak, each solved on the full model.

A leak can carry more than the streets about it do, above all at night. The linear model about one
site then misjudges even its neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.studies.locating.instants import BATCH
from hydrojax.studies.locating.mixtures import Choice, Mixtures
from hydrojax.studies.locating.pipes import Sites
from hydrojax.studies.locating.view import View, Whitened

# Pipes are tried while they come within this of the best, in the log of their odds.
_IN_REACH, _MOST_BATCHES = 60.0, 3
_NEGLIGIBLE = 0.5  # standard deviations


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

    def _missed(self, leak: int, rivals: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """What the linear model misses if one `leak` moves to each rival, with that one's flow."""
        view, part, net = self.view, self.view.parts[-1], self.view.network
        junctions = len(net.junction_ids)
        own = self.every.part([self.chosen[leak]]).shares(junctions) * self.flows[leak]
        moves = self.every.part(rivals).shares(junctions) * flows[:, None] - own
        full = part.period.effects(net, part.instants, extra_demand=moves)
        return np.nan_to_num(full - np.concatenate(view.response.demand) @ moves.T)


def _rivals(choice: Choice, pipe: np.ndarray, done: np.ndarray) -> np.ndarray:
    """The best site in each of the best pipes that are not yet done."""
    order = np.argsort(-choice.odds, kind="stable")
    order = order[(choice.odds[order] > choice.odds.max() - _IN_REACH) & ~done[pipe[order]]]
    return order[np.sort(np.unique(pipe[order], return_index=True)[1])][:BATCH]
