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
from hydrojax.backend.unit_vectors import in_chunks
from hydrojax.integrate.marching import Way
from hydrojax.network.topology import Topology
from hydrojax.run.alerts import Alerts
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


def chained_jacobian(
    run_at: Callable[[Vector], tuple[Run, Carry]],
    stops: Stops,
    way: Way,
    outputs: Callable[[State], Vector],
    at: Vector,
    width: int,
) -> tuple[Float[Array, "stop output"], Float[Array, "stop output parameter"], State]:
    """The outputs at every stop, their derivatives, and the last state."""
    run, start = run_at(at)
    topology = run.topology
    tanks, count, alerts = topology.tanks, len(topology.tank_ids), Alerts.none(topology)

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
            moved, _ = run_at(inputs[: len(at)])
            after, moment = moved.to(stop, receiving(carry, inputs[len(at) :]), way)
            state = moved.observe(moment, alerts)
            return jnp.concatenate([passed_on(after), outputs(state)]), after

        values, back, after = jax.vjp(through, jnp.append(at, passed_on(carry)), has_aux=True)
        local = in_chunks(lambda row: back(row)[0], len(values), width)
        whole = local[:, : len(at)] + local[:, len(at) :] @ so_far
        return (after, whole[: 2 * count]), (values[2 * count :], whole[2 * count :])

    first = jax.jacrev(lambda x: passed_on(run_at(x)[1]))(at)
    (carry, _), (values, jacobian) = lax.scan(interval, (start, first), stops)
    return values, jacobian, run.last(carry, alerts, stops.end[-1])
