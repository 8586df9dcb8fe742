"""Chunks on a Dask cluster. Dask itself runs a chunk again if its worker is lost."""

import pickle
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache
from threading import Lock
from typing import Any

import jax
from jaxtyping import PyTree

from hydrojax.studies.sweeping.chunks import Chunk, Inputs, Runner, Scenario

_tracing = Lock()


class Cluster:
    """Sends the function once, and each worker compiles it once."""

    def __init__(
        self,
        client: Any,
        function: Callable[[PyTree], PyTree],
        inputs: Inputs,
        size: int,
        batch: int,
    ) -> None:
        import cloudpickle  # comes with Dask

        self._executor = client.get_executor(pure=False)
        # As the result of a task, unlike scattered data, it outlives the worker that holds it.
        job = cloudpickle.dumps((function, inputs.rows(slice(1)), size, batch))
        self._job = client.submit(bytes, job, pure=False)

    def submit(self, inputs: Inputs) -> "Future[Chunk]":
        return self._executor.submit(_run, self._job, pickle.dumps(inputs))


def _run(job: bytes, inputs: bytes) -> Chunk:
    with _tracing:
        runner = _runner(job)
    return runner(pickle.loads(inputs))


@lru_cache(maxsize=2)
def _runner(job: bytes) -> Runner:
    function, inputs, size, batch = pickle.loads(job)
    return Runner(Scenario.of(function, inputs), size, batch, jax.local_devices())
