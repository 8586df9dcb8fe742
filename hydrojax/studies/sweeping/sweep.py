"""`sweep`: cuts the scenarios into chunks, keeps the workers busy, and gathers the results."""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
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
from hydrojax.studies.sweeping.machine import Machine
from hydrojax.studies.sweeping.store import Store, describe

_PATIENCE = 0.5  # seconds between looks at whether a cluster has grown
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
        memory: bytes for the chunks under way on each worker. The gathered results are not counted.
        chunk_size: scenarios in a chunk, in place of what `memory` allows.
        batch_size: the most scenarios that a device runs side by side, under `vmap`. By default one
            on a CPU, and on an accelerator as many as `memory` and the chunk allow. It is halved if
            the device runs out of memory.
        devices: those to split each chunk between. By default all the local ones.
        threads: chunks to run at once. By default, enough for every core of a CPU.
        progress: show a progress bar.

    Raises:
        StudyError: for inputs of unequal length, a folder that holds a different sweep, or a
            scenario that does not fit in the device's memory.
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

    with (
        progress_bar("Starting", "scenarios", given.scenarios, progress) as bar,
        ExitStack() as stack,
    ):
        scenario = Scenario.of(fn, given)
        if client is None:
            place = Machine(scenario, devices or jax.local_devices(), threads, memory, batch_size)
        else:
            place = Cluster(client, fn, given, memory, batch_size)
        stack.callback(place.close)
        chunk_size = chunk_size or place.capacity().chunk_size(given.scenarios, place.workers())
        store = None
        if folder is not None:
            store = Store.claim(Path(folder), describe(given, scenario.shapes), int(chunk_size))
            chunk_size = int(store.manifest["chunk_size"])
        gathered = _Gathered(jax.tree.leaves(scenario.shapes), given.scenarios, chunk_size)
        waiting = gathered.restore(store)
        bar.update(int(np.count_nonzero(gathered.failures != _NOT_RUN)))

        size = min(chunk_size, given.scenarios)
        if store and (sample := gathered.sample()).size:
            parts = np.array_split(sample, -(-len(sample) // size))
            again = [place.submit(given.rows(rows), size) for rows in parts]
            for rows, future in zip(parts, again, strict=True):
                store.confirm(gathered.chunk(rows), future.result())

        def start(index: int) -> Future[Chunk]:
            return place.submit(given.rows(gathered.rows(index)), size)

        for index, chunk in stack.enter_context(closing(_finished(start, waiting, place.ahead))):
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
    submit: Callable[[int], Future[Chunk]], waiting: list[int], ahead: Callable[[], int]
) -> Generator[tuple[int, Chunk], None, None]:
    """Each chunk as it finishes, with only so many under way, to keep within memory."""
    queue, running = iter(waiting), {}
    try:
        while True:
            room = max(ahead() - len(running), 0)
            running |= {submit(index): index for index in islice(queue, room)}
            if not running:
                return
            for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
