"""Which devices change mode after each of Newton's steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch
from hydrojax.backend.reductions import any_of, fused_any, min_of, reduce_together
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.residual import Rows
from hydrojax.physics.status import link_modes, outlet_modes
from hydrojax.physics.system import LinkArray, LinkMask
from hydrojax.solve.convergence import Flag, Verdict
from hydrojax.solve.descent import Descent

Modes = tuple[LinkArray, Float[Array, " outlet"]]
# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last one link at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
_CYCLING = 2  # changes of one link, beyond which it counts as cycling
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30


class Search(NamedTuple):
    """The search for modes: the present ones, and the `changes` of each link since it grew wary."""

    modes: Modes
    changes: Int[Array, " link"]
    iteration: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Flag

    @classmethod
    def starting(cls, modes: Modes, done: Flag) -> "Search":
        zero = jnp.zeros((), jnp.int32)
        return cls(modes, jnp.zeros(modes[0].shape, jnp.int32), zero, zero, done)

    @property
    def cycling(self) -> LinkMask:
        return self.changes > _CYCLING


def first_modes(problem: Problem, guess: Point, reopened: LinkMask) -> Modes:
    # Stalling and forcing are last resorts, so each solve tries the proper mode again.
    mode = jnp.where(guess.mode == Mode.STALLED, Mode.OPEN, guess.mode)
    mode = jnp.where(guess.mode == Mode.FORCED_OPEN, Mode.ACTIVE, mode)
    reopened = (mode == Mode.CLOSED) & (reopened | (problem.forward & problem.backward))
    mode = jnp.where(reopened, Mode.OPEN, mode)
    links = problem.system.layout.regulators
    active = (mode == Mode.ACTIVE) | (reopened & (problem.inertia is None))
    regulator = jnp.where(problem.regulating > 0, Mode.ACTIVE, Mode.OPEN)
    mode = patch(mode, links, jnp.where(active[links], regulator, mode[links]))
    return jnp.where(problem.forward | problem.backward, mode, Mode.CLOSED), guess.outlet_mode


def wanted_modes(problem: Problem, descent: Descent, cycling: LinkMask) -> Modes:
    """Going straight from shut to active is a guess. With only a trickle behind the valve it is
    wrong, and shuts the next one, so a valve that keeps changing goes by way of open."""
    wanted = link_modes(problem, descent.new, descent.start, descent.end)
    wary = cycling & descent.new.shut & (wanted == Mode.ACTIVE)
    return materialised(jnp.where(wary, Mode.OPEN, wanted)), outlet_modes(problem, descent.new)


def choose_modes(
    search: Search, wanted: Modes, verdict: Verdict, may_stall: bool
) -> tuple[Search, Flag]:
    """Grant what the search's stage allows of the `wanted` changes, and say if there are any.

    Only a network with a constant-power pump `may_stall`.
    """
    (links, outlets), count = search.modes, len(search.changes)
    restless, stalling = wanted[0] != links, wanted[0] == Mode.STALLED
    # One at a time, it is the turn of the first among those that have changed least.
    turn = search.changes * count + jnp.arange(count, dtype=jnp.int32)
    any_restless, any_other, next_turn = reduce_together(
        any_of(restless),
        any_of(restless & ~stalling),
        min_of(jnp.where(restless, turn, jnp.iinfo(jnp.int32).max)),
    )
    eager, jointly = search.iteration < _EAGER_ITERATIONS, search.rounds < _JOINT_ROUNDS
    near = verdict.settled | (verdict.calm & (search.rounds < _ROUGH_ROUNDS))
    changing = restless & (eager | near) & (jointly | (turn == next_turn))
    switching = any_restless & (eager | near)
    if may_stall:
        # Such a pump's head is what opens the valves ahead of it, so it gives up last.
        changing &= ~stalling | (verdict.converged & (~any_other | ~jointly))
        switching = fused_any(changing)
    outlets_go = near | (search.iteration < _EAGER_OUTLET_ITERATIONS)
    outlets_restless = jnp.any(wanted[1] != outlets)
    return Search(
        (jnp.where(changing, wanted[0], links), jnp.where(outlets_go, wanted[1], outlets)),
        changes=search.changes + (changing & ~eager),
        iteration=search.iteration + 1,
        rounds=search.rounds + (any_restless & near & ~eager),
        done=verdict.settled & ~any_restless & ~outlets_restless,
    ), switching | (outlets_go & outlets_restless)


def entering(problem: Problem, point: Point, modes: Modes) -> Rows:
    """The unknowns for new modes. At zero flow a law has no slope, so restart from a guess."""
    entered = Point(point.flow, point.head, point.draw, *modes)
    opened, pumps = point.shut & ~entered.shut, problem.topology.pumps
    if problem.inertia is None:
        share = patch(jnp.where(problem.forward, 0.3, -0.3), pumps, problem.speed)
        guess = share * problem.system.typical_flow
    else:
        at_rest = jnp.where(problem.system.pumps.constant_power, 100 * problem.stalling_flow, 0.0)
        guess = patch(jnp.zeros_like(point.flow), pumps, at_rest)
    released = (point.outlet_mode == Mode.CLOSED) & (entered.outlet_mode == Mode.OPEN)
    draw = jnp.where(released, 0.5, point.draw)
    draw = jnp.where(problem.outlets.layout.is_demand, jnp.clip(draw, 0.0, 1.0), draw)
    return Rows(jnp.where(opened, guess, point.flow), point.head, draw)
