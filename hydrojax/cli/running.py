"""Running a network for a command: from the cache if it can, without importing the solvers."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from rich.progress import Progress

from hydrojax.cli import cache
from hydrojax.cli.console import err
from hydrojax.errors import SimulationError

if TYPE_CHECKING:
    from hydrojax.network.network import Network
    from hydrojax.run.result import Result

# Links times hours, beyond which a run takes long enough to deserve a bar.
_LONG_RUN = {"rigid": 10_000, "quasi-steady": 500_000}


class Job:
    """A run of a file. Make it before reading the file, so that its program loads meanwhile."""

    def __init__(
        self,
        file: str,
        model: str,
        duration: float | None,
        report_step: float | None,
        smoothing: float,
    ) -> None:
        self._model, self._duration = model, duration
        self._options = {
            "model": model,
            "duration": duration,
            "report_step": report_step,
            "smoothing": smoothing,
        }
        self._entry = cache.Entry(Path(file).name, self._options)

    def run(self, net: "Network") -> "Result":
        seconds = net.topology.times.duration if self._duration is None else self._duration
        has_bar = err.is_terminal and len(net.link_ids) * seconds / 3600 > _LONG_RUN[self._model]
        bar = Progress(console=err, transient=True, disable=not has_bar)
        # A bar is a call back into this process, which cannot be stored.
        kept = not has_bar and self._entry.path is not None
        if not kept or (program := self._entry.program(net.topology.digest)) is None:
            from hydrojax.cli.compiling import compiled

            with cache.compiling_afresh() if kept else nullcontext():
                program = compiled(net, self._options, bar if has_bar else None)
            if kept:
                self._entry.store(net.topology.digest, program)
        with bar:
            bar.add_task("Simulating", total=1.0)
            result = program(net.params)
        if not result.ok:
            raise SimulationError(result.failure.explain())
        return result
