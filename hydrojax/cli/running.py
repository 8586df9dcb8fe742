"""Running a network for a command: from the cache if it can, without importing the solvers."""

from rich.progress import Progress

from hydrojax.cli import cache
from hydrojax.cli.console import err
from hydrojax.errors import SimulationError
from hydrojax.network.network import Network
from hydrojax.solve.result import QUANTITIES, Result

# Links times hours, beyond which a run takes long enough to deserve a bar.
_LONG_RUN = {"rigid": 10_000, "quasi-steady": 500_000}


def run(
    net: Network, model: str, duration: float | None, report_step: float | None, smoothing: float
) -> Result:
    options = {"model": model, "duration": duration, "report_step": report_step}
    options |= {"smoothing": smoothing, "save": tuple(QUANTITIES)}
    seconds = net.topology.times.duration if duration is None else duration
    has_bar = err.is_terminal and len(net.link_ids) * seconds / 3600 > _LONG_RUN[model]
    bar = Progress(console=err, transient=True, disable=not has_bar)
    # A bar is a call back into this process, which cannot be stored.
    path = None if has_bar else cache.entry(net.topology.digest, options)
    if (program := cache.load(path)) is None:
        from hydrojax.cli.compiling import compiled

        program = compiled(net, options, bar if has_bar else None)
        cache.store(path, program)
    with bar:
        bar.add_task("Simulating", total=1.0)
        result = program(net.params)
        if not result.ok:
            raise SimulationError(result.failure.explain())
    return result
