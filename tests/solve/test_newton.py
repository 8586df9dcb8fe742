"""The parts of Newton's step, each alone."""

import jax
import jax.numpy as jnp
import pytest

import hydrojax as hj
from hydrojax.physics.problem import Channels, Limits, Mode, Modes, Point, Problem
from hydrojax.physics.system import System
from hydrojax.solve.convergence import Verdict, is_converged, verdict_on
from hydrojax.solve.descent import descend
from hydrojax.solve.search import Search, choose_modes

OPEN, SHUT, STALLED = Mode.OPEN, Mode.CLOSED, Mode.STALLED


@pytest.fixture(scope="module")
def fall():
    """A pipe between two reservoirs, 4 m apart, and its flow by Hazen and Williams."""
    b = hj.NetworkBuilder().add_reservoir("upper", head=4).add_reservoir("lower", head=0)
    net = b.add_pipe("P", "upper", "lower", length=1000, diameter=0.2, roughness=100).build()
    none = jnp.zeros(0)
    channels, limits = Channels(jnp.ones(1), jnp.zeros(1), jnp.zeros(1)), Limits(none > 0, none > 0)
    problem = Problem(System(net.topology, net.params), jnp.ones(1), channels, none, limits)

    @jax.jit
    def step_from(flow):
        descent = descend(problem, Point(flow[None], jnp.array([4.0, 0]), none, jnp.ones(1), none))
        converged = is_converged(descent, 1e-8, 1e-13)
        return descent.new.flow[0], verdict_on(descent, converged, 1e-8, 1e-13)

    return step_from, 100 * (4 * 0.2**4.871 / 10.667 / 1000) ** (1 / 1.852)


def test_the_descent_follows_the_tangent_of_the_power_law(fall):
    step_from, flow = fall
    expected = 2 * flow * (1 - (1 - 2**-1.852) / 1.852)
    assert step_from(2 * flow)[0] == pytest.approx(expected, rel=1e-4)


def test_the_verdict_is_converged_only_once_a_further_step_would_not_matter(fall):
    step_from, root = fall
    flow, verdict = step_from(2 * root)
    assert not (verdict.converged or verdict.calm or verdict.cut_off)
    for _ in range(8):
        flow, verdict = (flow, verdict) if verdict.converged else step_from(flow)
    assert verdict.converged and verdict.settled
    assert step_from(flow)[0] == pytest.approx(float(flow), abs=1e-9)


def chosen(wanted, iteration=0, rounds=0, changes=(0, 0, 0), **verdict):
    """For three open links. The verdict's flags are false unless given."""
    flags = {name: jnp.array(verdict.get(name, False)) for name in Verdict._fields}
    counts = (jnp.array(x, jnp.int32) for x in (changes, iteration, 0, rounds))
    search = Search(Modes(jnp.ones(3), jnp.zeros(0)), *counts, jnp.array(False))
    modes = Modes(jnp.array(wanted, float), jnp.zeros(0))
    search, _ = choose_modes(search, modes, Verdict(**flags), STALLED in wanted, jnp.zeros(0, bool))
    return search.modes[0].tolist(), bool(search.done)


def test_modes_change_at_once_at_first_and_later_wait_for_the_flows():
    wanted = [SHUT, OPEN, SHUT]
    assert chosen(wanted) == (wanted, False)
    assert chosen(wanted, iteration=20) == ([OPEN] * 3, False)
    assert chosen(wanted, iteration=20, calm=True) == (wanted, False)
    assert chosen(wanted, iteration=20, rounds=3, calm=True) == ([OPEN] * 3, False)
    assert chosen([OPEN] * 3, settled=True) == ([OPEN] * 3, True)


def test_at_last_links_that_keep_changing_do_so_by_lot_and_in_every_combination():
    """No rule that always picks the same ones can then hold the search in a circle."""
    picks = {
        tuple(chosen([SHUT] * 3, 99 + n, 9 + n, (4, 3, 0), settled=True)[0]) for n in range(24)
    }
    assert picks == {(first, second, SHUT) for first in (OPEN, SHUT) for second in (OPEN, SHUT)}


def test_a_pump_stalls_only_when_nothing_else_would_change():
    done = {"converged": True, "settled": True}
    assert chosen([STALLED, SHUT, OPEN], **done)[0] == [OPEN, SHUT, OPEN]
    assert chosen([STALLED, OPEN, OPEN], **done)[0] == [STALLED, OPEN, OPEN]
    assert chosen([STALLED, OPEN, OPEN])[0] == [OPEN] * 3
