"""One chunk of scenarios, run on the devices of this machine."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Number
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from hydrojax.backend.checks import without_checks
from hydrojax.backend.executables import Shape
from hydrojax.backend.programs import Signature, compile_for, remembered
from hydrojax.backend.store import Entry
from hydrojax.errors import StudyError, StudyWarning
from hydrojax.run.failure import Failure

_JITTED = type(jax.jit(abs))
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)
_NOT_A_NUMBER = "The result holds NaN. Leave `throw` on in `simulate` to be told why."


class Chunk(NamedTuple):
    """The leaves of the results, and for each scenario why it failed, or ""."""

    values: list[np.ndarray]
    failures: np.ndarray


class Inputs(NamedTuple):
    """The leaves of the scenarios, on the host. A leaf of random keys has its kind in `keys`."""

    leaves: list[np.ndarray]
    structure: Any
    keys: tuple[str | None, ...]

    @classmethod
    def of(cls, inputs: PyTree) -> "Inputs":
        named, structure = jax.tree.flatten_with_path(inputs, is_leaf=_is_numbers)
        leaves, keys = [], []
        for path, leaf in named:
            is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
            name = f"`inputs{jax.tree_util.keystr(path)}`"
            if array.ndim == is_key or array.dtype.kind not in "biufc":
                raise StudyError(
                    f"{name} must be numbers with a row for each scenario. "
                    "What all scenarios share belongs in the function."
                )
            if leaves and len(array) != len(leaves[0]):
                raise StudyError(f"{name} has {len(array)} rows, but others have {len(leaves[0])}.")
            leaves.append(array)
            keys.append(str(jax.random.key_impl(leaf)) if is_key else None)
        if not leaves or not len(leaves[0]):
            raise StudyError("`inputs` holds no scenarios.")
        return cls(leaves, structure, tuple(keys))

    def __reduce__(self) -> tuple:
        """The structure of an Equinox module does not survive pickling, but the module does."""
        return _rejoined, (self.structure.unflatten(self.leaves), self.keys)

    @property
    def scenarios(self) -> int:
        return len(self.leaves[0])

    def rows(self, rows: slice | np.ndarray) -> "Inputs":
        return self._replace(leaves=[leaf[rows] for leaf in self.leaves])


def _rejoined(tree: PyTree, keys: tuple[str | None, ...]) -> Inputs:
    return Inputs(*jax.tree.flatten(tree), keys)


def _is_numbers(node: object) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(x, Number) or _is_numbers(x) for x in node)
    )


class Scenario:
    """`function` on the leaves of one scenario. It also gives the failures of its runs."""

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], inputs: Inputs) -> "Scenario":
        """Only a jitted function is remembered: any other may read variables that have changed."""
        shapes = tuple(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in inputs.leaves)
        make = _remembered if isinstance(function, _JITTED) else cls
        return make(function, inputs.structure, inputs.keys, shapes)

    def __init__(
        self, function: Callable[[PyTree], PyTree], structure: Any, keys: tuple, shapes: tuple
    ) -> None:
        def on_leaves(leaves: list[Any]) -> tuple[PyTree, list[Failure]]:
            typed = [
                leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
                for leaf, kind in zip(leaves, keys, strict=True)
            ]
            values, failures = without_checks(function, jax.tree.unflatten(structure, typed))
            # With `throw=False`, a result that is handed back whole tells of its own failure.
            nodes = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Failure))
            return values, [*failures, *(node for node in nodes if isinstance(node, Failure))]

        self.call = jax.jit(on_leaves)
        self.input_shapes = list(shapes)
        self.runner = cache(partial(Runner, self))
        # A function of our own is known without tracing it. A user's could have changed.
        identity = function, structure, keys, list(map(Shape.of, shapes))
        entry = Entry.of(("returns", identity), jax.local_devices()[0])
        self.identity = entry and identity
        if not (returned := entry and entry.read()):
            returned = jax.tree.map(_described, self.call.eval_shape(self.input_shapes))
            if entry:
                entry.write(returned)
        self.shapes = returned[0]
        if not jax.tree.leaves(self.shapes):
            raise StudyError("The function returns no arrays.")
        carried = jax.tree.leaves((self.input_shapes, returned))
        self.bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in carried)

    def working_bytes(self, device: Any) -> int:
        """What the device needs while it runs one scenario. Finding out means compiling."""
        with jax.default_device(device):
            memory: Any = self.call.lower(self.input_shapes).compile().memory_analysis()
        return memory.temp_size_in_bytes


def _described(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


_remembered = remembered(Scenario)


class Runner:
    """Runs chunks of up to `size` scenarios, of which a device takes up to `batch` at a time.

    If a device runs out of memory, that chunk and all later ones are run in smaller pieces.
    """

    def __init__(self, scenario: Scenario, size: int, batch: int, devices: Sequence[Any]) -> None:
        share = -(-size // len(devices))
        turns = -(-share // batch)
        # As narrow as it can be in so many turns, since what is left over is padding.
        self._piece = _Piece(scenario, -(-share // turns), turns, devices)
        self._shrinking = Lock()

    def __call__(self, inputs: Inputs) -> Chunk:
        parts, done = [], 0
        while done < inputs.scenarios:
            piece = self._piece
            try:
                parts.append(piece(inputs.rows(slice(done, done + piece.size))))
                done += piece.size
            except jax.errors.JaxRuntimeError as error:
                if not _OUT_OF_MEMORY.search(str(error)):
                    raise
                with self._shrinking:
                    if piece is self._piece:  # or another thread has seen to it
                        self._piece = piece.halved(error)
        found = parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return _flagged(jax.tree.leaves(found[0]), found[1])


class _Piece:
    """One program, in which each device takes `batch` scenarios in each of so many `turns`."""

    def __init__(self, scenario: Scenario, batch: int, turns: int, devices: Sequence[Any]) -> None:
        self._scenario, self._batch, self._turns, self._devices = scenario, batch, turns, devices
        self.size = batch * turns * len(devices)
        self._compiled, self._compiling = None, Lock()

    def __call__(self, inputs: Inputs) -> PyTree:
        leaves = inputs.rows(np.minimum(np.arange(self.size), inputs.scenarios - 1)).leaves
        with self._compiling:  # or every thread would compile for itself
            self._compiled = self._compiled or self._compile(leaves)
        return jax.tree.map(lambda x: np.array(x)[: inputs.scenarios], self._compiled(*leaves))

    def halved(self, error: Exception) -> "_Piece":
        """With half the batch. After a batch of one, only the results can be made fewer."""
        batch, turns, device = self._batch, self._turns, self._devices[0]
        if batch * turns == 1:
            raise StudyError(
                f"A single scenario does not fit in the memory of {device}. Have the function "
                "return less or run for less long, or give fewer `threads`."
            ) from error
        batch, turns = (-(-batch // 2), turns) if batch > 1 else (1, -(-turns // 2))
        warnings.warn(
            f"{device} ran out of memory, so the sweep goes on with {batch * turns} scenarios at a "
            f"time, in batches of {batch}. A lower `memory` would save compiling again.",
            StudyWarning,
            stacklevel=1,
        )
        return _Piece(self._scenario, batch, turns, self._devices)

    def _share(self, *leaves: Any) -> Any:
        batch = self._batch if self._batch > 1 else None
        return lax.map(self._scenario.call, list(leaves), batch_size=batch)

    def _compile(self, leaves: list[np.ndarray]) -> Callable[..., Any]:
        if len(self._devices) == 1:
            signature, _ = Signature.split(*jax.tree.flatten(leaves))
            identity = self._scenario.identity and (self._scenario.identity, self._batch)
            return compile_for(self._share, "sweep", identity, signature, *self._devices)
        mesh, split = Mesh(np.array(self._devices), ("scenario",)), PartitionSpec("scenario")
        spread = partial(jax.device_put, device=NamedSharding(mesh, split))
        shared = jax.shard_map(
            self._share, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
        compiled = jax.jit(shared).lower(*spread(leaves)).compile()
        return lambda *leaves: compiled(*spread(leaves))


def _flagged(values: list[np.ndarray], failures: list[Failure]) -> Chunk:
    messages = np.full(len(values[0]), "", object)
    for leaf in (leaf for leaf in values if leaf.dtype.kind in "fc"):
        messages[np.isnan(leaf).reshape(len(leaf), -1).any(axis=1)] = _NOT_A_NUMBER
    for failure in reversed(failures):
        for place in map(tuple, np.argwhere(failure.reason != 0)[::-1]):
            messages[place[0]] = jax.tree.map(lambda x, at=place: x[at], failure).explain()
    for leaf in values:
        leaf[messages != ""] = missing(leaf.dtype)
    return Chunk(values, messages.astype(str))


def missing(dtype: np.dtype) -> float:
    """What a scenario without a result holds."""
    return np.nan if dtype.kind in "fc" else -1 if dtype.kind == "i" else 0
