"""Which devices change mode after each of Newton's steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch
from hydrojax.backend.reductions import any_of, fused_any, min_of, reduce_together
from hydrojax.physics.gates import at_ends, facing, held, passages, unbarred, ways
from hydrojax.physics.problem import Mode, Modes, Passage, Point, Problem, Rows
from hydrojax.physics.residual import heads
from hydrojax.physics.status import drive, link_modes, outlet_modes, unsupplied
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag, Verdict
from hydrojax.solve.descent import Descent

# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last one link at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
_CYCLING = 2  # changes of one link, beyond which it counts as cycling
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30


class Search(NamedTuple):
    """The search for modes: the present ones, and the `changes` of each link since it grew wary.

    It is eager for some iterations after `since`, and then counts its `rounds` of changes.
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


def wanted_modes(problem: Problem, descent: Descent, cycling: LinkMask) -> Modes:
    """Going straight from shut to active is a guess. With only a trickle behind the valve it is
    wrong, and shuts the next one, so a valve that keeps changing goes by way of open."""
    system, point, ends, passage = problem.system, descent.new, descent[-2:], None
    if problem.gated:
        passage = passages(problem, point)
        point = facing(system, point, drive(problem, jnp.subtract(*system.at_ends(point.head))))
        ends = at_ends(system, point, point.head)
    wanted = link_modes(problem, point, *ends)
    wary = cycling & point.shut & (wanted == Mode.ACTIVE)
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
        rounds=jnp.where(afresh, 0, search.rounds),
        since=jnp.where(afresh, search.iteration, search.since),
    )


def choose_modes(
    search: Search, wanted: Modes, verdict: Verdict, may_stall: bool
) -> tuple[Search, Flag]:
    """Grant what the search's stage allows of the `wanted` changes, and say if there are any.

    Only a network with a constant-power pump `may_stall`.
    """
    modes, count, age = search.modes, len(search.changes), search.iteration - search.since
    restless, stalling = wanted.link != modes.link, wanted.link == Mode.STALLED
    # One at a time, it is the turn of the first among those that have changed least.
    turn = search.changes * count + jnp.arange(count, dtype=jnp.int32)
    any_restless, any_other, next_turn = reduce_together(
        any_of(restless),
        any_of(restless & ~stalling),
        min_of(jnp.where(restless, turn, jnp.iinfo(jnp.int32).max)),
    )
    eager, jointly = age < _EAGER_ITERATIONS, ~search.is_wary
    near = verdict.settled | (verdict.calm & (search.rounds < _ROUGH_ROUNDS))
    changing = restless & (eager | near) & (jointly | (turn == next_turn))
    switching = any_restless & (eager | near)
    if may_stall:
        # Such a pump's head is what opens the valves ahead of it, so it gives up last.
        changing &= ~stalling | (verdict.converged & (~any_other | ~jointly))
        switching = fused_any(changing)
    outlets_go = near | (age < _EAGER_OUTLET_ITERATIONS)
    others_restless = jnp.any(wanted.outlet != modes.outlet)
    switching |= outlets_go & others_restless
    chosen = wanted._replace(
        link=jnp.where(changing, wanted.link, modes.link),
        outlet=jnp.where(outlets_go, wanted.outlet, modes.outlet),
    )
    if wanted.passage is not None:
        tanks_go, tanks_restless = eager | near, jnp.any(wanted.passage != modes.passage)
        chosen = chosen._replace(passage=jnp.where(tanks_go, wanted.passage, modes.passage))
        switching |= tanks_go & tanks_restless
        others_restless |= tanks_restless
    return search._replace(
        modes=chosen,
        changes=search.changes + (changing & ~eager),
        iteration=search.iteration + 1,
        rounds=search.rounds + (any_restless & near & ~eager),
        done=verdict.settled & ~any_restless & ~others_restless,
    ), switching


def entering(problem: Problem, point: Point, modes: Modes) -> Rows:
    """The unknowns for new modes. At zero flow a law has no slope, so restart from a guess."""
    entered = Point.of(point.unknowns, modes)
    opened, pumps = point.shut & ~entered.shut, problem.topology.pumps
    if problem.inertia is None:
        share = patch(jnp.where(ways(problem, entered)[0], 0.3, -0.3), pumps, problem.speed)
        guess = share * problem.system.typical_flow
    else:
        at_rest = jnp.where(problem.system.pumps.constant_power, 100 * problem.stalling_flow, 0.0)
        guess = patch(jnp.zeros_like(point.flow), pumps, at_rest)
    released = (point.outlet_mode == Mode.CLOSED) & (entered.outlet_mode == Mode.OPEN)
    draw = jnp.where(released, 0.5, point.draw)
    draw = jnp.where(problem.outlets.layout.is_demand, jnp.clip(draw, 0.0, 1.0), draw)
    head, gate = point.head, point.gate
    if gate is not None:
        head, gate = heads(problem, entered), jnp.where(held(entered) & held(point), gate, 0.0)
    return Rows(jnp.where(opened, guess, point.flow), head, draw, gate)
