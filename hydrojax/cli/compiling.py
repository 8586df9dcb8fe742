"""Compiling a command's run, with a word meanwhile, and a bar for a long one."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from hydrojax.cli.cache import Program
from hydrojax.cli.console import working
from hydrojax.network.network import Network
from hydrojax.run.result import QUANTITIES
from hydrojax.run.simulate import simulate


class _Bar(diffrax.AbstractProgressMeter):
    bar: Any = eqx.field(static=True)

    def init(self) -> jax.Array:
        return jnp.array(-1.0)

    def step(self, state: jax.Array, progress: Any) -> jax.Array:
        def show(done: jax.Array) -> None:
            self.bar.update(self.bar.task_ids[0], completed=float(done))

        due = progress - state >= 0.01
        jax.lax.cond(due, lambda: jax.debug.callback(show, progress), lambda: None)
        return jnp.where(due, progress, state)

    def close(self, state: jax.Array) -> None:
        pass


def compiled(net: Network, options: dict[str, Any], bar: Any) -> Program:
    """A program from parameters to the result. `bar` is a Rich progress bar, or None."""
    meter, (leaves, structure), templates = bar and _Bar(bar), jax.tree.flatten(net.params), []

    def run(leaves: list[jax.Array]) -> list[jax.Array]:
        changed = Network(net.topology, structure.unflatten(leaves), net.source)
        result = simulate(
            changed, **options, save=tuple(QUANTITIES), progress_meter=meter, throw=False
        )
        templates.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    with working("Compiling for this network"):
        return Program(jax.jit(run).lower(leaves).compile(), templates[0])
