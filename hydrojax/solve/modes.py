"""The modes that a solve starts from, those that devices then want, and its last resorts."""

import jax.numpy as jnp

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch
from hydrojax.physics.gates import at_ends, facing, held, passages, unbarred, ways
from hydrojax.physics.problem import Mode, Modes, Passage, Point, Problem, Rows
from hydrojax.physics.residual import heads
from hydrojax.physics.status import drive, link_modes, outlet_modes, unsupplied
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag, Verdict
from hydrojax.solve.descent import Descent
from hydrojax.solve.search import Search, by_lot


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
        ends = materialised(at_ends(system, point, point.head, if_open=True))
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
    if modes.passage is not None and problem.inertia is None:
        lifted = unbarred(problem, point) & stuck & verdict.cut_off
        modes = modes._replace(passage=jnp.where(lifted, Passage.FREE, modes.passage))
        lifting = jnp.any(lifted)
    if problem.topology.options.rations:
        rationed = unsupplied(problem, point) & stuck & ~lifting
        modes = modes._replace(outlet=jnp.where(rationed, Mode.OPEN, modes.outlet))
        rationing = jnp.any(rationed)
    afresh = lifting | rationing
    return search._replace(
        modes=modes,
        done=search.done & ~afresh,
        since=jnp.where(rationing, search.iteration, search.since),
    )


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
