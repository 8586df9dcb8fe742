"""What the studies share: choosing elements, a `sweep` over one network, and the frame."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int, PyTree

from hydrojax.backend.identity import fingerprint
from hydrojax.backend.tracing import is_traced
from hydrojax.errors import StudyError, StudyWarning, listing, suggestion
from hydrojax.network.network import Network
from hydrojax.network.units import System, check_system
from hydrojax.run.case import require_network
from hydrojax.studies.sweeping.sweep import Sweep, sweep

_SWEEPS_OPTIONS = frozenset(sweep.__kwdefaults__ or ())


def check_study(study: Any, net: Network, units: System, options: Mapping[str, Any]) -> None:
    """Refuse what is wrong before anything is compiled."""
    require_network(net)
    check_system(units)
    if is_traced(net.params) or np.ndim(net.params.viscosity):
        raise TypeError("This study takes one network. Call it outside jit, grad and vmap.")
    for name in options.keys() - _SWEEPS_OPTIONS:
        known = *inspect.signature(study).parameters, *_SWEEPS_OPTIONS
        raise TypeError(f"There is no option `{name}`.{suggestion(name, known)}")


def places_among(
    given: str | Iterable[str], ids: Sequence[str], kind: str
) -> Int[np.ndarray, " chosen"]:
    """Where the `given` ids stand, in the order given, and each only once."""
    places = {name: place for place, name in enumerate(ids)}
    names = list(dict.fromkeys(map(str, [given] if isinstance(given, str | int) else given)))
    for name in (name for name in names if name not in places):
        raise StudyError(f'"{name}" is not a {kind}.{suggestion(name, ids)}')
    if not names:
        raise StudyError(f"There is no {kind} to study.")
    return np.array([places[name] for name in names])


def ask(
    question: Callable[..., PyTree], own: np.ndarray, shared: PyTree, options: dict[str, Any]
) -> Sweep:
    """Sweep `question` over `(row of own, shared)`. It must be hashable, and plain data.

    What the scenarios share is an input too. So new values compile nothing, and a folder from
    other values, or from another question, is refused.
    """
    mark = np.frombuffer(fingerprint(question), np.uint8)
    leaves, structure = jax.tree.flatten(shared)
    repeated = [np.broadcast_to(np.asarray(x), (len(own), *np.shape(x))) for x in (mark, *leaves)]
    devices = options.get("devices") or jax.local_devices()
    if devices[0].platform == "cpu":
        # Nor does another count of scenarios compile, if the chunks keep their size.
        options = {"chunk_size": len(devices) * (options.get("batch_size") or 1)} | options
    return sweep(_jitted(question, structure), (own, *repeated), **options)


@lru_cache(maxsize=4)
def _jitted(question: Callable[..., PyTree], structure: Any) -> Callable[[PyTree], PyTree]:
    """`sweep` keeps the program of a jitted function for its next call."""
    # Dask pickles the function. A tree's structure does not survive that, but a tree does.
    like = structure.unflatten([0] * structure.num_leaves)
    return jax.jit(lambda x: question(x[0], jax.tree.structure(like).unflatten(x[2:])))


def framed(
    net: Network,
    index: pd.Index,
    columns: Mapping[str, Any],
    quantities: Mapping[str, str],
    units: System,
) -> pd.DataFrame:
    """The columns that hold `quantities` are converted, and `attrs["units"]` names their units."""
    frame = pd.DataFrame(dict(columns), index)
    found = {name: net.topology.units.of(quantity, units) for name, quantity in quantities.items()}
    found = {name: unit for name, unit in found.items() if name in frame}
    for name, unit in found.items():
        frame[name] /= unit.factor
    frame.attrs["units"] = {name: unit.name for name, unit in found.items()}
    if failed := {
        name: cause for name, cause in zip(index, columns["failure"], strict=True) if cause
    }:
        who = listing(str(index.name), list(map(str, failed)))
        first = next(iter(failed.values()))
        message = f"There is no answer for {who}. The column `failure` says why: {first}"
        warnings.warn(message, StudyWarning, stacklevel=3)
    return frame
