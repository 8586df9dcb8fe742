"""Chunks on a Dask cluster. Dask itself runs a chunk again if its worker is lost."""

import pickle
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache
from threading import Lock
from typing import Any

import jax
from jaxtyping import PyTree

from hydrojax.studies.sweeping.chunks import Chunk, Inputs, Scenario
from hydrojax.studies.sweeping.sizing import Capacity

_tracing = Lock()


class Cluster:
    """Sends the function once. Each worker compiles it once, with a batch to suit its devices."""

    def __init__(
        self,
        client: Any,
        function: Callable[[PyTree], PyTree],
        inputs: Inputs,
        memory: float,
        batch_size: int | None,
    ) -> None:
        import cloudpickle  # comes with Dask

        self._client, self._executor = client, client.get_executor(pure=False)
        # As the result of a task, unlike scattered data, it outlives the worker that holds it.
        job = cloudpickle.dumps((function, inputs.rows(slice(1)), memory, batch_size))
        self._job = client.submit(bytes, job, pure=False)

    def capacity(self) -> Capacity:
        """That of any one worker. If there is none yet, this waits for the first."""
        return self._executor.submit(_capacity, self._job).result()

    def workers(self) -> int:
        """The chunks that it can run at once, just now."""
        return max(sum(self._client.nthreads().values()), 1)

    def ahead(self) -> int:
        """The chunks to have under way. An adaptive cluster grows only if some are kept waiting."""
        return 2 * self.workers()

    def submit(self, inputs: Inputs, size: int) -> "Future[Chunk]":
        return self._executor.submit(_run, self._job, pickle.dumps(inputs), size)

    def close(self) -> None:
        self._job.release()


def _capacity(job: bytes) -> Capacity:
    with _tracing:
        return _prepared(job, _threads())[2]


def _run(job: bytes, inputs: bytes, size: int) -> Chunk:
    with _tracing:
        scenario, devices, capacity = _prepared(job, _threads())
        runner = scenario.runner(size, capacity.batch, devices)
    return runner(pickle.loads(inputs))


def _threads() -> int:
    from distributed import get_worker

    return get_worker().state.nthreads


@lru_cache(maxsize=2)
def _prepared(job: bytes, threads: int) -> tuple[Scenario, tuple[Any, ...], Capacity]:
    function, inputs, memory, batch_size = pickle.loads(job)
    scenario, devices = Scenario.of(function, inputs), tuple(jax.local_devices())
    return scenario, devices, Capacity.of(scenario, devices, memory / threads, batch_size)
