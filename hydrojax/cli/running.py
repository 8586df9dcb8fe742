"""Loading and running a network for a command, with a word while it compiles."""

from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from rich.progress import Progress

from hydrojax.cli.console import UsageError, err
from hydrojax.errors import InpError, SimulationError
from hydrojax.inp.examples import example_path
from hydrojax.inp.reader import read_inp
from hydrojax.network.network import Network
from hydrojax.solve.result import SAVED_BY_DEFAULT, Result
from hydrojax.solve.simulate import simulate

# Links times hours, beyond which a run takes long enough to deserve a bar.
_LONG_RUN = {"rigid": 10_000, "quasi-steady": 200_000}


def load(file: str, encoding: str | None) -> Network:
    """A file, or else an example if `file` is a bare name."""
    path = Path(file)
    if not path.is_file() and path.name == file and not path.suffix:
        try:
            return read_inp(example_path(file), encoding=encoding)
        except InpError as error:
            raise InpError(f"{file}: no such file. {error}") from None
    return read_inp(file, encoding=encoding)


class _Bar(diffrax.AbstractProgressMeter):
    bar: Progress = eqx.field(static=True)

    def init(self) -> jax.Array:
        return jnp.array(-1.0)

    def step(self, state: jax.Array, progress: Any) -> jax.Array:
        def show(done: jax.Array) -> None:
            task = self.bar.task_ids[0]
            self.bar.update(task, description="Simulating", total=1.0, completed=float(done))

        due = progress - state >= 0.01
        jax.lax.cond(due, lambda: jax.debug.callback(show, progress), lambda: None)
        return jnp.where(due, progress, state)

    def close(self, state: jax.Array) -> None:
        pass


def run(
    net: Network, model: Any, duration: float | None, report_step: float | None, smoothing: float
) -> Result:
    if report_step == 0:
        raise UsageError("--report-step must be more than zero.")
    seconds = net.topology.times.duration if duration is None else duration
    is_long = len(net.link_ids) * seconds / 3600 > _LONG_RUN[model]
    word = "Compiling for this network"
    if not err.is_terminal:
        err.print(f"{word}...")
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        bar.add_task(word, total=None)
        result = simulate(
            net,
            model=model,
            duration=duration,
            report_step=report_step,
            smoothing=smoothing,
            save=(*SAVED_BY_DEFAULT, "opening", "setting", "switch_time"),
            progress_meter=_Bar(bar) if is_long and err.is_terminal else None,
            throw=False,
        )
        if not result.ok:
            raise SimulationError(result.failure.explain())
    return result
