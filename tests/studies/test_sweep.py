"""Sweeps give one answer however they are run."""

import json
import os
import pickle
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scenarios
from networks import hydrojax
from scenarios import INPUTS, NET, scenario

import hydrojax as hj
from hydrojax.studies.sweeping.chunks import Inputs, Runner


@pytest.fixture(scope="module")
def expected():
    return hj.sweep(scenario, INPUTS, chunk_size=3, threads=1)


def assert_same(swept, expected):
    assert swept.failures == expected.failures
    np.testing.assert_allclose(swept.values["head"], expected.values["head"], rtol=1e-13)
    np.testing.assert_array_equal(swept.values["low"], expected.values["low"])


def test_each_scenario_follows_hazen_williams_and_those_that_fail_say_why(expected):
    assert list(expected.failures) == [4, 17]
    assert (
        expected.failures[4] == 'The parameter `roughness` of pipe "P" must be finite and positive.'
    )
    flow, ok = 0.02 * INPUTS["demand_multiplier"], expected.ok
    loss = 10.667 * 1000 * (flow[ok] / INPUTS["roughness"][ok]) ** 1.852 / 0.2**4.871
    np.testing.assert_allclose(50 - expected.values["head"][ok], loss, rtol=1e-4)
    assert np.isnan(expected.values["head"][~ok]).all()
    assert "scenario 17" in repr(expected)


@pytest.mark.slow
def test_batches_of_a_jitted_function_on_a_frame_give_the_same(expected):
    assert_same(hj.sweep(jax.jit(scenario), pd.DataFrame(INPUTS), batch_size=4), expected)


def test_several_devices_give_the_same(expected, tmp_path):
    command = [sys.executable, scenarios.__file__, tmp_path]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, check=True
    )
    assert done.stdout.strip() == b"4"
    assert_same(hj.read_sweep(tmp_path), expected)


def test_a_killed_sweep_resumes_without_running_its_finished_chunks(expected, tmp_path):
    process = subprocess.Popen([sys.executable, scenarios.__file__, tmp_path, "pause"])
    while len(list(tmp_path.glob("chunk-*"))) < 3 and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}
    assert 3 <= len(finished) < 8
    assert "not been run" in hj.read_sweep(tmp_path).failures[22]
    assert_same(hj.sweep(scenario, INPUTS, folder=tmp_path), expected)
    assert all(path.stat().st_mtime_ns == when for path, when in finished.items())
    assert_same(hj.read_sweep(tmp_path), expected)


def test_a_cluster_that_loses_a_worker_gives_the_same(expected, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(Path(scenarios.__file__).parent), os.pathsep)
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")  # for the dead worker
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_one_that_has_a_chunk():
            while not killed:
                for worker, tasks in client.processing().items():
                    if not killed and any(task.startswith("_run") for task in tasks):
                        os.kill(pids[worker], 9)
                        killed.append(worker)

        threading.Thread(target=kill_one_that_has_a_chunk, daemon=True).start()
        assert_same(hj.sweep(scenario, INPUTS, client=client, chunk_size=3), expected)
        assert killed and killed[0] not in client.nthreads()


def test_a_folder_of_anything_else_is_refused_and_left_alone(tmp_path):
    x = np.arange(10.0)
    hj.sweep(jnp.sin, x, folder=tmp_path / "sin")
    before = {path: path.read_bytes() for path in (tmp_path / "sin").iterdir()}
    for function, inputs, folder, message in (
        (jnp.sin, x + 1e-9, "sin", "different inputs"),
        (lambda x: (x, x), x, "sin", "a different function"),
        (lambda x: jnp.sin(jnp.minimum(x, 7)), x, "sin", "came out differently"),
        (jnp.sin, x, "", "not the folder of a sweep"),
        (jnp.sin, x, "sin/sweep.json", "is a file"),
    ):
        with pytest.raises(hj.StudyError, match=message):
            hj.sweep(function, inputs, folder=tmp_path / folder)
    assert before == {path: path.read_bytes() for path in (tmp_path / "sin").iterdir()}


def test_a_folder_in_format_1_opens_and_resumes_and_a_later_format_is_refused(tmp_path):
    manifest = {
        "format": "hydrojax-sweep",
        "version": 1,
        "chunk_size": 2,
        "scenarios": 5,
        "inputs_sha256": "fbd52a04db2faa9ac340ce1993ef0fe819a755e5420b2634e27a145131ceddad",
        "outputs": [{"name": "root", "shape": [], "dtype": "float64"}],
    }
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    np.savez(
        tmp_path / "chunk-000000.npz", failures=["no root", ""], **{"values/root": [np.nan, 2.0]}
    )
    (tmp_path / "chunk-000001.npz").write_bytes(b"PK\x03\x04 cut short")
    assert list(hj.read_sweep(tmp_path).ok) == [False, True, False, False, False]
    swept = hj.sweep(lambda x: {"root": jnp.sqrt(x)}, [-1.0, 4.0, 9.0, 16.0, -2.0], folder=tmp_path)
    np.testing.assert_array_equal(swept.values["root"], [np.nan, 2, 3, 4, np.nan])
    assert swept.failures[0] == "no root" and "NaN" in swept.failures[4]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"version": 2}))
    with pytest.raises(hj.StudyError, match="version 2, which needs a newer hydrojax"):
        hj.read_sweep(tmp_path)


def test_chunks_keep_within_the_memory_budget_and_random_keys_are_inputs(monkeypatch):
    sizes, call = [], Runner.__call__
    monkeypatch.setattr(
        Runner, "__call__", lambda self, x: sizes.append(x.scenarios) or call(self, x)
    )
    keys = jax.random.split(jax.random.key(0), 400)
    swept = hj.sweep(lambda key: jax.random.normal(key, (1000,)), keys, memory=2e5, threads=2)
    assert sum(sizes) == 400 and 2 * max(sizes) * 8000 <= 2e5
    np.testing.assert_allclose(swept.values[7], jax.random.normal(keys[7], (1000,)))


def test_nested_lists_have_a_row_for_each_scenario():
    assert list(hj.sweep(jnp.sum, [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]).values) == [3, 7, 11]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"a": np.ones(3), "b": np.ones(4)}, "has 4 rows, but others have 3"),
        ({"a": np.ones(3), "b": 2.0}, "row for each scenario"),
        (np.ones(0), "no scenarios"),
    ],
)
def test_inputs_without_a_row_for_each_scenario_are_refused(inputs, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.sweep(lambda x: x, inputs)


def test_the_command_gives_the_percentiles_of_a_log_normal_demand(tmp_path):
    hj.write_inp(NET, tmp_path / "pipe.inp")
    options = "--scenarios", 4000, "--roughness", 0, "--demand", "20%", "--out", tmp_path / "p.csv"
    done = hydrojax("sweep", tmp_path / "pipe.inp", *options)
    assert done.exit_code == 0 and "4,000 scenarios, 0 failed" in done.stdout
    sigma, loss = np.log1p(0.04) ** 0.5, 10.667 * 1000 * (0.02 / 100) ** 1.852 / 0.2**4.871
    losses = loss * np.exp(sigma * np.array([1.645, 0, -1.645]) - sigma**2 / 2) ** 1.852
    table = pd.read_csv(tmp_path / "p.csv", index_col="junction")
    np.testing.assert_allclose(50 - table.loc["J"].filter(like="lowest"), losses, rtol=0.04)


def test_scenarios_that_are_whole_parameter_sets_can_be_sent_to_a_worker():
    both = jax.tree.map(lambda x: np.stack([x, 2 * x]), NET.params)
    sent = pickle.loads(pickle.dumps(Inputs.of(both).rows(slice(1, 2))))
    received = sent.structure.unflatten(sent.leaves)
    np.testing.assert_array_equal(received.length, [2 * NET.params.length])
