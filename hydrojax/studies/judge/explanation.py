"""Why an answer parts from EPANET's.

Each suspect is put on trial: EPANET runs again with it put right, and it is a cause only if the
answers then come closer. What still differs is put to the audit, on both sides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hydrojax.errors import EpanetError, clock
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.run.result import Result
from hydrojax.studies.judge.audit import Violation, ours, violations
from hydrojax.studies.judge.comparison import Comparison, compare, furthest_reference
from hydrojax.studies.judge.epanet import EpanetRun
from hydrojax.studies.judge.faults import epanet_fault
from hydrojax.studies.judge.suspects import Suspect, suspects

_MOST_LINKS = 3


@dataclass(frozen=True)
class Explanation:
    """`causes` have been shown to matter, and `remaining` is the comparison with them put right.

    The rest is about where the answers still part: what each side breaks there, the links whose
    states differ, and the suspects that could not be tried.
    """

    causes: Sequence[str]
    remaining: Comparison
    our_fault: Violation | None = None
    epanet_fault: Violation | None = None
    states: Sequence[str] = ()
    untried: Sequence[str] = ()

    @property
    def epanet_errs(self) -> bool:
        """Whether EPANET has been found at fault, and we have not."""
        return not self.our_fault and bool(self.causes or self.epanet_fault)

    def reasons(self) -> list[str]:
        said, parting = list(self.causes), self.remaining.parting
        if said and parting is None:
            until = clock(self.remaining.compared_until)
            return [*said, f"With that put right in EPANET, the answers agree up to {until}."]
        if said:
            said.append(f"With that put right in EPANET, they still part {parting}.")
        for side, fault in (("hydrojax", self.our_fault), ("EPANET", self.epanet_fault)):
            if fault:
                said.append(f"{side} fails the audit {fault}.")
        if not self.our_fault:
            both = "hydrojax passes" if self.epanet_fault else "Both answers pass"
            said.append(f"{both} the audit there.")
        said += [*self.states, *(f"This may be why: {text}" for text in self.untried)]
        if not (self.our_fault or self.epanet_fault or self.untried):
            said.append("No known quirk of EPANET accounts for it.")
        return said


class _Trial(NamedTuple):
    """EPANET's run with some suspects put right."""

    options: dict[str, Any]
    run: EpanetRun
    comparison: Comparison


def explain(net: Network, result: Result, *, steady: bool = True, **options: Any) -> Explanation:
    """`options` are for `furthest_reference`. Only a `steady` model's answer is audited."""

    def tried(amended: Sequence[Suspect]) -> _Trial:
        amendments = [each for suspect in amended for each in suspect.amendments]
        given: dict[str, Any] = {**options, "amendments": amendments}
        run = furthest_reference(net, **given)
        return _Trial(given | {"accuracy": run.accuracy}, run, compare(result, run))

    found = suspects(net)
    causes, trial = _causes([suspect for suspect in found if suspect.amendments], tried)
    if trial.comparison.parting is None or not steady:
        return Explanation(causes, trial.comparison)
    time = trial.comparison.parting.time
    row = int(np.searchsorted(trial.run.time, time))
    return Explanation(
        causes,
        trial.comparison,
        our_fault=next(iter(violations(net, ours(result, row), time)), None),
        epanet_fault=epanet_fault(net, trial.comparison, **trial.options),
        states=_states(net, np.asarray(result.status[row]), trial.run.status[row]),
        untried=[suspect.text for suspect in found if not suspect.amendments],
    )


def _causes(
    found: list[Suspect], tried: Callable[[Sequence[Suspect]], _Trial]
) -> tuple[list[str], _Trial]:
    """Put them all right, since one may hide another. Then let go of each that is not needed."""

    def attempt(amended: Sequence[Suspect]) -> _Trial | None:
        try:
            return tried(amended)
        except EpanetError:
            return None

    plain = tried([])
    best = attempt(found) if found else plain
    for suspect in list(found):
        others = [other for other in found if other is not suspect]
        without = attempt(others) if others else plain
        if not _closer(best, without):
            found, best = others, without
    if best is None or not _closer(best, plain):
        return [], plain
    return [suspect.text for suspect in found], best


def _closer(one: _Trial | None, other: _Trial | None) -> bool:
    """Whether `one` agrees with us for longer, or parts as soon but by less than half as much."""
    if one is None or other is None:
        return one is not None
    a, b = one.comparison, other.comparison
    if a.agrees_until != b.agrees_until:
        return b.agrees_until is None or (a.agrees_until or 0.0) > b.agrees_until
    return bool(a.parting and b.parting and 2 * a.parting.share < b.parting.share)


def _states(net: Network, here: np.ndarray, there: np.ndarray) -> list[str]:
    links = np.flatnonzero((here == Status.CLOSED) != (there == Status.CLOSED)).tolist()
    said = [
        f"There {net.topology.describe_link(link)} is {Status(int(there[link])).name.lower()} in "
        f"EPANET, and {Status(int(here[link])).name.lower()} in hydrojax."
        for link in links[:_MOST_LINKS]
    ]
    more = len(links) - _MOST_LINKS
    return said + [f"The states of {more} more differ too."] * (more > 0)
