"""Newton's method on the residual, with an active set for the devices."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import optimistix as optx
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.backend.barriers import only_if, pinned_in_loop, via_sort
from hydrojax.backend.indexing import select
from hydrojax.physics.problem import Modes, Point, Problem, Rows
from hydrojax.physics.residual import heads
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag, Verdict, verdict_on
from hydrojax.solve.descent import Descent, descend, unspoilt
from hydrojax.solve.modes import entering, first_modes, relieved, wanted_modes
from hydrojax.solve.root import Root
from hydrojax.solve.search import Search, choose_modes, is_restless

_MOST_ITERATIONS = 1000
# Up to this many links, an iteration is so short that it pays to compile the loop as one unit.
_SMALL_NETWORK = 600
Args = tuple[Problem, Modes]
Options = dict[str, Any]


class ActiveSetNewton(optx.AbstractRootFinder[Rows, Rows, None, Search]):
    """Stops at a root at which no device wants another mode. Those in `args` are the first."""

    atol: float = 1e-8
    rtol: float = 1e-13
    norm: Callable[[PyTree], Array] = optx.max_norm

    def init(
        self,
        fn: Any,
        y: Rows,
        args: Args,
        options: Options,
        f_struct: Any,
        aux_struct: Any,
        tags: Any,
    ) -> Search:
        return Search.starting(args[1], options["skip"])

    def step(
        self, fn: Any, y: Rows, args: Args, options: Options, state: Search, tags: Any
    ) -> tuple[Rows, Search, None]:
        problem = pinned_in_loop(args[0], state.iteration)
        descent = descend(problem, Point.of(y, state.modes))
        verdict = verdict_on(descent, self.atol, self.rtol)
        wanted = wanted_modes(problem, descent, state)
        count = via_sort(state.iteration) if len(y.link) > _SMALL_NETWORK else state.iteration
        modes = state.modes._replace(leaving=wanted.leaving)
        search = state._replace(modes=modes, iteration=count + 1, done=verdict.settled)
        # Most iterations change no mode.
        stirred = is_restless(state.modes, wanted)
        if _has_last_resorts(problem):
            stirred |= verdict.settled & (verdict.cut_off | problem.topology.options.rations)
        change = partial(_changed, descent, verdict, wanted)
        return *only_if(stirred, change, (descent.new.unknowns, search)), None

    def terminate(
        self, fn: Any, y: Rows, args: Args, options: Options, state: Search, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Any,
        y: Rows,
        aux: None,
        args: Args,
        options: Options,
        state: Search,
        tags: Any,
        result: optx.RESULTS,
    ) -> tuple[Rows, None, Options]:
        return y, aux, {}


def _has_last_resorts(problem: Problem) -> bool:
    return problem.topology.options.rations or (problem.gated and problem.inertia is None)


def _changed(
    descent: Descent, verdict: Verdict, wanted: Modes, calm: tuple[Rows, Search]
) -> tuple[Rows, Search]:
    """The unknowns and the search, after those of the `wanted` changes that are granted."""
    problem, search = descent.jacobian.problem, calm[1]._replace(iteration=calm[1].iteration - 1)
    may_stall = bool(problem.system.pumps.constant_power.any())
    search, switching = choose_modes(search, wanted, verdict, may_stall, problem.outlets.scale != 0)
    descent = descent._replace(new=Point.of(calm[0], descent.new.modes))
    if _has_last_resorts(problem):
        stuck = search.done | (verdict.settled & search.is_wary)
        search = relieved(problem, descent.new, verdict, search, stuck)
        switching |= search.since == search.iteration
    return entering(problem, unspoilt(descent, switching), search.modes), search


def _like_the_residual(unknowns: Rows, args: Args) -> Rows:
    """Optimistix traces its function only for the shapes. The step works out the residual itself,
    together with the slopes."""
    return unknowns


def find_root(problem: Problem, guess: Point, reopened: LinkMask, skip: Flag) -> Root:
    """Solve, without derivatives. `reopened` links have just been told to open.

    With `skip` no iteration runs, so that a failed member does not hold up its batch.
    """
    problem, guess = lax.stop_gradient((problem, guess))
    guess = dataclasses.replace(guess, head=heads(problem, guess))
    modes = first_modes(problem, guess, reopened)
    solution = optx.root_find(
        _like_the_residual,
        ActiveSetNewton(),
        entering(problem, guess, modes),
        (problem, modes),
        options={"skip": skip},
        max_steps=_MOST_ITERATIONS,
        throw=False,
    )
    search = solution.state
    done = via_sort(search.done.astype(int)) > 0
    converged = (solution.result == optx.RESULTS.successful) & done
    found = Point.of(solution.value, search.modes)
    return Root(select(converged, found, guess), converged, search.cycling)
