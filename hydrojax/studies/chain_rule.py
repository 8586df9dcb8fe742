"""A quasi-steady run's Jacobian, one interval at a time.

All that passes from one stop to the next is the tanks' heads and inflows. So each interval needs a
reverse pass only for its own outputs and for those, and the chain rule joins the intervals. The
cost then grows with the length of the run, and not with its square.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hydrojax.backend.indexing import patch
from hydrojax.network.topology import Topology
from hydrojax.run.plan import Stops
from hydrojax.run.result import State
from hydrojax.run.setting_up import Carry, Run

Vector = Float[Array, " n"]
Matrix = Float[Array, "rows columns"]
# These reach later stops by other ways: through the commands in force, and the energy meters.
_REMEMBERED = {
    *("pump_speed", "valve_setting", "control_setting", "rule_setting"),
    *("energy", "cost", "opening", "setting", "switch_time"),
}


def can_chain(topology: Topology, names: set[str]) -> bool:
    """Whether the tanks alone carry the effect of these parameters on these quantities."""
    patterned_pumps = "patterns" in names and (topology.pump_pattern >= 0).any()
    return not (names & _REMEMBERED or patterned_pumps)


def in_chunks(linear: Callable[[Vector], Vector], size: int, width: int) -> Matrix:
    """`linear` applied to each unit vector, at most `width` at a time."""
    chunks = -(-size // width)
    width = -(-size // chunks)
    apply = jax.vmap(lambda i: linear((jnp.arange(size) == i).astype(float)))
    rows = lax.map(apply, jnp.arange(chunks * width).reshape(chunks, width))
    return rows.reshape(chunks * width, -1)[:size]


def chained_jacobian(
    run_at: Callable[[Vector], Run], outputs: Callable[[State], Vector], at: Vector, width: int
) -> tuple[Float[Array, "stop output"], Float[Array, "stop output parameter"], State]:
    """The outputs at every stop, their derivatives, and the last state."""
    run = run_at(at)
    tanks = run.model.operation.system.topology.tanks
    count = tanks.stop - tanks.start

    def passed_on(carry: Carry) -> Vector:
        return jnp.concatenate([carry.y.point.head[tanks], carry.y.rates.volume])

    def receiving(carry: Carry, passed: Vector) -> Carry:
        y = eqx.tree_at(
            lambda y: y.point.head, carry.y, patch(carry.y.point.head, tanks, passed[:count])
        )
        return carry._replace(
            y=dataclasses.replace(y, rates=y.rates._replace(volume=passed[count:]))
        )

    def interval(both: tuple[Carry, Matrix], stop: Stops) -> tuple[tuple[Carry, Matrix], tuple]:
        carry, so_far = both

        def through(inputs: Vector) -> tuple[Vector, Carry]:
            after, state = run_at(inputs[: len(at)]).to(stop, receiving(carry, inputs[len(at) :]))
            return jnp.concatenate([passed_on(after), outputs(state)]), after

        values, back, after = jax.vjp(through, jnp.append(at, passed_on(carry)), has_aux=True)
        local = in_chunks(lambda row: back(row)[0], len(values), width)
        whole = local[:, : len(at)] + local[:, len(at) :] @ so_far
        return (after, whole[: 2 * count]), (values[2 * count :], whole[2 * count :])

    first = jax.jacrev(lambda x: passed_on(run_at(x).first))(at)
    (carry, _), (values, jacobian) = lax.scan(interval, (run.first, first), run.plan.stops)
    return values, jacobian, run.last(carry)
