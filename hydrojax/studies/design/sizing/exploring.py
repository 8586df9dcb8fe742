"""The whole search for one set of limits: starts, kicks among blends, and then real sizes.

Its effort goes by counts, which shrink as a trial's work grows. So a seed repeats it exactly.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from hydrojax.studies.design.sizing.menu import Choice, Menu, Table
from hydrojax.studies.design.sizing.moves import regrets
from hydrojax.studies.design.sizing.patterns import Loops
from hydrojax.studies.design.sizing.relaxing import Relaxed, descend
from hydrojax.studies.design.sizing.rounding import Design, settle
from hydrojax.studies.design.sizing.trials import Trials

_TREES = 3  # drawn for each start
_ALIKE = 5e-4  # optima whose merits differ by a smaller share are taken to have the same flows
_MOST_PATIENCES = 3
_HOPELESS = 0.1  # metres that the best blend misses by
_THINNINGS, _THINNING_PATIENCE = 30, 3


class _Effort(NamedTuple):
    """Each start brings as many tries as this `work` pays for, but at `most` so many."""

    work: int
    most: float

    def tries(self, trials: Trials, starts: int) -> int:
        return int(starts * min(self.work / trials.work, self.most))


_KICKS, _ROUNDINGS, _SHAKES = _Effort(8_000, 16), _Effort(1_000, 0.25), _Effort(300, 5)


def usual_starts(trials: Trials) -> int:
    return int(np.clip(10_000 // trials.work, 2, 8))


def explore(trials: Trials, starts: int, known: Sequence[Choice] = ()) -> bool:
    """Whether any start could be solved. All that is found goes to the trials' ledger.

    `known` designs are further starts.
    """
    menu, length = trials.menu, np.asarray(trials.cases[0].net.params.length)
    loops = Loops(trials.topology, menu, length, trials.search.random)
    trials.waive_clearances()
    choices = _screened(trials, loops, starts, known)
    if (screened := trials.ledger.cost) <= menu.price(menu.cost.argmin(axis=1)):
        return True
    optima, led_nowhere = _relaxed_optima(trials, loops, choices, starts), True
    if optima and (optima[0].miss < _HOPELESS or trials.ledger.best is not None):
        design, regret = _rounded(trials, optima, 1 + _ROUNDINGS.tries(trials, starts))
        design = _shaken(trials, design, regret, _SHAKES.tries(trials, starts))
        led_nowhere = design.rank > (0.0, screened)
    if led_nowhere and trials.ledger.best is not None:
        _thin(trials, Design.of(trials, trials.ledger.best))
    return bool(choices)


def _relaxed_optima(
    trials: Trials, loops: Loops, choices: Sequence[Choice], starts: int
) -> list[Relaxed]:
    """From these `choices`, and then from kicks to the best so far. They come `_ranked`."""
    menu, optima = trials.menu, []
    for choice in choices:
        if found := descend(trials, menu.blend(choice), optima[0] if optima else None):
            if not optima:  # so that a search that is cut short has something good
                settle(trials, menu.wider(found.blend), regrets(trials, found), False, rounds=1)
            optima = _ranked([*optima, found])
    kicks = min(_KICKS.tries(trials, starts), 2 * starts * loops.count)
    for _ in range(kicks if optima else 0):
        kicked = optima[min(trials.search.random.geometric(0.7), len(optima)) - 1]
        if found := descend(trials, loops.kicked(kicked.blend), optima[0]):
            optima = _ranked([*optima, found])
    return optima


def _ranked(optima: Sequence[Relaxed]) -> list[Relaxed]:
    """The best first, but any that is like a better one goes to the back."""
    unlike, alike = [], []
    for own in sorted(optima, key=lambda own: own.merit):
        is_new = not unlike or own.merit > unlike[-1].merit * (1 + _ALIKE)
        (unlike if is_new else alike).append(own)
    return unlike + alike


def _rounded(trials: Trials, optima: Sequence[Relaxed], count: int) -> tuple[Design, Table]:
    """The best design from so many optima, and its regrets. Real sizes near a blend cost more than
    it does, so one that costs as much as the best design is passed over."""
    hopeful = (own for own in optima if own is optima[0] or own.merit < trials.ledger.cost)
    found = []
    for own in islice(hopeful, count):
        regret = regrets(trials, own)
        for rounded in (trials.menu.nearest, trials.menu.wider):
            found.append((design := settle(trials, rounded(own.blend), regret, True), regret))
            if not trials.miss(design.slack):
                break
    return min(found, key=lambda both: both[0].rank)


def _screened(trials: Trials, loops: Loops, starts: int, known: Sequence[Choice]) -> list[Choice]:
    """The best design with one size throughout, and the trees that come nearest to the limits."""
    menu = trials.menu
    options = np.arange(menu.cost.shape[1])
    uniform = np.vstack([np.outer(options, menu.chosen), menu.hull[:, 0], *known])
    trees = [loops.tree() for _ in range(_TREES * (starts - 1) * bool(loops.count))]
    choices = np.vstack([uniform, *trees])
    slack = trials.swept(choices)
    least = np.min(slack, axis=1, where=~trials.advisory, initial=np.inf)
    first = np.lexsort((menu.price(uniform), trials.miss(slack[: len(uniform)])))[0]
    ranked = len(uniform) + np.argsort(-least[len(uniform) :], kind="stable")
    solved = trials.solved(slack)
    distinct = {choices[at].tobytes(): choices[at] for at in (first, *ranked) if solved[at]}
    return [*known, *list(distinct.values())[:starts]]


def _shaken(trials: Trials, design: Design, regret: Table, patience: int) -> Design:
    """Hold a few pipes at other sizes while the rest settle, and then let them go. It ends once so
    many tries in a row have gained nothing."""
    idle = 0
    for _ in range(_MOST_PATIENCES * patience):
        choice, pipes = _jolted(trials.menu, design.choice, trials.search.random)
        held = regret.copy()
        held[pipes] = np.inf
        found = settle(trials, settle(trials, choice, held, False).choice, regret, False)
        design, idle = (found, 0) if found.rank < design.rank else (design, idle + 1)
        if idle == patience:
            break
    return design


def _thin(trials: Trials, design: Design) -> None:
    """Make a design cheaper by moves alone. No blend pays for a narrower pipe, as a ceiling on
    velocity or pressure may need in renewal, so blends may all miss limits that this meets."""
    menu, random, idle = trials.menu, trials.search.random, 0
    for _ in range(_THINNINGS):
        saving = menu.pick(menu.cost, design.choice)[:, None] - menu.cost
        change = np.abs(menu.resistance - menu.pick(menu.resistance, design.choice)[:, None])
        # First the cheapest option of each pipe, and the least change that saves anything.
        nearest = np.where(saving > 0, change, np.inf).argmin(axis=1)
        options = np.arange(saving.shape[1])
        plain = (options == nearest[:, None]) | (options == saving.argmax(axis=1)[:, None])
        worth = np.where(plain, 1.0, 0.1) * random.exponential(size=saving.shape) * saving
        regret = np.divide(1.0, worth, out=np.full(worth.shape, np.inf), where=worth > 0)
        found = settle(trials, design.choice, regret, True, rounds=3)
        design, idle = (found, 0) if found.rank < design.rank else (design, idle + 1)
        if idle == _THINNING_PATIENCE:
            return


def _jolted(menu: Menu, choice: Choice, random: np.random.Generator) -> tuple[Choice, np.ndarray]:
    """With up to three pipes changed, most often to a near size; and those pipes."""
    choice, chosen = choice.copy(), np.flatnonzero(menu.chosen)
    pipes = random.choice(chosen, min(random.integers(1, 4), len(chosen)), replace=False)
    for pipe in pipes:
        apart = np.abs(menu.resistance[pipe] - menu.resistance[pipe, choice[pipe]])
        apart[choice[pipe]] = np.inf
        choice[pipe] = np.argsort(apart)[min(random.geometric(0.4), len(apart)) - 1]
    return choice, pipes
