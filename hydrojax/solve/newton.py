"""Newton's method on the residual, with an active set for the devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from hydrojax.backend.barriers import materialised, pinned_in_loop, via_sort
from hydrojax.backend.indexing import patch
from hydrojax.backend.reductions import any_of, fused_any, min_of, reduce_together, sum_of
from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import CREEPING_VELOCITY, IMPOSSIBLE_HEAD
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.residual import Rows, heads, residual
from hydrojax.physics.status import link_modes, outlet_modes, starving
from hydrojax.physics.system import LinkArray, LinkMask
from hydrojax.solve.jacobian import Jacobian

Flag = Bool[Array, ""]
Modes = tuple[LinkArray, Float[Array, " outlet"]]
_STEADY_ITERATIONS, _STAGE_ITERATIONS = 300, 60
# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last one link at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
_CYCLING = 2  # changes of one link, beyond which it counts as cycling
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30
# Up to this many links, an iteration is so short that it pays to compile the loop as one unit.
_SMALL_NETWORK = 600


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


class _Search(eqx.Module):
    mode: LinkArray
    outlet_mode: Float[Array, " outlet"]
    changes: Int[Array, " link"]
    iteration: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Flag


class ActiveSetNewton(optx.AbstractRootFinder[Rows, Rows, None, _Search]):
    """Stops when no device wants another mode, and the error left by the last step is below
    `atol` in every link, both in metres and in m3/s.

    The modes are part of its state. Those in `args` are the first.
    """

    atol: float = 1e-8
    rtol: float = 1e-13
    norm: Callable[[PyTree], Array] = optx.max_norm

    def init(
        self,
        fn: Callable,
        y: Rows,
        args: tuple[Problem, Modes],
        options: dict[str, Any],
        f_struct: PyTree,
        aux_struct: PyTree,
        tags: frozenset[object],
    ) -> _Search:
        zero = jnp.zeros((), jnp.int32)
        return _Search(*args[1], jnp.zeros(y.link.shape, jnp.int32), zero, zero, options["skip"])

    def step(
        self,
        fn: Callable,
        y: Rows,
        args: tuple[Problem, Modes],
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
    ) -> tuple[Rows, _Search, None]:
        problem, modes = pinned_in_loop(args[0], state.iteration), (state.mode, state.outlet_mode)
        old = Point(*y, *modes)
        jacobian = Jacobian(problem, old)
        rows = residual(problem, old, jacobian.across)  # as `fn`, but with the laws already known
        step = jacobian.solve(rows._replace(link=materialised(rows.link)))
        step = step._replace(link=materialised(step.link))
        flow = _restrained(problem, old.flow, old.flow - step.link)
        new = Point(flow, old.head - step.node, old.draw - step.outlet, *modes)

        start, end = map(materialised, problem.system.at_ends(new.head))
        wanted = link_modes(problem, new, start, end)
        # Going straight from shut to active is a guess. With only a trickle behind the valve it
        # is wrong, and shuts the next one, so a valve that keeps changing goes by way of open.
        wary = (state.changes > _CYCLING) & new.shut & (wanted == Mode.ACTIVE)
        wanted = materialised(jnp.where(wary, Mode.OPEN, wanted))
        wanted_outlets = outlet_modes(problem, new)
        restless, stalling = wanted != new.mode, wanted == Mode.STALLED
        turn = state.changes * len(flow) + jnp.arange(len(flow), dtype=jnp.int32)
        rough_links, cut_off, any_restless, any_other, next_turn, motion = reduce_together(
            any_of(~self._close(jacobian, new, step, start)),
            any_of(starving(problem, new, start - end, problem.starving_head)),
            any_of(restless),
            any_of(restless & ~stalling),
            min_of(jnp.where(restless, turn, jnp.iinfo(jnp.int32).max)),
            sum_of(jnp.abs(step.link) - 1e-4 * jnp.abs(flow)),
        )
        moved, far = jnp.abs(step.node), jnp.abs(new.head) >= problem.starving_head
        running_away, absurd = reduce_together(
            any_of(far & (moved > 1e-3 * jnp.abs(new.head))), any_of(moved > 10 * IMPOSSIBLE_HEAD)
        )
        converged = ~rough_links & self._outflows_close(jacobian, new, step)
        # Further iterations cannot mend a demand that is being forced through shut links.
        settled = converged | (cut_off & ~running_away)

        eager = state.iteration < _EAGER_ITERATIONS
        near = settled | ((motion < 0) & (state.rounds < _ROUGH_ROUNDS))
        # One at a time, it is the turn of the first among those that have changed least.
        changing = (
            restless & (eager | near) & ((state.rounds < _JOINT_ROUNDS) | (turn == next_turn))
        )
        switching = any_restless & (eager | near)
        if problem.system.pumps.constant_power.any():
            # Such a pump's head is what opens the valves ahead of it, so it gives up last.
            may_stall = converged & (~any_other | (state.rounds >= _JOINT_ROUNDS))
            changing &= ~stalling | may_stall
            switching = fused_any(changing)
        outlets_go = near | (state.iteration < _EAGER_OUTLET_ITERATIONS)
        outlets_restless = jnp.any(wanted_outlets != new.outlet_mode)
        modes = (
            jnp.where(changing, wanted, new.mode),
            jnp.where(outlets_go, wanted_outlets, modes[1]),
        )
        search = _Search(
            *modes,
            changes=state.changes + (changing & ~eager),
            iteration=(via_sort(state.iteration) if len(flow) > _SMALL_NETWORK else state.iteration)
            + 1,
            rounds=state.rounds + (any_restless & near & ~eager),
            done=settled & ~any_restless & ~outlets_restless,
        )
        # Modes that cut off a demand give absurd heads. They show which device must change,
        # but rounding has spoilt the flows, so the next iteration starts from the old ones.
        spoilt = absurd & (switching | (outlets_go & outlets_restless))
        return _entering(problem, select(spoilt, old, new), modes), search, None

    def _close(self, jacobian: Jacobian, new: Point, step: Rows, start: LinkArray) -> LinkMask:
        """Every law is close to a power of the flow, so a step `d` leaves about `d^2 / q`."""
        problem = jacobian.problem
        size = jnp.abs(new.flow) + CREEPING_VELOCITY * problem.system.typical_flow
        square, slope = jnp.where(new.shut, 0.0, step.link**2), jacobian.slope
        if problem.inertia is not None:
            slope = slope - problem.inertia.weight
        close = square * jnp.maximum(slope, 1.0) <= self.atol * size
        close |= square <= self.rtol * size**2
        # A large move in head leaves rounding in the flow of a link with little slope.
        return close & (jnp.abs(start - jacobian.across.start) <= 1e4 * jacobian.slope)

    def _outflows_close(self, jacobian: Jacobian, new: Point, step: Rows) -> Flag:
        topology, left = jacobian.problem.topology, step.outlet**2 / (jnp.abs(new.draw) + 1e-5)
        close = jnp.all(left * jnp.maximum(jacobian.draw_slope, 1) <= self.atol)
        if topology.tank_overflows.any() or topology.tank_curves.points.any():
            close &= self.norm(step.node[topology.tanks]) <= 10 * self.atol
        return close

    def terminate(
        self,
        fn: Callable,
        y: Rows,
        args: tuple[Problem, Modes],
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
    ) -> tuple[Flag, optx.RESULTS]:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Callable,
        y: Rows,
        aux: None,
        args: tuple[Problem, Modes],
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
        result: optx.RESULTS,
    ) -> tuple[Rows, None, dict[str, Any]]:
        return y, aux, {}


def _first_modes(problem: Problem, guess: Point, reopened: LinkMask) -> Modes:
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


def _entering(problem: Problem, point: Point, modes: Modes) -> Rows:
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


def _restrained(problem: Problem, old: LinkArray, new: LinkArray) -> LinkArray:
    """Keep a step from jumping over the steep part of a law."""
    topology, pumps = problem.topology, problem.topology.pumps
    if (constant := problem.system.pumps.constant_power).any():
        steep = constant & problem.forward[pumps] & (old[pumps] > problem.stalling_flow)
        new = patch(new, pumps, jnp.maximum(new[pumps], jnp.where(steep, old[pumps] / 4, -jnp.inf)))
    if (general := topology.is_valve(ValveKind.GPV)).any():
        new = jnp.where(general & (old * new < 0), 0.0, new)
    return new


class Root(eqx.Module):
    """What a solve found. If it did not converge, `point` is the guess and `cycling` the cause."""

    point: Point
    converged: Flag
    cycling: LinkMask


def _residual(unknowns: Rows, args: tuple[Problem, Modes]) -> Rows:
    return residual(args[0], Point(*unknowns, *args[1]))


def find_root(problem: Problem, guess: Point, reopened: LinkMask, skip: Flag) -> Root:
    """Solve, without derivatives. `reopened` links have just been told to open.

    With `skip` no iteration runs, so that a failed member does not hold up its batch.
    """
    problem, guess = lax.stop_gradient((problem, guess))
    guess = dataclasses.replace(guess, head=heads(problem, guess.head))
    modes = _first_modes(problem, guess, reopened)
    solution = optx.root_find(
        _residual,
        ActiveSetNewton(),
        _entering(problem, guess, modes),
        (problem, modes),
        options={"skip": skip},
        max_steps=_STEADY_ITERATIONS if problem.inertia is None else _STAGE_ITERATIONS,
        throw=False,
    )
    search = solution.state
    converged = (solution.result == optx.RESULTS.successful) & (
        via_sort(search.done.astype(int)) > 0
    )
    found = Point(*solution.value, search.mode, search.outlet_mode)
    return Root(select(converged, found, guess), converged, search.changes > _CYCLING)


@eqx.filter_custom_jvp
def differentiable(problem: Problem, point: Point) -> Point:
    """The root `point`, with its derivatives by the implicit function theorem.

    The iterations are never differentiated, and the modes are held as found.
    """
    return point


@differentiable.def_jvp
def _(primals: tuple[Problem, Point], tangents: tuple[Problem, Point]) -> tuple[Point, Point]:
    problem, point = primals
    point = differentiable(problem, point)
    _, moved = eqx.filter_jvp(lambda problem: residual(problem, point), (problem,), tangents[:1])
    sizes = point.flow, point.head, point.draw
    rows = (jnp.zeros_like(x) if t is None else -t for t, x in zip(moved, sizes, strict=True))
    step = Jacobian(problem, point).solve(Rows(*rows))
    still = jnp.zeros_like(point.mode), jnp.zeros_like(point.outlet_mode)
    return point, Point(step.link, step.node, step.outlet, *still)
