"""Which devices change mode after each of Newton's steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch
from hydrojax.backend.reductions import any_of, fused_any, reduce_together
from hydrojax.physics.gates import at_ends, facing, held, passages, unbarred, ways
from hydrojax.physics.problem import Mode, Modes, Passage, Point, Problem, Rows
from hydrojax.physics.residual import heads
from hydrojax.physics.status import drive, link_modes, outlet_modes, unsupplied
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag, Verdict
from hydrojax.solve.descent import Descent

# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last only some at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
_CYCLING = 2  # changes of one link, beyond which it counts as cycling
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30


class Search(NamedTuple):
    """The search for modes: the present ones, and the `changes` of each link since it grew wary.

    It is eager at first, and then counts its `rounds` of changes. Outlets are eager again `since`
    rationing last began.
    """

    modes: Modes
    changes: Int[Array, " link"]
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
    def cycling(self) -> LinkMask:
        return self.changes > _CYCLING


def first_modes(problem: Problem, guess: Point, reopened: LinkMask) -> Modes:
    """Stalling, forcing and rationing are last resorts, so each solve tries to do without."""
    modes = guess.modes
    if problem.topology.options.rations:
        rationed = problem.outlets.layout.is_demand
        modes = modes._replace(outlet=jnp.where(rationed, Mode.FORCED_OPEN, modes.outlet))
    if modes.passage is not None:
        at_limit = jnp.logical_or(*problem.limits)
        passage = Passage.BARRED if problem.inertia is None else modes.passage
        modes = modes._replace(passage=jnp.where(at_limit, passage, 0.0).astype(float))
    forward, backward = ways(problem, Point.of(guess.unknowns, modes))
    mode = jnp.where(guess.mode == Mode.STALLED, Mode.OPEN, guess.mode)
    mode = jnp.where(guess.mode == Mode.FORCED_OPEN, Mode.ACTIVE, mode)
    reopened = (mode == Mode.CLOSED) & (reopened | (forward & backward))
    mode = jnp.where(reopened, Mode.OPEN, mode)
    links = problem.system.layout.regulators
    active = (mode == Mode.ACTIVE) | (reopened & (problem.inertia is None))
    regulator = jnp.where(problem.regulating > 0, Mode.ACTIVE, Mode.OPEN)
    mode = patch(mode, links, jnp.where(active[links], regulator, mode[links]))
    return modes._replace(link=jnp.where(forward | backward, mode, Mode.CLOSED))


def wanted_modes(problem: Problem, descent: Descent, search: Search) -> Modes:
    """Going straight from shut to active is a guess. With only a trickle behind the valve it is
    wrong, and shuts the next one, so a valve that keeps changing may go by way of open."""
    system, point, ends, passage = problem.system, descent.new, descent[-2:], None
    if problem.gated:
        passage = passages(problem, point)
        point = facing(system, point, drive(problem, jnp.subtract(*system.at_ends(point.head))))
        ends = materialised(at_ends(system, point, point.head))
    wanted = link_modes(problem, point, *ends)
    wary = search.cycling & point.shut & (wanted == Mode.ACTIVE)
    wary &= by_lot(search, len(wanted), 3)
    links = materialised(jnp.where(wary, Mode.OPEN, wanted))
    return Modes(links, outlet_modes(problem, point), passage, point.leaving)


def relieved(
    problem: Problem, point: Point, verdict: Verdict, search: Search, stuck: Flag
) -> Search:
    """If the search is `stuck` with a demand cut off, lift the tanks' bars, or else ration it."""
    modes, lifting, rationing = search.modes, jnp.array(False), jnp.array(False)
    if problem.gated and problem.inertia is None:
        lifted = unbarred(problem, point) & stuck & verdict.cut_off
        modes = modes._replace(passage=jnp.where(lifted, Passage.FREE, modes.passage))
        lifting = jnp.any(lifted)
    if problem.topology.options.rations:
        rationed = unsupplied(problem, point) & stuck & ~lifting
        modes = modes._replace(outlet=jnp.where(rationed, Mode.CLOSED, modes.outlet))
        rationing = jnp.any(rationed)
    afresh = lifting | rationing
    return search._replace(
        modes=modes,
        done=search.done & ~afresh,
        since=jnp.where(rationing, search.iteration, search.since),
    )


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


def choose_modes(
    search: Search, wanted: Modes, verdict: Verdict, may_stall: bool, drawing: Array
) -> tuple[Search, Flag]:
    """Grant what the search's stage allows of the `wanted` changes, and say if there are any.

    Only a network with a constant-power pump `may_stall`. An outlet that is not `drawing` has no
    effect on the rest.
    """
    modes, age = search.modes, search.iteration - search.since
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
    if wanted.passage is not None:
        go, moving = (
            (eager | near) & by_lot(search, len(wanted.passage), 2),
            wanted.passage != modes.passage,
        )
        chosen = chosen._replace(passage=jnp.where(go, wanted.passage, modes.passage))
        tanks_restless, tanks_go = reduce_together(any_of(moving), any_of(moving & go))
        any_restless, switching = any_restless | tanks_restless, switching | tanks_go
    return search._replace(
        modes=chosen,
        changes=search.changes + (changing & ~eager),
        iteration=search.iteration + 1,
        rounds=search.rounds + (any_restless & near & ~eager),
        done=verdict.settled & ~any_restless,
    ), switching


def entering(problem: Problem, point: Point, modes: Modes) -> Rows:
    """The unknowns for new modes. At zero flow a law has no slope, so restart from a guess."""
    entered = Point.of(point.unknowns, modes)
    opened, pumps = point.shut & ~entered.shut, problem.topology.pumps
    if problem.inertia is None:
        share = patch(jnp.where(ways(problem, entered)[0], 1.0, -1.0), pumps, problem.speed)
        guess = share * problem.system.first_flow
    else:
        at_rest = jnp.where(problem.system.pumps.constant_power, 100 * problem.stalling_flow, 0.0)
        guess = patch(jnp.zeros_like(point.flow), pumps, at_rest)
    released = (point.outlet_mode == Mode.CLOSED) & (entered.outlet_mode == Mode.OPEN)
    draw = jnp.where(released, 0.5, point.draw)
    bounded = problem.outlets.layout.is_demand & (point.outlet_mode != entered.outlet_mode)
    draw = jnp.where(bounded, jnp.clip(draw, 0.0, 1.0), draw)
    head, gate = point.head, point.gate
    if gate is not None:
        head, gate = heads(problem, entered), jnp.where(held(entered) & held(point), gate, 0.0)
    return Rows(jnp.where(opened, guess, point.flow), head, draw, gate)
