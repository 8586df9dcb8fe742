"""One compiled function, from the cache if it can be, and made beside other work if not."""

import gc
import math
import pickle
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

from hydrojax.backend.store import Entry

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

    `identity` must tell it from every other function. Making one traces the function, unless it is
    in the cache, and leaves a thread to compile or load it. A call waits for that. A `brief`
    function runs too seldom to repay optimising. So many of the last arrays are `donated`.

    Attributes:
        outputs: the shapes of the arrays that it returns.
        note: the note that it returns.
    """

    def __init__(
        self,
        function: Callable[..., tuple[list[Array], Any]],
        identity: tuple[str, object],
        shapes: Sequence[Shape],
        device: Any,
        brief: bool = False,
        donated: int = 0,
    ) -> None:
        self._function, self._name, self._shapes = function, identity[0], shapes
        self._device, self._brief = device, brief
        self._donated = range(len(shapes) - donated, len(shapes))
        self._entry = Entry.of((identity, shapes), device)
        try:
            self.outputs, self.note, packed = pickle.loads(self._entry and self._entry.read())  # pyright: ignore[reportArgumentType]
            self._compiled, self._stored = _in_thread(_load, packed, device), True
        except Exception:  # it is absent, or of no use for whatever reason
            self._compile()

    def __call__(self, *arrays: ArrayLike) -> list[Array]:
        if self._stored and self._compiled.exception() is not None:
            self._compile()
        return self._compiled.result()(*arrays)

    def _compile(self) -> None:
        if listener := _listener.get():
            listener()

        def arrays_only(*arrays: Array) -> list[Array]:
            outputs, self.note = self._function(*arrays)
            self.outputs = list(map(Shape.of, outputs))
            return outputs

        # What comes out of JAX's own cache has no machine code to store, so make it a stranger.
        arrays_only.__name__ = self._name + (f"_{secrets.token_hex(4)}" if self._entry else "")
        with _collector_paused(), jax.default_device(self._device):
            jitted = jax.jit(arrays_only, donate_argnums=tuple(self._donated))
            lowered = jitted.lower(*(jax.ShapeDtypeStruct(*s) for s in self._shapes))
        self._compiled, self._stored = _in_thread(self._finish, lowered), False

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
                self._entry.write(pickle.dumps((self.outputs, self.note, serialize(compiled))))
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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes objects so fast that looking among them for garbage is much of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
