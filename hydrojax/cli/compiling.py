"""Compiling a command's run, with a word meanwhile, and a bar for a long one."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from hydrojax.cli.console import working
from hydrojax.network.network import Network
from hydrojax.solve.simulate import simulate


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


def compiled(net: Network, options: dict[str, Any], bar: Any) -> Any:
    """A program from parameters to the result. `bar` is a Rich progress bar, or None."""
    meter = bar and _Bar(bar)

    def run(params: Any) -> Any:
        changed = Network(net.topology, params, net.source)
        return simulate(changed, **options, progress_meter=meter, throw=False)

    with working("Compiling for this network"):
        return jax.jit(run).lower(net.params).compile()
