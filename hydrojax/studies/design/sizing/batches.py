"""Many designs in one load case, through `sweep`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hydrojax.backend.programs import Signature, remembered
from hydrojax.integrate.marching import Way
from hydrojax.studies.design.sizing.cases import LoadCase
from hydrojax.studies.design.sizing.extremes import UNREAD, Bore, Count, Gauge
from hydrojax.studies.sweeping.sweep import sweep

# A scenario of the sweep is a group of designs, with about this much work.
_GROUP_WORK, _SMALLEST_GROUP, _LARGEST_GROUP = 50_000, 8, 256


class Batches:
    """What the designs share is an input, so that another case compiles nothing. It goes as one
    vector: on a small network, handing over each array would take longer than the solves."""

    def __init__(self, case: LoadCase, options: Bore, watched: Int[np.ndarray, " row"]) -> None:
        signature, arrays = Signature.split(*jax.tree.flatten((case.load, options, watched)))
        self._shared = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
        self._function = _reader(case.gauge, signature)
        self._size = int(np.clip(_GROUP_WORK // case.work, _SMALLEST_GROUP, _LARGEST_GROUP))

    def read(
        self, choices: Int[np.ndarray, "design pipe"]
    ) -> tuple[Float[np.ndarray, "design row"], int]:
        """The watched extremes, and how many solves they took."""
        padded = np.pad(choices, ((0, -len(choices) % self._size), (0, 0)), constant_values=-1)
        groups = padded.reshape(-1, self._size, choices.shape[1])
        inputs = groups, np.broadcast_to(self._shared, (len(groups), len(self._shared)))
        chunk = jax.local_device_count()
        found, solves = sweep(self._function, inputs, chunk_size=chunk, progress=False).values
        return found.reshape(len(padded), -1)[: len(choices)], int(solves.sum())


@remembered
def _reader(gauge: Gauge, signature: Signature) -> Callable[[Any], Any]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape, _ in signature.shapes])

    def read(inputs: tuple[Int[Array, "design pipe"], Array]) -> tuple[Array, Array]:
        parts = zip(jnp.split(inputs[1], ends[:-1]), signature.shapes, strict=True)
        load, options, watched = signature.join(x.reshape(s).astype(t) for x, (s, t) in parts)

        def solved(choice: Array) -> tuple[Array, Count]:
            bore = Bore(*(table[jnp.arange(len(choice)), choice] for table in options))
            least, solves = gauge.read(load, bore, gauge.way and Way("forward"))
            # With NaN, the sweep would give up the whole group.
            return jnp.nan_to_num(least.ravel()[watched], nan=-UNREAD), solves

        def padding(_: Array) -> tuple[Array, Count]:
            return jnp.zeros(len(watched)), jnp.zeros((), int)

        return lax.map(lambda choice: lax.cond(choice[0] < 0, padding, solved, choice), inputs[0])

    return jax.jit(read)
