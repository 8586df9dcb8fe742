"""The modes that a solve starts from, those that devices then want, and its last resorts."""

import jax.numpy as jnp

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch
from hydrojax.physics.gates import devices_at, facing, held, passages, unbarred, ways
from hydrojax.physics.problem import Mode, Modes, Passage, Point, Problem, Rows
from hydrojax.physics.residual import heads
from hydrojax.physics.status import device_modes, drive, outlet_modes, unsupplied
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag, Verdict
from hydrojax.solve.search import Search


def first_modes(problem: Problem, guess: Point, reopened: LinkMask) -> Modes:
    """Stalling, forcing and rationing are last resorts, so each solve tries to do without."""
    system, modes = problem.system, guess.modes
    if problem.topology.options.rations:
        rationed = problem.outlets.layout.is_demand
        modes = modes._replace(outlet=jnp.where(rationed, Mode.FORCED_OPEN, modes.outlet))
    if modes.passage is not None:
        at_limit = jnp.logical_or(*problem.limits)
        passage = Passage.BARRED if problem.inertia is None else modes.passage
        modes = modes._replace(passage=jnp.where(at_limit, passage, 0.0).astype(float))
    forward, backward = ways(problem, Point.of(guess.unknowns, modes))
    mode, reopened = system.at_devices(guess.mode), system.at_devices(reopened)
    mode = jnp.where(mode == Mode.STALLED, Mode.OPEN, mode)
    mode = jnp.where(mode == Mode.FORCED_OPEN, Mode.ACTIVE, mode)
    reopened = (mode == Mode.CLOSED) & (reopened | (forward & backward))
    mode = jnp.where(reopened, Mode.OPEN, mode)
    own = system.layout.regulators
    active = (mode == Mode.ACTIVE) | (reopened & (problem.inertia is None))
    regulator = jnp.where(problem.regulating > 0, Mode.ACTIVE, Mode.OPEN)
    mode = patch(mode, own, jnp.where(active[own], regulator, mode[own]))
    return modes._replace(link=jnp.where(forward | backward, mode, Mode.CLOSED))


def for_all_links(problem: Problem, modes: Modes) -> Modes:
    """The devices' `modes`, with those of the other links, which do as they are told."""
    return modes._replace(link=problem.system.with_devices(1.0 * problem.told_open, modes.link))


def wanted_modes(problem: Problem, point: Point) -> Modes:
    """Those of the devices, outlets and tanks."""
    system, passage = problem.system, None
    if problem.gated:
        passage = passages(problem, point)
        point = facing(
            system, point, drive(problem, devices_at(system, point.without_gates()).drop)
        )
    devices = materialised(devices_at(system, point, if_open=True))
    wanted = materialised(device_modes(problem, point, devices))
    return Modes(wanted, outlet_modes(problem, point), passage, point.leaving)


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
        since=jnp.where(rationing, search.iteration + 1, search.since),
    )


def entering(problem: Problem, point: Point, modes: Modes) -> Point:
    """The point for a search's `modes`. With no flow a law has no slope, so begin from a guess."""
    system, entered = problem.system, Point.of(point.unknowns, for_all_links(problem, modes))
    opened, pumps = point.shut & ~entered.shut, problem.topology.pumps
    if problem.inertia is None:
        way = jnp.where(ways(problem, entered)[0], 1.0, -1.0)
        share = patch(way, system.layout.pumps, problem.speed)
        guess = system.with_devices(system.first_flow, share * system.at_devices(system.first_flow))
    else:
        at_rest = jnp.where(system.pumps.constant_power, 100 * problem.stalling_flow, 0.0)
        guess = jnp.pad(at_rest, (pumps.start, len(opened) - pumps.stop))
    released = (point.outlet_mode == Mode.CLOSED) & (entered.outlet_mode == Mode.OPEN)
    draw = jnp.where(released, 0.5, point.draw)
    bounded = problem.outlets.layout.is_demand & (point.outlet_mode != entered.outlet_mode)
    draw = jnp.where(bounded, jnp.clip(draw, 0.0, 1.0), draw)
    head, gate = point.head, point.gate
    if gate is not None:
        head, gate = heads(problem, entered), jnp.where(held(entered) & held(point), gate, 0.0)
    return Point.of(Rows(jnp.where(opened, guess, point.flow), head, draw, gate), entered.modes)
