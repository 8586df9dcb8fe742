"""Updates `x[a] += x[b] * v[c] / v[d]` in a few wide rounds, as an accelerator wants them."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hydrojax.backend.primitives import by_device
from hydrojax.sparse.updates import Values, batch_last

_NOWHERE = np.iinfo(np.int32).max
# A round of up to so many updates takes no longer than one of a single update.
_FREE_WIDTH = 1024
Table = Int[np.ndarray, "round 4 width"]


class Rounds:
    """Rows `(a, b, c, d)`, each with the number of its round.

    A round reads all that it needs before it writes, so it is one step however wide it is.
    """

    def __init__(self, rows: Int[np.ndarray, "step 4"], number: Int[np.ndarray, " step"]) -> None:
        counts = np.unique(number, return_counts=True)[1]
        rounds = np.split(rows[np.lexsort((rows[:, 0], number))], np.cumsum(counts))[:-1]
        self.tables = [_padded(alike) for alike in _of_like_width(rounds)]

    def __len__(self) -> int:
        return sum(map(len, self.tables))

    def __call__(self, x: Values, v: Values | None = None) -> Values:
        """Run the updates on `x`. Without `v`, they read their factors from `x` too."""
        return _run(x, *([] if v is None else [v]), listed=self)


def _of_like_width(rounds: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Rounds share a loop, which is compiled once, while under half of its table is padding."""
    alike: list[np.ndarray] = []
    for rows in rounds:
        widths = [len(each) for each in (*alike, rows)]
        if alike and max(widths) > max(_FREE_WIDTH, 2 * sum(widths) / len(widths)):
            yield alike
            alike = []
        alike.append(rows)
    if alike:
        yield alike


def _padded(rounds: list[np.ndarray]) -> Table:
    """Padding writes nowhere. If it added zero to one slot, its threads would queue there."""
    table = np.zeros((len(rounds), 4, max(map(len, rounds))), np.int32)
    table[:, 0] = _NOWHERE
    for room, rows in zip(table, rounds, strict=True):
        room[:, : len(rows)] = rows.T
    return table


def _read(values: Values, index: Array) -> Values:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _round(v: Values | None, x: Values, rows: Array) -> tuple[Values, None]:
    (a, b, c, d), v = rows, x if v is None else v
    added = _read(x, b) * (_read(v, c) / _read(v, d))
    return x.at[a].add(added, mode="drop", wrap_negative_indices=False), None


def _loops(x: Values, v: Values | None = None, *, listed: Rounds, cpu: bool) -> Values:
    for table in listed.tables:
        x = lax.scan(partial(_round, v), x, jnp.asarray(table))[0]
    return x


_run = by_device("hydrojax_rounds", _loops, batch_last)
