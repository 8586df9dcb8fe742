"""`sweep`: cuts the scenarios into chunks, keeps the workers busy, and gathers the results."""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, PyTree

from hydrojax.display import Summarised, Summary
from hydrojax.errors import StudyError
from hydrojax.network.network import require_float64
from hydrojax.progress import progress_bar
from hydrojax.studies.sweeping.chunks import Chunk, Inputs, Scenario, missing
from hydrojax.studies.sweeping.cluster import Cluster
from hydrojax.studies.sweeping.store import Store, describe

# Chunks are kept short, so that the work spreads evenly, the bar moves, and a kill loses little.
_CHUNKS_PER_WORKER, _LONGEST_CHUNK = 8, 100
_COPIES = 4  # of a chunk at once: on the device, on the host, in a file, and the next one
_SAMPLED = 16  # stored scenarios that a resumed sweep runs again, beside the extreme ones
_NOT_RUN = "This scenario has not been run."


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Summarised):
    """The results of `sweep`.

    Attributes:
        values: what the function returns, as NumPy arrays with a row for each scenario. A
            scenario that failed has NaN, or -1 in integers and False in booleans.
        ok: which scenarios succeeded.
        failures: why each of the others failed, by its row.
    """

    values: PyTree
    ok: Bool[np.ndarray, " scenario"]
    failures: dict[int, str]

    def _summary(self) -> Summary:
        leaves = jax.tree.leaves(self.values)
        shapes = ", ".join(str(leaf.shape) for leaf in leaves[:4]) + ", ..." * (len(leaves) > 4)
        rows = {"values": shapes, "failed": f"{len(self.failures):,}"}
        rows |= {f"scenario {row}": text for row, text in islice(self.failures.items(), 3)}
        return Summary(f"Sweep of {len(self.ok):,} scenarios", rows)


def sweep(
    fn: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    memory: float = 1e9,
    chunk_size: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Sweep:
    """Run a JAX function on many scenarios. One that fails is flagged, and the rest go on.

    A scenario fails if a run in `fn` would raise `SimulationError`, or if its result holds NaN.

    Args:
        fn: takes one scenario, and returns any pytree of arrays. If it is wrapped in `jax.jit`, a
            later sweep of the same shape does not compile again.
        inputs: a pytree of arrays with a row for each scenario, or a frame, whose rows `fn` gets
            as dicts.
        folder: store each finished chunk here, and go on from those already there.
        client: a Dask client, to run on its cluster instead.
        memory: bytes for the chunks under way. The gathered results are not counted.
        chunk_size: scenarios in a chunk, in place of what `memory` allows.
        batch_size: scenarios that a device runs side by side, under `vmap`. By default one on a
            CPU, and on an accelerator as many as `memory` allows.
        devices: those to split each chunk between. By default all the local ones.
        threads: chunks to run at once. By default, enough for every core of a CPU.
        progress: show a progress bar.

    Raises:
        StudyError: for inputs of unequal length, or a folder that holds a different sweep.
    """
    require_float64()
    for name, size in (
        ("chunk_size", chunk_size),
        ("batch_size", batch_size),
        ("threads", threads),
    ):
        if size is not None and not (isinstance(size, int | np.integer) and size > 0):
            raise StudyError(f"`{name}` must be a whole number above zero, but is {size!r}.")
    given = Inputs.of(dict(inputs.items()) if isinstance(inputs, pd.DataFrame) else inputs)
    devices = devices or jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    threads = threads or (max(_cores() // len(devices), 1) if on_cpu else 1)
    workers = threads if client is None else max(sum(client.nthreads().values()), 1)

    with progress_bar("Starting", "scenarios", given.scenarios, progress) as bar:
        scenario = Scenario.of(fn, given)
        if batch_size is None and not on_cpu:
            batch_size = int(memory // (scenario.working_bytes() + _COPIES * scenario.bytes)) or 1
        batch = min(batch_size or 1, -(-(chunk_size or given.scenarios) // len(devices)))
        if chunk_size is None:
            fitting = int(memory // (_COPIES * threads * scenario.bytes))
            even = -(-given.scenarios // (_CHUNKS_PER_WORKER * workers))
            lockstep = batch * len(devices)
            chunk_size = (
                max(min(fitting, even, _LONGEST_CHUNK * len(devices)) // lockstep, 1) * lockstep
            )
        store = None
        if folder is not None:
            store = Store.claim(Path(folder), describe(given, scenario.shapes), int(chunk_size))
            chunk_size = int(store.manifest["chunk_size"])
        gathered = _Gathered(jax.tree.leaves(scenario.shapes), given.scenarios, chunk_size)
        waiting = gathered.restore(store)
        bar.update(int(np.count_nonzero(gathered.failures != _NOT_RUN)))

        with ThreadPoolExecutor(threads) as pool:
            if client is None:
                runner = scenario.runner(chunk_size, batch, tuple(devices))
                submit = partial(pool.submit, runner)
            else:
                submit = Cluster(client, fn, given, chunk_size, batch).submit
            if store and (sample := gathered.sample()).size:
                parts = np.array_split(sample, -(-len(sample) // chunk_size))
                again = [future.result() for future in [submit(given.rows(rows)) for rows in parts]]
                for rows, chunk in zip(parts, again, strict=True):
                    store.confirm(gathered.chunk(rows), chunk)

            def start(index: int) -> Future[Chunk]:
                return submit(given.rows(gathered.rows(index)))

            with closing(_finished(start, waiting, workers + 1)) as chunks:
                for index, chunk in chunks:
                    if store:
                        store.write(index, chunk)
                    gathered.add(index, chunk)
                    bar.set_description_str("Sweeping", refresh=False)
                    bar.update(len(chunk.failures))
    return gathered.sweep(jax.tree.structure(scenario.shapes).unflatten(gathered.values))


def read_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """What a sweep has stored so far, with `values` as a flat dict by name.

    Scenarios that have not been run count as failed.
    """
    store = Store.open(Path(folder))
    outputs, manifest = store.manifest["outputs"], store.manifest
    shapes = [jax.ShapeDtypeStruct(output["shape"], output["dtype"]) for output in outputs]
    gathered = _Gathered(shapes, manifest["scenarios"], manifest["chunk_size"])
    gathered.restore(store)
    return gathered.sweep({o["name"]: x for o, x in zip(outputs, gathered.values, strict=True)})


class _Gathered:
    """The results so far."""

    def __init__(self, shapes: list[Any], count: int, chunk_size: int) -> None:
        self.values = [np.full((count, *x.shape), missing(x.dtype), x.dtype) for x in shapes]
        self.failures, self._size = np.full(count, _NOT_RUN, object), chunk_size

    def rows(self, index: int) -> slice:
        return slice(index * self._size, (index + 1) * self._size)

    def add(self, index: int, chunk: Chunk) -> None:
        for whole, part in zip(
            [*self.values, self.failures], [*chunk.values, chunk.failures], strict=True
        ):
            whole[self.rows(index)] = part

    def chunk(self, rows: np.ndarray) -> Chunk:
        return Chunk([values[rows] for values in self.values], self.failures[rows])

    def restore(self, store: Store | None) -> list[int]:
        """Take in what is stored, and give the chunks that are still to run."""
        waiting = []
        for index in range(-(-len(self.failures) // self._size)):
            if (chunk := store and store.read(index)) is None:
                waiting.append(index)
            else:
                self.add(index, chunk)
        return waiting

    def sample(self) -> np.ndarray:
        """Finished scenarios: some evenly spread, and those with the first outputs' extremes."""
        done, good = np.flatnonzero(self.failures != _NOT_RUN), np.flatnonzero(self.failures == "")
        rows = [done[np.linspace(0, len(done) - 1, min(len(done), _SAMPLED)).astype(int)]]
        for values in self.values[:_SAMPLED] if good.size else ():
            sums = values.reshape(len(values), -1).sum(axis=1)[good]
            rows.append(good[[sums.argmin(), sums.argmax()]])
        return np.unique(np.concatenate(rows))

    def sweep(self, values: PyTree) -> Sweep:
        ok = self.failures == ""
        return Sweep(
            values, ok, {row: str(self.failures[row]) for row in np.flatnonzero(~ok).tolist()}
        )


def _finished(
    submit: Callable[[int], Future[Chunk]], waiting: list[int], ahead: int
) -> Generator[tuple[int, Chunk], None, None]:
    """Each chunk as it finishes, with only so many under way, to keep within memory."""
    queue, running = iter(waiting), {}
    try:
        while True:
            running |= {submit(index): index for index in islice(queue, ahead - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
