"""A sweep's folder: `sweep.json`, and a NumPy `.npz` file for each finished chunk.

docs/sweeps.md gives the format.
"""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from hydrojax.errors import StudyError
from hydrojax.files import write_atomically
from hydrojax.studies.sweeping.chunks import Chunk, Inputs

_FORMAT, _VERSION, _MANIFEST = "hydrojax-sweep", 1, "sweep.json"
_ANOTHER = "Give a new folder, or delete this one to start again."


def describe(inputs: Inputs, shapes: PyTree) -> dict[str, Any]:
    """What must be the same for a sweep to go on from a folder."""
    digest, tree = hashlib.sha256(), jax.tree.unflatten(inputs.structure, inputs.leaves)
    for name, leaf in _named(tree):
        digest.update(f"{name} {leaf.dtype.name} {leaf.shape}".encode())
        digest.update(np.ascontiguousarray(leaf).data)
    outputs = [
        {"name": n, "shape": list(x.shape), "dtype": x.dtype.name} for n, x in _named(shapes)
    ]
    return {"scenarios": inputs.scenarios, "inputs_sha256": digest.hexdigest(), "outputs": outputs}


def _named(tree: PyTree) -> list[tuple[str, Any]]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "value", leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


@dataclass(frozen=True)
class Store:
    folder: Path
    manifest: dict[str, Any]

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
        return cls(folder, manifest)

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
        store = cls.open(folder)
        for key, what in (
            ("inputs_sha256", "different inputs"),
            ("outputs", "a different function"),
        ):
            if store.manifest[key] != description[key]:
                raise StudyError(f"{folder} holds a sweep of {what}. {_ANOTHER}")
        return store

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def _keys(self) -> list[str]:
        return [f"values/{output['name']}" for output in self.manifest["outputs"]]

    def write(self, index: int, chunk: Chunk) -> None:
        data, arrays = io.BytesIO(), dict(zip(self._keys(), chunk.values, strict=True))
        np.savez(data, failures=chunk.failures, **arrays)  # pyright: ignore[reportArgumentType]
        write_atomically(self._path(index), data.getvalue())

    def read(self, index: int) -> Chunk | None:
        """None if the chunk is not finished, or is damaged."""
        try:
            with self._path(index).open("rb") as stream, np.load(stream) as arrays:
                chunk = Chunk([arrays[key] for key in self._keys()], arrays["failures"])
        except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        size, count = self.manifest["chunk_size"], self.manifest["scenarios"]
        return chunk if len(chunk.failures) == min(size, count - index * size) else None

    def confirm(self, stored: Chunk, again: Chunk) -> None:
        """Equal inputs say nothing of the function or its network, so a sample is run again."""
        same = np.array_equal(stored.failures != "", again.failures != "")
        for old, new in zip(stored.values, again.values, strict=True):
            scale = np.abs(1.0 * old[np.isfinite(old)]).max(initial=0.0)
            same &= np.allclose(old, new, rtol=1e-6, atol=1e-7 * scale, equal_nan=True)
        if not same:
            raise StudyError(
                f"{self.folder} holds a sweep of a different function or network: a scenario "
                f"that was run again came out differently. {_ANOTHER}"
            )
