"""The search for modes: which of the changes that devices want are granted, and when."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from hydrojax.backend.reductions import any_of, fused_any, reduce_together
from hydrojax.physics.problem import Mode, Modes, is_shut
from hydrojax.physics.system import DeviceMask
from hydrojax.solve.convergence import Flag, Verdict

# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last only some at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
_CYCLING = 2  # changes of one link, beyond which it counts as cycling
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30


class Search(NamedTuple):
    """The search for modes: the present ones, and each device's `changes` since it grew wary.

    It is eager at first, and then counts its `rounds` of changes. Outlets are eager again `since`
    rationing last began.
    """

    modes: Modes
    changes: Int[Array, " device"]
    iteration: Int[Array, ""]
    since: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Flag

    @classmethod
    def starting(cls, modes: Modes, done: Flag) -> "Search":
        zero = jnp.zeros((), jnp.int32)
        return cls(modes, jnp.zeros(modes.link.shape, jnp.int32), zero, zero, zero, done)

    @property
    def is_wary(self) -> Flag:
        return self.rounds >= _JOINT_ROUNDS

    @property
    def cycling(self) -> DeviceMask:
        return self.changes > _CYCLING


def is_restless(modes: Modes, wanted: Modes) -> Flag:
    pairs = zip(modes[:3], wanted[:3], strict=True)
    return fused_any(jnp.concatenate([now != then for now, then in pairs if now is not None]))


def by_lot(search: Search, count: int, kind: int) -> Bool[Array, " count"]:
    """Which of so many devices may change in this round: all, until the search is wary.

    Any fixed order can lead round in a circle. Lots drawn afresh for each round cannot hold the
    search there, and unlike one change at a time they cope with hundreds of devices. The odds are
    a quarter, a half and three quarters in turn. The lots are the same on every run.
    """
    tickets = np.random.default_rng(kind).integers(2**32, size=count, dtype=np.uint32)
    draw = search.iteration.astype(jnp.uint32) * np.uint32(0x9E3779B1)
    quarter = (tickets * ((draw ^ (draw >> 15)) | 1)) >> 30
    return ~search.is_wary | (quarter.astype(jnp.int32) <= lax.rem(search.rounds, np.int32(3)))


def _warily(search: Search, wanted: Modes) -> Modes:
    """Going straight from shut to active is a guess. With only a trickle behind the valve it is
    wrong, and shuts the next one, so a valve that keeps changing may go by way of open."""
    wary = search.cycling & is_shut(search.modes.link) & (wanted.link == Mode.ACTIVE)
    wary &= by_lot(search, len(wary), 3)
    return wanted._replace(link=jnp.where(wary, Mode.OPEN, wanted.link))


def choose_modes(
    search: Search, wanted: Modes, verdict: Verdict, may_stall: bool, drawing: Array
) -> tuple[Search, Flag]:
    """Grant what the search's stage allows of the `wanted` changes, and say if there are any.

    Only a network with a constant-power pump `may_stall`. An outlet that is not `drawing` has no
    effect on the rest.
    """
    modes, age, wanted = search.modes, search.iteration - search.since, _warily(search, wanted)
    restless, stalling = wanted.link != modes.link, wanted.link == Mode.STALLED
    any_restless, any_other = reduce_together(any_of(restless), any_of(restless & ~stalling))
    eager = search.iteration < _EAGER_ITERATIONS
    near = verdict.settled | (verdict.calm & (search.rounds < _ROUGH_ROUNDS))
    changing = restless & (eager | near) & (~search.cycling | by_lot(search, len(restless), 0))
    switching = any_restless & (eager | near)
    if may_stall:
        # Such a pump's head is what opens the valves ahead of it, so it gives up last.
        changing &= ~stalling | (verdict.converged & (~any_other | search.is_wary))
        switching = fused_any(changing)
    chosen = wanted._replace(link=jnp.where(changing, wanted.link, modes.link))
    if len(modes.outlet):
        go = (near & by_lot(search, len(modes.outlet), 1)) | (age < _EAGER_OUTLET_ITERATIONS)
        chosen = chosen._replace(outlet=jnp.where(go | ~drawing, wanted.outlet, modes.outlet))
        moving = (wanted.outlet != modes.outlet) & drawing
        outlets_restless, outlets_go = reduce_together(any_of(moving), any_of(moving & go))
        any_restless, switching = any_restless | outlets_restless, switching | outlets_go
    if wanted.passage is not None and modes.passage is not None:
        go = (eager | near) & by_lot(search, len(wanted.passage), 2)
        moving = wanted.passage != modes.passage
        chosen = chosen._replace(passage=jnp.where(go, wanted.passage, modes.passage))
        tanks_restless, tanks_go = reduce_together(any_of(moving), any_of(moving & go))
        any_restless, switching = any_restless | tanks_restless, switching | tanks_go
    return search._replace(
        modes=chosen,
        changes=search.changes + (changing & ~eager),
        rounds=search.rounds + (any_restless & near & ~eager),
        done=verdict.settled & ~any_restless,
    ), switching
