"""The folder of CSV tables that `simulate --out` writes as the run goes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.outputs import Outputs
from hydrojax.tables.writing import growing_csv

_DIMENSIONLESS = {"status": "0 closed/1 open/2 active", "efficiency": "-", "cost": "currency"}


class RunTables:
    """A file for each quantity, whose header gives each id and its unit. The files are claimed at
    once. If the run turns out not to be `complete` they get other names."""

    def __init__(self, net: hj.Network, folder: Path, system: str, outputs: Outputs) -> None:
        from hydrojax.run.result import DERIVED, SAVED_BY_DEFAULT

        self._folder, self._system, self._outputs, self.complete = folder, system, outputs, True
        self._headers = _headers(net, (*SAVED_BY_DEFAULT, *DERIVED), system)

        @cache
        def are_ours() -> bool:
            first = _headers(net, SAVED_BY_DEFAULT, "si")
            headers = {self._path(name): header for name, header in first.items()}
            return unrecorded.are_of_one_run(headers, self._path("head"), self._path("pressure"))

        names: dict[str, unrecorded.Recogniser | None] = {}
        for name in self._headers:
            names[self._path(name).name] = None if name in DERIVED else lambda _: are_ours()
            names[self._path(name, complete=False).name] = None
        outputs.claim_folder("--out", folder, names)

    def _path(self, name: str, complete: bool = True) -> Path:
        return self._folder / f"{name}{'' if complete else '.incomplete'}.csv"

    @property
    def paths(self) -> list[Path]:
        return [self._path(name, self.complete) for name in self._headers]

    @contextmanager
    def growing(self) -> Iterator[Callable[[hj.Result], None]]:
        """A function that adds a result's rows. After an error the folder is as it was."""
        from hydrojax.run.result import in_units

        def instead(name: str) -> Path | None:
            return None if self.complete else self._path(name, complete=False)

        def add(result: hj.Result) -> None:
            for name, add_rows in tables.items():
                add_rows(np.column_stack([result.time, in_units(result, name, self._system)[0]]))

        new = [path for path in (self._folder, *self._folder.parents) if not path.exists()]
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            with ExitStack() as stack:
                tables = {
                    name: stack.enter_context(
                        growing_csv(self._path(name), header, partial(instead, name))
                    )
                    for name, header in self._headers.items()
                }
                yield add
                with self._outputs.writing(*self.paths):
                    stack.close()
        except BaseException:
            with suppress(OSError):
                for path in new:
                    path.rmdir()
            raise


def _headers(net: hj.Network, names: tuple[str, ...], system: str) -> dict[str, list[str]]:
    from hydrojax.run.result import REPORTED

    headers = {}
    for name in names:
        if ids := getattr(net, f"{REPORTED[name][0]}_ids"):
            unit = net.topology.units.of(name, system).name or _DIMENSIONLESS[name]
            headers[name] = ["time (s)", *(f"{element} ({unit})" for element in ids)]
    return headers
