"""A sweep's folder: `sweep.json`, and a NumPy `.npz` file for each finished chunk.

docs/sweeps.md gives the format.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from hydrojax.errors import StudyError
from hydrojax.files import write_atomically
from hydrojax.network.params import NEUTRAL
from hydrojax.studies.sweeping.chunks import Chunk, Inputs

_FORMAT, _VERSION, _MANIFEST = "hydrojax-sweep", 1, "sweep.json"
_ANOTHER = "Give a new folder, or delete this one to start again."
# The arrays of a `Result` or `State` that the first release lacked, and what stands in for each
# when a folder of its is resumed.
_ADDED = {
    "failure._barred": 0,
    "failure._feeding": False,
    "_alerts.unrest": -1,
    "_alerts.short_since": -1,
    "_alerts.unmet": np.nan,
    "_alerts.continues": False,
    "_diameters.pipe": np.nan,
    "_diameters.valve": np.nan,
}


def describe(inputs: Inputs, shapes: PyTree) -> dict[str, Any]:
    """What must be the same for a sweep to go on from a folder."""
    digest, tree = hashlib.sha256(), jax.tree.unflatten(inputs.structure, inputs.leaves)
    named = _named(tree)
    for name, leaf in named:
        neutral = _neutral(name, (other for other, _ in named))
        if _added(name) is not None or (neutral is not None and np.all(leaf == neutral)):
            continue
        digest.update(f"{name} {leaf.dtype.name} {leaf.shape}".encode())
        # What all scenarios share may be one row repeated, and too large to spell out whole.
        for part in leaf if leaf.ndim > 1 and not leaf.strides[0] else [leaf]:
            digest.update(np.ascontiguousarray(part).data)
    outputs = [
        {"name": n, "shape": list(x.shape), "dtype": x.dtype.name} for n, x in _named(shapes)
    ]
    return {"scenarios": inputs.scenarios, "inputs_sha256": digest.hexdigest(), "outputs": outputs}


def _added(name: str) -> float | None:
    return _ADDED.get(".".join(name.split(".")[-2:]))


def _neutral(name: str, names: Iterable[str]) -> float | None:
    """What stands in for a parameter that the first release lacked, if it is in a `Params`."""
    owner, dot, last = name.rpartition(".")
    return NEUTRAL[last] if last in NEUTRAL and f"{owner}{dot}inertance_factor" in names else None


def _stand_in(output: dict[str, Any], outputs: list[dict[str, Any]]) -> float | None:
    neutral = _neutral(output["name"], (other["name"] for other in outputs))
    return _added(output["name"]) if neutral is None else neutral


def _named(tree: PyTree) -> list[tuple[str, Any]]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "value", leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


@dataclass(frozen=True)
class Store:
    """Chunks have the `outputs`, of which the folder may lack some that were added since."""

    folder: Path
    manifest: dict[str, Any]
    outputs: list[dict[str, Any]]

    @classmethod
    def open(cls, folder: Path) -> "Store":
        path = folder / _MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
        except FileNotFoundError:
            raise StudyError(
                f"{folder} is not the folder of a sweep: it has no {_MANIFEST}."
            ) from None
        except ValueError as error:
            raise StudyError(f"{path} is damaged: {error}.") from None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise StudyError(f"{path} was not written by a hydrojax sweep.")
        if (version := manifest.get("version")) != _VERSION:
            raise StudyError(f"{path} has format version {version}, which needs a newer hydrojax.")
        for key in {"scenarios", "chunk_size", "inputs_sha256", "outputs"} - set(manifest):
            raise StudyError(f'{path} is damaged: it has no "{key}".')
        return cls(folder, manifest, manifest["outputs"])

    @classmethod
    def claim(cls, folder: Path, description: dict[str, Any], chunk_size: int) -> "Store":
        """The sweep that is already there, which keeps its own chunk size, or else a new one."""
        if folder.exists() and not folder.is_dir():
            raise StudyError(f"{folder} is a file, but a sweep needs a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        if not any(not path.name.startswith(".") for path in folder.iterdir()):
            manifest = {"format": _FORMAT, "version": _VERSION, "chunk_size": chunk_size}
            write_atomically(
                folder / _MANIFEST, json.dumps(manifest | description, indent=1).encode()
            )
        stored, outputs = cls.open(folder).manifest, description["outputs"]
        kept = [o for o in outputs if o in stored["outputs"] or _stand_in(o, outputs) is None]
        if stored["inputs_sha256"] != description["inputs_sha256"]:
            raise StudyError(f"{folder} holds a sweep of different inputs. {_ANOTHER}")
        if stored["outputs"] != kept:
            raise StudyError(f"{folder} holds a sweep of a different function. {_ANOTHER}")
        return cls(folder, stored, outputs)

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def _held(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """Those of a chunk's arrays that the folder has, by their keys."""
        pairs = zip(self.outputs, chunk.values, strict=True)
        return {f"values/{o['name']}": x for o, x in pairs if o in self.manifest["outputs"]}

    def _values(self, arrays: Any, output: dict[str, Any]) -> np.ndarray:
        if output in self.manifest["outputs"]:
            return arrays[f"values/{output['name']}"]
        shape = len(arrays["failures"]), *output["shape"]
        return np.full(shape, _stand_in(output, self.outputs), output["dtype"])

    def write(self, index: int, chunk: Chunk) -> None:
        data, arrays = io.BytesIO(), self._held(chunk)
        np.savez(data, failures=chunk.failures, **arrays)  # pyright: ignore[reportArgumentType]
        write_atomically(self._path(index), data.getvalue())

    def read(self, index: int) -> Chunk | None:
        """None if the chunk is not finished, or is damaged."""
        try:
            with self._path(index).open("rb") as stream, np.load(stream) as arrays:
                chunk = Chunk([self._values(arrays, o) for o in self.outputs], arrays["failures"])
        except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        size, count = self.manifest["chunk_size"], self.manifest["scenarios"]
        return chunk if len(chunk.failures) == min(size, count - index * size) else None

    def confirm(self, stored: Chunk, again: Chunk) -> None:
        """Equal inputs say nothing of the function or its network, so a sample is run again."""
        same = np.array_equal(stored.failures != "", again.failures != "")
        for old, new in zip(self._held(stored).values(), self._held(again).values(), strict=True):
            scale = np.abs(1.0 * old[np.isfinite(old)]).max(initial=0.0)
            same &= np.allclose(old, new, rtol=1e-6, atol=1e-7 * scale, equal_nan=True)
        if not same:
            raise StudyError(
                f"{self.folder} holds a sweep of a different function or network: a scenario "
                f"that was run again came out differently. {_ANOTHER}"
            )
