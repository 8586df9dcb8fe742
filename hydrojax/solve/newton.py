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

from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import CREEPING_VELOCITY, IMPOSSIBLE_HEAD
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.residual import Rows, heads, residual
from hydrojax.physics.status import flow_is_held, head_drop, link_modes, outlet_modes
from hydrojax.physics.system import LinkArray, LinkMask
from hydrojax.solve.jacobian import Jacobian

Flag = Bool[Array, ""]
_STEADY_ITERATIONS, _STAGE_ITERATIONS = 300, 60
# To break cycles, modes change ever more warily: after every iteration at first, then in rounds
# once the flows have roughly settled, then once they have fully, and at last one link at a time.
_EAGER_ITERATIONS, _ROUGH_ROUNDS, _JOINT_ROUNDS = 6, 2, 6
# Outlets are many and seldom cycle, so they stay eager for longer.
_EAGER_OUTLET_ITERATIONS = 30


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


class _Search(eqx.Module):
    mode: LinkArray
    outlet_mode: Float[Array, " outlet"]
    changes: Int[Array, " link"]
    iteration: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Flag


class ActiveSetNewton(optx.AbstractRootFinder[Point, Rows, None, _Search]):
    """Stops when no device wants another mode, and the error left by the last step is below
    `atol` in every link, both in metres and in m3/s."""

    atol: float = 1e-8
    rtol: float = 1e-13
    norm: Callable[[PyTree], Array] = optx.max_norm

    def init(
        self,
        fn: Callable,
        y: Point,
        args: Problem,
        options: dict[str, Any],
        f_struct: PyTree,
        aux_struct: PyTree,
        tags: frozenset[object],
    ) -> _Search:
        # Stalling and forcing are last resorts, so each solve tries the proper mode again.
        mode = jnp.where(y.mode == Mode.STALLED, Mode.OPEN, y.mode)
        mode = jnp.where(y.mode == Mode.FORCED_OPEN, Mode.ACTIVE, mode)
        reopened = (mode == Mode.CLOSED) & (options["reopened"] | (args.forward & args.backward))
        mode = jnp.where(reopened, Mode.OPEN, mode)
        links = args.system.layout.regulators
        active = (mode == Mode.ACTIVE) | (reopened & (args.inertia is None))
        regulator = jnp.where(args.regulating > 0, Mode.ACTIVE, Mode.OPEN)
        mode = mode.at[links].set(jnp.where(active[links], regulator, mode[links]))
        mode = jnp.where(args.forward | args.backward, mode, Mode.CLOSED)
        zero = jnp.zeros((), jnp.int32)
        changes = jnp.zeros(mode.shape, jnp.int32)
        return _Search(mode, y.outlet_mode, changes, zero, zero, options["skip"])

    def step(
        self,
        fn: Callable,
        y: Point,
        args: Problem,
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
    ) -> tuple[Point, _Search, None]:
        problem, old = args, _enter(args, y, state)
        jacobian = Jacobian(problem, old)
        step = jacobian.solve(fn(old, problem)[0])
        flow = _restrained(problem, old.flow, old.flow - step.link)
        new = Point(flow, old.head - step.node, old.draw - step.outlet, old.mode, old.outlet_mode)

        converged = self._settled(jacobian, new, step)
        settled = converged | _stranded(problem, new, step)
        wanted, wanted_outlets = link_modes(problem, new), outlet_modes(problem, new)
        restless = wanted != new.mode
        any_restless = jnp.any(restless)
        quiet = ~any_restless & jnp.all(wanted_outlets == new.outlet_mode)

        eager = state.iteration < _EAGER_ITERATIONS
        roughly = jnp.sum(jnp.abs(step.link) - 1e-4 * jnp.abs(flow)) < 0
        near = settled | (roughly & (state.rounds < _ROUGH_ROUNDS))
        changing = restless & (eager | near)
        if problem.system.pumps.constant_power.any():
            # Such a pump's head is what opens the valves ahead of it, so it gives up last.
            stalling = restless & (wanted == Mode.STALLED)
            nothing_else = converged & ~jnp.any(restless & ~stalling)
            changing &= ~stalling | nothing_else | (converged & (state.rounds >= _JOINT_ROUNDS))
        alone = _next_in_turn(restless, state.changes)
        changing &= (state.rounds < _JOINT_ROUNDS) | alone
        outlet_mode = jnp.where(
            near | (state.iteration < _EAGER_OUTLET_ITERATIONS), wanted_outlets, new.outlet_mode
        )
        search = _Search(
            mode=jnp.where(changing, wanted, new.mode),
            outlet_mode=outlet_mode,
            changes=state.changes + (changing & ~eager),
            iteration=state.iteration + 1,
            rounds=state.rounds + (any_restless & near & ~eager),
            done=settled & quiet,
        )
        # Modes that cut off a demand give absurd heads. They show which device must change,
        # but rounding has spoilt the flows, so the next iteration starts from the old ones.
        switching = jnp.any(changing) | jnp.any(outlet_mode != new.outlet_mode)
        spoilt = switching & (self.norm(step.node) > 10 * IMPOSSIBLE_HEAD)
        return select(spoilt, old, new), search, None

    def _settled(self, jacobian: Jacobian, new: Point, step: Rows) -> Flag:
        """Every law is close to a power of the flow, so a step `d` leaves about `d^2 / q`."""
        problem, topology = jacobian.problem, jacobian.problem.topology
        size = jnp.abs(new.flow) + CREEPING_VELOCITY * problem.system.typical_flow
        left = jnp.where(new.shut, 0.0, step.link**2 / size)
        slope = jacobian.slope
        if problem.inertia is not None:
            slope = slope - problem.inertia.weight
        small = (left * jnp.maximum(slope, 1.0) <= self.atol) | (left <= self.rtol * size)
        # A large move in head leaves rounding in the flow of a link with little slope.
        small &= jnp.abs(step.node[topology.start]) <= 1e4 * jacobian.slope
        left = step.outlet**2 / (jnp.abs(new.draw) + 1e-5)
        settled = jnp.all(small) & jnp.all(left * jnp.maximum(jacobian.draw_slope, 1) <= self.atol)
        if topology.tank_overflows.any() or topology.tank_curves.points.any():
            settled &= self.norm(step.node[topology.tanks]) <= 10 * self.atol
        return settled

    def terminate(
        self,
        fn: Callable,
        y: Point,
        args: Problem,
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
    ) -> tuple[Flag, optx.RESULTS]:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Callable,
        y: Point,
        aux: None,
        args: Problem,
        options: dict[str, Any],
        state: _Search,
        tags: frozenset[object],
        result: optx.RESULTS,
    ) -> tuple[Point, None, dict[str, Any]]:
        return y, aux, {}


def _enter(problem: Problem, point: Point, search: _Search) -> Point:
    """Take up new modes. At zero flow a law has no slope, so restart from a likelier guess."""
    entered = dataclasses.replace(point, mode=search.mode, outlet_mode=search.outlet_mode)
    opened, pumps = point.shut & ~entered.shut, problem.topology.pumps
    if problem.inertia is None:
        share = jnp.where(problem.forward, 0.3, -0.3).at[pumps].set(problem.speed)
        guess = share * problem.system.typical_flow
    else:
        at_rest = jnp.where(problem.system.pumps.constant_power, 100 * problem.stalling_flow, 0.0)
        guess = jnp.zeros_like(point.flow).at[pumps].set(at_rest)
    released = (point.outlet_mode == Mode.CLOSED) & (entered.outlet_mode == Mode.OPEN)
    draw = jnp.where(released, 0.5, point.draw)
    draw = jnp.where(problem.outlets.layout.is_demand, jnp.clip(draw, 0.0, 1.0), draw)
    return dataclasses.replace(entered, flow=jnp.where(opened, guess, point.flow), draw=draw)


def _restrained(problem: Problem, old: LinkArray, new: LinkArray) -> LinkArray:
    """Keep a step from jumping over the steep part of a law."""
    topology, pumps = problem.topology, problem.topology.pumps
    if (constant := problem.system.pumps.constant_power).any():
        steep = constant & problem.forward[pumps] & (old[pumps] > problem.stalling_flow)
        new = new.at[pumps].max(jnp.where(steep, old[pumps] / 4, -jnp.inf))
    if (general := topology.is_valve(ValveKind.GPV)).any():
        new = jnp.where(general & (old * new < 0), 0.0, new)
    return new


def _next_in_turn(restless: LinkMask, changes: Int[Array, " link"]) -> LinkMask:
    """Of the links that want to change, the first among those that have changed least."""
    links = len(restless)
    turn = changes * links + jnp.arange(links, dtype=jnp.int32)
    return turn == jnp.min(jnp.where(restless, turn, jnp.iinfo(jnp.int32).max))


def _stranded(problem: Problem, point: Point, step: Rows) -> Flag:
    """Whether demand is being forced through shut links. Further iterations cannot mend that."""
    limit = problem.starving_head
    steady = jnp.abs(step.node) <= 1e-3 * jnp.abs(point.head)
    return jnp.all(steady | (jnp.abs(point.head) < limit)) & is_cut_off(problem, point, limit)


def is_cut_off(problem: Problem, point: Point, limit: float) -> Flag:
    cut = jnp.any(flow_is_held(problem, point) & (jnp.abs(head_drop(problem, point)) > limit))
    if (adrift := problem.system.layout.adrift).any():
        cut |= jnp.any(jnp.abs(point.head - problem.system.elevation)[adrift] > limit)
    return cut


class Root(eqx.Module):
    """What a solve found. If it did not converge, `point` is the guess and `cycling` the cause."""

    point: Point
    converged: Flag
    cycling: LinkMask


def _residual(point: Point, problem: Problem) -> Rows:
    return residual(problem, point)


def find_root(problem: Problem, guess: Point, reopened: LinkMask, skip: Flag) -> Root:
    """Solve, without derivatives. `reopened` links have just been told to open.

    With `skip` no iteration runs, so that a failed member does not hold up its batch.
    """
    problem, guess = lax.stop_gradient((problem, guess))
    guess = dataclasses.replace(guess, head=heads(problem, guess.head))
    solution = optx.root_find(
        _residual,
        ActiveSetNewton(),
        guess,
        problem,
        options={"reopened": reopened, "skip": skip},
        max_steps=_STEADY_ITERATIONS if problem.inertia is None else _STAGE_ITERATIONS,
        throw=False,
    )
    converged = (solution.result == optx.RESULTS.successful) & solution.state.done
    return Root(select(converged, solution.value, guess), converged, solution.state.changes > 2)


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
