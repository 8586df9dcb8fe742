"""The files that commands write. They are claimed before the work starts, and none that holds the
user's own work is lost."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from hydrojax.cli import ledger
from hydrojax.cli.console import UsageError, err, out
from hydrojax.cli.unrecorded import Recogniser, say_the_same
from hydrojax.errors import listing
from hydrojax.tables.writing import write_csv


class Outputs:
    """With `force`, anything may be replaced but the `inputs`."""

    def __init__(self, inputs: Iterable[str | Path | None], force: bool) -> None:
        self._inputs = [Path(path) for path in inputs if path is not None and Path(path).exists()]
        self._force, self._options = force, {}

    def claim(self, option: str, path: Path | None, looks_ours: Recogniser | None = None) -> None:
        """The file that an option names, if it was given."""
        if path is None:
            return
        if path.is_dir():
            raise UsageError(f"{option} must be a file, but {path} is a folder.")
        if not path.parent.is_dir():
            raise UsageError(f"{option} is in {path.parent}, and there is no such folder.")
        self._claim(option, {path: looks_ours})

    def claim_folder(
        self, option: str, folder: Path, names: Mapping[str, Recogniser | None]
    ) -> None:
        """Some files in a folder, which need not be there yet."""
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise UsageError(f"{option} must be a folder, but {nearest} is a file.")
        self._claim(option, {folder / name: looks_ours for name, looks_ours in names.items()})

    def _claim(self, option: str, files: Mapping[Path, Recogniser | None]) -> None:
        edited, foreign = [], []
        for path, looks_ours in files.items():
            if (other := self._options.setdefault(path.resolve(), option)) != option:
                raise UsageError(f"{other} and {option} are the same file, {path}.")
            if path.name.startswith(ledger.NAME):
                raise UsageError(f"{option} cannot be {path}, where hydrojax lists what it wrote.")
            if path.exists() and any(map(path.samefile, self._inputs)):
                raise UsageError(f"{option} would overwrite an input, {path}.")
            if path.exists() and not path.is_file():
                raise UsageError(f"{option} would replace {path}, which is not a plain file.")
            if self._may_go(path):
                continue
            if ledger.written_as(path):
                edited.append(str(path))
            elif not (looks_ours and looks_ours(path)):
                foreign.append(str(path))
        reasons = [
            f"{listing('file', paths)}, {reason}"
            for paths, reason in (
                (edited, "changed since hydrojax wrote there"),
                (foreign, "which hydrojax has no record of writing"),
            )
            if paths
        ]
        if reasons:
            raise UsageError(
                f"{option} would replace {', and '.join(reasons)}. Write elsewhere, or add --force."
            )

    def _may_go(self, path: Path) -> bool:
        if self._force or not path.is_file() or not path.stat().st_size:
            return True
        return bool(known := ledger.written_as(path)) and ledger.digest(path) in known

    @contextmanager
    def writing(self, *paths: Path) -> Iterator[None]:
        """Around the moment when claimed files are replaced. One that only looked like ours, or
        that the user has saved while the work went on, is kept under another name."""
        kept: dict[Path, Path] = {}
        try:
            for path in (path for path in paths if not self._may_go(path)):
                kept[path] = _spare_name(path)
                shutil.copy2(path, kept[path])
            yield
        finally:
            for path, copy in kept.items():
                if not copy.exists() or say_the_same(copy, path):
                    copy.unlink(missing_ok=True)
                else:
                    note = f"Kept the earlier {path} as {copy.name}, in case it holds your work."
                    err.print(note, style="yellow")
        try:
            for path in paths:
                ledger.record(path)
        except OSError as error:
            note = f"{error.filename}: {error.strerror}, so writing here again may need --force."
            err.print(f"Warning: {note}", style="yellow")

    def write_csv(
        self, path: Path, header: Sequence[str], rows: Iterable[Sequence[str | float]]
    ) -> None:
        with self.writing(path):
            write_csv(path, header, rows)
        out.print(f"Wrote {path}", soft_wrap=True)


def _spare_name(path: Path) -> Path:
    names = (f"{path.stem}.old{n if n > 1 else ''}{path.suffix}" for n in count(1))
    return next(spare for spare in map(path.with_name, names) if not spare.exists())
