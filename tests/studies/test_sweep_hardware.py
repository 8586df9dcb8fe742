"""Sweeps on accelerators, for which the CPU stands in, and on clusters that change."""

import json
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hydrojax as hj
from hydrojax.studies.sweeping import chunks, sizing

X = np.linspace(0.0, 1.0, 200)


@pytest.fixture
def device(monkeypatch):
    """Notes the batch and size of each program that runs, after asking `before` about it."""
    device, call = SimpleNamespace(ran=[], before=lambda batch, size: None), chunks._Piece.__call__

    def noted(piece, inputs):
        device.before(piece._batch, piece.size)
        device.ran.append((piece._batch, piece.size))
        return call(piece, inputs)

    monkeypatch.setattr(chunks._Piece, "__call__", noted)
    return device


@pytest.fixture
def accelerator(monkeypatch, device):
    monkeypatch.setattr(sizing, "is_cpu", lambda devices: False)
    return device


@pytest.fixture
def cluster(tmp_path):
    """It has no workers yet. They will be threads of this process, and so see its mocks."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    local |= {"protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def sine(x):
    return jnp.sin(x)


def test_an_accelerator_with_room_for_all_still_stores_many_chunks(accelerator, tmp_path):
    np.testing.assert_allclose(hj.sweep(sine, X, folder=tmp_path).values, np.sin(X))
    assert len(list(tmp_path.glob("chunk-*"))) == 8
    assert set(accelerator.ran) == {(25, 25)}


def test_a_batch_is_bounded_by_memory_and_however_long_the_sweep(accelerator):
    hj.sweep(sine, np.zeros(100_000), memory=float("inf"))
    assert set(accelerator.ran) == {(4096, 4096)}
    accelerator.ran.clear()
    hj.sweep(lambda x: jnp.full(1000, x), X, memory=2e5)
    assert all(1 < batch <= 2e5 / (4 * 8000) for batch, _ in accelerator.ran)


def test_a_batch_that_is_asked_for_is_given(accelerator):
    hj.sweep(sine, X, batch_size=100)
    assert accelerator.ran == [(100, 100)] * 2


@pytest.mark.parametrize(("batch_size", "expected"), [(None, (6, 6)), (64, (6, 6)), (5, (3, 6))])
def test_small_stored_chunks_are_not_padded_to_a_larger_batch(
    accelerator, tmp_path, batch_size, expected
):
    hj.sweep(sine, X, folder=tmp_path, chunk_size=6, batch_size=1)
    (tmp_path / "chunk-000003.npz").unlink()
    accelerator.ran.clear()
    swept = hj.sweep(sine, X, folder=tmp_path, batch_size=batch_size)
    np.testing.assert_allclose(swept.values, np.sin(X))
    assert set(accelerator.ran) == {expected}


def holding(most):
    def before(batch, size):
        if size > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating.")

    return before


@pytest.mark.parametrize(("batch_size", "expected"), [(50, (7, 7)), (1, (1, 7))])
def test_a_batch_that_runs_out_of_memory_is_halved(device, tmp_path, batch_size, expected):
    device.before, options = holding(10), {"batch_size": batch_size, "chunk_size": 50, "threads": 2}
    with pytest.warns(hj.StudyWarning, match="ran out of memory") as warned:
        swept = hj.sweep(lambda x: jnp.sqrt(0.9 - x), X, folder=tmp_path, **options)
    assert len(warned) == 3 and set(device.ran) == {expected}
    np.testing.assert_array_equal(swept.ok, X <= 0.9)
    np.testing.assert_allclose(swept.values[swept.ok], np.sqrt(0.9 - X[swept.ok]))
    np.testing.assert_array_equal(hj.read_sweep(tmp_path).values["value"], swept.values)


@pytest.mark.filterwarnings("ignore:.*ran out of memory")
def test_a_scenario_that_no_device_could_hold_is_refused():
    def vast(x):
        return jnp.sort(jnp.sin(x * jnp.arange(2.0**46)))[7]

    with pytest.raises(hj.StudyError, match="A single scenario does not fit in the memory of"):
        hj.sweep(vast, X[:2], batch_size=2)


def test_another_error_of_the_device_is_not_tried_again(device):
    def before(batch, size):
        assert batch == 8
        raise jax.errors.JaxRuntimeError("INTERNAL: the device is lost.")

    device.before = before
    with pytest.raises(jax.errors.JaxRuntimeError, match="is lost"):
        hj.sweep(sine, X[:8], batch_size=8)


@pytest.mark.parametrize(("gpu_on", "expected"), [("worker", (25, 25)), ("client", (1, 25))])
def test_the_batch_suits_the_workers_devices(
    monkeypatch, device, cluster, tmp_path, gpu_on, expected
):
    (cluster, client), here = cluster, threading.current_thread()
    monkeypatch.setattr(
        sizing, "is_cpu", lambda _: (threading.current_thread() is here) == (gpu_on == "worker")
    )
    cluster.scale(1)
    memory = 1e9 + (gpu_on == "worker")  # a job of its own, which the process has not prepared
    swept = hj.sweep(lambda x: jnp.sin(x), X, client=client, folder=tmp_path / "f", memory=memory)
    np.testing.assert_allclose(swept.values, np.sin(X))
    assert set(device.ran) == {expected}
    assert json.loads((tmp_path / "f" / "sweep.json").read_text())["chunk_size"] == 25


def test_a_cluster_that_grows_from_nothing_has_a_chunk_on_every_worker(device, cluster):
    (cluster, client), together, once = cluster, threading.Barrier(4, timeout=60), threading.Lock()

    def before(batch, size):
        """No chunk ends until four are running."""
        if once.acquire(blocking=False):
            threading.Thread(target=cluster.scale, args=(4,)).start()
        if not device.ran:
            together.wait()

    device.before = before
    threading.Timer(0.5, cluster.scale, (1,)).start()
    swept = hj.sweep(lambda x: jnp.cos(x), X, client=client, chunk_size=10)
    np.testing.assert_allclose(swept.values, np.cos(X))
