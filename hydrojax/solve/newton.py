"""Newton's method on the residual, with an active set for the devices."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.backend.barriers import only_if, pinned_in_loop, via_sort
from hydrojax.backend.indexing import select
from hydrojax.physics.problem import Modes, Point, Problem
from hydrojax.physics.residual import heads
from hydrojax.physics.status import is_strange
from hydrojax.physics.system import LinkArray, LinkMask
from hydrojax.solve.convergence import Flag, is_converged, verdict_on
from hydrojax.solve.descent import Descent, descend, unspoilt
from hydrojax.solve.modes import entering, first_modes, relieved, wanted_modes
from hydrojax.solve.root import Root
from hydrojax.solve.search import Search, choose_modes, is_restless

_MOST_ITERATIONS = 1000
# Up to this many links, an iteration is so short that it pays to compile the loop as one unit.
# A rigid run takes far more of them, which repays the wait on larger networks too.
_SMALL_NETWORK, _SMALL_RIGID_NETWORK = 2000, 5000
Args = tuple[Problem, Point, Modes]
Options = dict[str, Any]


class Reached(NamedTuple):
    """The latest `point`, without its flows, and whether its heads are `strange`."""

    point: Point
    search: Search
    strange: Flag


class ActiveSetNewton(optx.AbstractRootFinder[LinkArray, LinkArray, None, Reached]):
    """Stops at a root at which no device wants another mode. `args` has the first point and modes.

    Its iterate is the flows. The rest of each point follows from them, and is kept in its state.
    """

    atol: float = 1e-8
    rtol: float = 1e-13
    norm: Callable[[PyTree], Array] = optx.max_norm

    def init(
        self,
        fn: Any,
        y: LinkArray,
        args: Args,
        options: Options,
        f_struct: Any,
        aux_struct: Any,
        tags: Any,
    ) -> Reached:
        search = Search.starting(args[2], options["skip"])
        return Reached(_with_flow(args[1], None), search, jnp.array(False))

    def step(
        self, fn: Any, y: LinkArray, args: Args, options: Options, state: Reached, tags: Any
    ) -> tuple[LinkArray, Reached, None]:
        search, problem = state.search, pinned_in_loop(args[0], state.search.iteration)
        descent = descend(problem, _with_flow(state.point, y))
        converged = is_converged(descent, self.atol, self.rtol)
        wanted, strange = wanted_modes(problem, descent.new), is_strange(problem, descent.new)
        point = dataclasses.replace(descent.new, leaving=wanted.leaving)
        search = search._replace(
            modes=search.modes._replace(leaving=wanted.leaving), done=converged
        )
        # Most iterations change no mode.
        stirred = is_restless(search.modes, wanted) | strange
        point, search = only_if(stirred, partial(self._changed, descent, wanted), (point, search))
        is_small = len(y) <= (_SMALL_NETWORK if problem.inertia is None else _SMALL_RIGID_NETWORK)
        count = search.iteration if is_small else via_sort(search.iteration)
        search = search._replace(iteration=count + 1)
        return point.flow, Reached(_with_flow(point, None), search, strange), None

    def _changed(
        self, descent: Descent, wanted: Modes, calm: tuple[Point, Search]
    ) -> tuple[Point, Search]:
        """The point and the search, after those of the `wanted` changes that are granted."""
        problem, (point, search) = descent.jacobian.problem, calm
        # Both points take what they can from the loop's carry, which XLA then need not copy.
        descent = descent._replace(new=dataclasses.replace(point, leaving=descent.old.leaving))
        descent = descent._replace(old=Point.of(descent.old.unknowns, descent.new.modes))
        verdict = verdict_on(descent, search.done, self.atol, self.rtol)
        may_stall, drawing = problem.system.pumps.constant_power.any(), problem.outlets.scale != 0
        search, switching = choose_modes(search, wanted, verdict, bool(may_stall), drawing)
        if problem.topology.options.rations or (problem.gated and problem.inertia is None):
            stuck = search.done | (verdict.settled & search.is_wary)
            search = relieved(problem, descent.new, verdict, search, stuck)
            switching |= search.since > search.iteration
        return entering(problem, unspoilt(descent, switching), search.modes), search

    def terminate(
        self, fn: Any, y: LinkArray, args: Args, options: Options, state: Reached, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        return state.search.done, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Any,
        y: LinkArray,
        aux: None,
        args: Args,
        options: Options,
        state: Reached,
        tags: Any,
        result: optx.RESULTS,
    ) -> tuple[LinkArray, None, Options]:
        return y, aux, {}


def _with_flow(point: Point, flow: LinkArray | None) -> Point:
    return dataclasses.replace(point, flow=flow)


def _like_the_residual(flow: LinkArray, args: Args) -> LinkArray:
    """Optimistix traces its function only for the shapes. The step works out the residual itself,
    together with the slopes."""
    return flow


def find_root(problem: Problem, guess: Point, reopened: LinkMask, skip: Flag) -> Root:
    """Solve, without derivatives. `reopened` links have just been told to open.

    With `skip` no iteration runs, so that a failed member does not hold up its batch.
    """
    problem, guess = lax.stop_gradient((problem, guess))
    guess = dataclasses.replace(guess, head=heads(problem, guess))
    modes = first_modes(problem, guess, reopened)
    first = entering(problem, guess, modes)
    solution = optx.root_find(
        _like_the_residual,
        ActiveSetNewton(),
        first.flow,
        (problem, first, modes),
        options={"skip": skip},
        max_steps=_MOST_ITERATIONS,
        throw=False,
    )
    point, search, strange = solution.state
    done = search.done
    if problem.inertia is not None:  # or a whole rigid step would compile on one core
        done = via_sort(done.astype(int)) > 0
    converged = (solution.result == optx.RESULTS.successful) & done
    found = select(converged, _with_flow(point, solution.value), guess)
    return Root(found, converged, search.cycling, strange)
