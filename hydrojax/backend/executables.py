"""One compiled function, from the cache if it can be, and made beside other work if not."""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import config
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import Array, ArrayLike

from hydrojax.backend.identity import UnknownCodeError, text_digest
from hydrojax.backend.store import Entry, folder
from hydrojax.backend.tracing import collector_paused

_listener: ContextVar[Callable[[], object] | None] = ContextVar("listener", default=None)


@contextmanager
def before_compiling(listener: Callable[[], object]) -> Iterator[None]:
    """Call `listener` whenever a program turns out not to be in the cache."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Shape(NamedTuple):
    """Of an array. Unlike JAX's own description of one, it can be pickled and fingerprinted."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Any) -> "Shape":
        return cls(array.shape, array.dtype)


class Executable:
    """A `function` from arrays of these `shapes` to a list of arrays and a note, which is static.

    Making one traces the function, unless it is in the cache, and leaves a thread to compile or
    load it. A call waits for that.

    Args:
        identity: tells it from every other function. With None it is always traced, and is known
            by its operations.
        brief: it runs too seldom to repay optimising.
        donated: it may write over so many of its last arrays.

    Attributes:
        outputs: the shapes of the arrays that it returns.
        note: the note that it returns.
    """

    def __init__(
        self,
        function: Callable[..., tuple[list[Array], Any]],
        name: str,
        identity: object,
        shapes: Sequence[Shape],
        device: Any,
        *,
        brief: bool = False,
        donated: int = 0,
    ) -> None:
        self._function, self._shapes, self._device, self._brief = function, shapes, device, brief
        self._donated = tuple(range(len(shapes) - donated, len(shapes)))
        # What comes out of JAX's own cache has no machine code to store, so make it a stranger.
        self._name = name + (f"_{secrets.token_hex(8)}" if folder() else "")
        self._traces_anyway, self._lowered = identity is None, None
        if self._traces_anyway:
            self._lowered, identity = self._lower(), object()
            with suppress(UnknownCodeError):
                identity = text_digest(self._lowered, self._name)
        self._entry = Entry.of((name, identity, shapes), device)
        if stored := self._entry and self._entry.read():
            self.outputs, self.note = stored[0] or (self.outputs, self.note)
            self._compiled, self._is_stored = _in_thread(_load, stored[1], device), True
        else:
            self._compile()

    def ready(self) -> jax.stages.Compiled:
        """Wait until it can be called."""
        if self._is_stored and self._compiled.exception() is not None:
            self._compile()
        self._lowered = None
        return self._compiled.result()

    def __call__(self, *arrays: ArrayLike) -> list[Array]:
        return self.ready()(*arrays)

    def _lower(self) -> jax.stages.Lowered:
        def arrays_only(*arrays: Array) -> list[Array]:
            outputs, self.note = self._function(*arrays)
            self.outputs = list(map(Shape.of, outputs))
            return outputs

        arrays_only.__name__ = self._name
        with collector_paused(), jax.default_device(self._device):
            jitted = jax.jit(arrays_only, donate_argnums=self._donated)
            return jitted.lower(*(jax.ShapeDtypeStruct(*shape) for shape in self._shapes))

    def _compile(self) -> None:
        if listener := _listener.get():
            listener()
        lowered = self._lowered or self._lower()
        self._compiled, self._is_stored = _in_thread(self._finish, lowered), False

    def _finish(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        brief = self._brief and self._device.platform == "cpu"
        # This setting holds in this thread alone. It keeps the stranger out of JAX's cache.
        with (
            config.persistent_cache_min_compile_time_secs(math.inf)
            if self._entry
            else nullcontext()
        ):
            compiled = lowered.compile({"xla_backend_optimization_level": 0} if brief else None)
        with suppress(Exception):
            # A call back into Python cannot be stored.
            if self._entry and not compiled._executable._unloaded_executable.host_callbacks:  # pyright: ignore[reportAttributeAccessIssue]
                known = None if self._traces_anyway else (self.outputs, self.note)
                self._entry.write((known, serialize(compiled)))
        return compiled


def _load(packed: tuple[bytes, Any, Any], device: Any) -> jax.stages.Compiled:
    if b"lapack_" in packed[0]:  # JAX finds LAPACK only when it lowers a call of it
        from jaxlib import lapack

        lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
    return deserialize_and_load(*packed, backend=device.client, execution_devices=[device])


def _in_thread(task: Callable[..., Any], *arguments: object) -> Future:
    pool = ThreadPoolExecutor(1, "hydrojax")
    future = pool.submit(task, *arguments)
    pool.shutdown(wait=False)
    return future
