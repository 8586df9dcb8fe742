"""A network is compiled once, and a run does not depend on how it is cut into blocks."""

import _thread
import signal
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import DAY, HOUR, MODELS, SMALL, assert_agrees, from_text

import hydrojax as hj
from hydrojax.run import blocks

NET = from_text(SMALL)


def assert_identical(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.filterwarnings("ignore::hydrojax.HydraulicWarning")
@pytest.mark.parametrize("model", MODELS)
def test_after_one_run_and_one_steady_state_the_next_question_compiles_nothing(model, compilations):
    net = hj.example("Net3")
    first, steady = hj.simulate(net, model=model, duration=DAY), hj.steady_state(net)
    assert compilations
    compilations.clear()

    def run(net=net, **options):
        return hj.simulate(net, model=model, **{"duration": DAY} | options)

    assert len(run(duration=3 * DAY).time) == 73
    assert len(run(report_step=600.0).time) == 145
    np.testing.assert_array_equal(run(report_times=[100.0, 4321.0]).time, [100, 4321])
    assert float(run(initial=first.final).final.time) == 2 * DAY
    assert np.isfinite(np.asarray(run(initial=steady.replace(flow=0.0)).head)).all()
    for pipe in ("20", "116"):
        place = net.link_ids.index(pipe)
        assert np.asarray(hj.steady_state(net, 7200.0, status={pipe: 0}).status)[place] == 0
        closed = run(schedule=hj.Schedule([0, 7000], status={pipe: [1, 0]}), duration=3 * HOUR)
        assert np.asarray(closed.status)[:, place].tolist() == [1, 1, 0, 0]
    steps = {"smoothing": 30, "rule_step": 7} if model == "rigid" else {"hydraulic_step": 900}
    assert int(run(max_steps=9999, **steps).steps) != int(first.steps)
    changed = run(net.replace(roughness=90, demand_multiplier=np.float32(1.1)), save="head")
    assert np.abs(np.asarray(changed.head) - np.asarray(first.head)).max() > 1
    assert compilations == []


@pytest.mark.xdist_group("blocks-quasi-steady")
def test_names_coordinates_and_times_are_no_part_of_a_program(compilations):
    hj.simulate(NET, model="quasi-steady"), hj.steady_state(NET)
    text = SMALL.replace("J2", "K").replace("small", "big").replace("J1  1.5  2", "J1  9  9")
    times = " Duration 9:00\n Pattern Timestep 0:30\n Pattern Start 1:00\n Start ClockTime 3 AM"
    net = from_text(text.replace(" Duration 6:00", times))
    compilations.clear()
    result, state = hj.simulate(net, model="quasi-steady"), hj.steady_state(net)
    assert compilations == []
    assert_agrees(net, result)
    assert "K" in result.to_pandas()["head"] and "K" in state.to_pandas()["head"]


@pytest.mark.parametrize("model", MODELS)
def test_results_do_not_depend_on_the_length_of_a_block(model, monkeypatch):
    options = {"model": model, "duration": 9.5 * HOUR, "report_times": [10, 1000, 7200, 30000]}
    whole = hj.simulate(NET, **options)
    monkeypatch.setattr(blocks, "_BLOCK_SECONDS", 0.0)
    monkeypatch.setattr(blocks, "_BLOCK_WORK", {False: 0, True: 0})
    assert_identical(hj.simulate(NET, **options), whole)


@pytest.mark.xdist_group("blocks-quasi-steady")
def test_a_run_of_many_blocks_is_the_one_that_jit_makes_of_a_single_scan():
    schedule = hj.Schedule([0, 5000, 9000], status={"P1": [1, 0.5, 0]}, speed={"U": [1, 0.9, 1]})

    def run(schedule):
        return hj.simulate(NET, model="quasi-steady", report_step=15.0, schedule=schedule)

    plain, traced = run(schedule), jax.jit(run)(schedule)
    assert len(plain.time) > 2 * blocks.block_length(NET.topology)
    for a, b in zip(jax.tree.leaves(plain), jax.tree.leaves(traced), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


@pytest.mark.xdist_group("blocks-quasi-steady")
def test_a_result_is_not_written_over_by_the_next_run():
    first = hj.simulate(NET, model="quasi-steady")
    kept = np.array(first.head)
    hj.simulate(NET.replace(reservoir_head=25), model="quasi-steady")
    np.testing.assert_array_equal(first.head, kept)


@pytest.mark.xdist_group("blocks-quasi-steady")
def test_ctrl_c_stops_a_run_between_blocks(monkeypatch, request):
    # A shell's background job starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    counts, advance = [], blocks.Blocks.advance

    def interrupted(*arguments):
        if len(counts) == 1:
            threading.Timer(0, _thread.interrupt_main).start()
        counts.append(advance(*arguments))
        return counts[-1]

    before = hj.simulate(NET, model="quasi-steady")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(blocks.Blocks, "advance", interrupted)
        hj.simulate(NET, model="quasi-steady", report_step=0.02, save=())
    assert sum(counts) < 100_000  # of a million
    assert_identical(hj.simulate(NET, model="quasi-steady"), before)


@pytest.mark.xdist_group("blocks-quasi-steady")
def test_progress_is_shown_from_the_same_program(compilations, capsys, monkeypatch):
    hj.simulate(NET, model="quasi-steady")
    compilations.clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    hj.simulate(NET, model="quasi-steady", report_step=10.0, progress=True)
    assert "/2161" in capsys.readouterr().err
    assert compilations == []
    hj.simulate(NET, model="quasi-steady", progress_meter=diffrax.TextProgressMeter())
    shares = ["0.00", "16.67", "33.33", "50.00", "66.67", "83.33", "100.00"]
    assert capsys.readouterr().out.split() == [f"{share}%" for share in shares]


def test_a_function_is_followed_as_it_is_now(compilations):
    speed, which = 1.0, 0

    def run():
        def schedule(time):
            return {"speed": {"U": jnp.asarray(speed) + 0 * time}}

        options = {"schedule": schedule, "save": lambda state: {"x": state.setting[2 + which]}}
        return np.asarray(hj.simulate(NET, model="quasi-steady", **options).saved["x"])[0]

    assert run() == 1.0
    compilations.clear()
    assert run() == 1.0
    assert not [name for name in compilations if "block" in name]
    speed = 1.1
    assert run() == 1.1
    which = 1
    assert run() == 12


def test_the_arrays_that_a_function_closes_over_are_data(compilations):
    def run(nodes, factors):
        def save(state):
            return state.head[nodes] * factors

        return np.asarray(hj.simulate(NET, model="quasi-steady", save=save).saved)

    head = np.asarray(hj.simulate(NET, model="quasi-steady").head)
    np.testing.assert_allclose(run(np.array([1, 3]), np.ones(2)), head[:, [1, 3]], rtol=1e-12)
    compilations.clear()
    np.testing.assert_allclose(
        run(np.array([2, 0]), np.full(2, 3.0)), 3 * head[:, [2, 0]], rtol=1e-12
    )
    assert not [name for name in compilations if "block" in name]
