"""Chunks on this machine, in threads. It answers to the same calls as a `Cluster`."""

import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hydrojax.studies.sweeping import sizing
from hydrojax.studies.sweeping.chunks import Chunk, Inputs, Scenario


class Machine:
    def __init__(
        self,
        scenario: Scenario,
        devices: Sequence[Any],
        threads: int | None,
        memory: float,
        batch_size: int | None,
    ) -> None:
        threads = threads or (max(_cores() // len(devices), 1) if sizing.is_cpu(devices) else 1)
        self._scenario, self._devices, self._threads = scenario, tuple(devices), threads
        self._capacity = sizing.Capacity.of(scenario, devices, memory / threads, batch_size)
        self._pool = ThreadPoolExecutor(threads)

    def capacity(self) -> sizing.Capacity:
        return self._capacity

    def workers(self) -> int:
        return self._threads

    def ahead(self) -> int:
        return self._threads + 1

    def submit(self, inputs: Inputs, size: int) -> "Future[Chunk]":
        runner = self._scenario.runner(size, self._capacity.batch, self._devices)
        return self._pool.submit(runner, inputs)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
