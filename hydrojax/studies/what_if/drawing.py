"""The search for the most that one junction can draw: Newton's method on the flow, in a bracket."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hydrojax.backend.indexing import select
from hydrojax.integrate.settling import LEAD_IN, obey_controls, refuse_chatter, settle
from hydrojax.integrate.snapshot import JunctionArray, Snapshot
from hydrojax.operate.operation import Operation
from hydrojax.physics.patterns import Time
from hydrojax.physics.problem import Point, Rows
from hydrojax.physics.system import LinkArray
from hydrojax.solve.fault import Reason

Flow = Float[Array, ""]
Index = Int[Array, ""]
Start = tuple[Flow, LinkArray]
# In m3/s. Less is what seeps through shut links, and more is no limit at all.
_LEAST, _MOST = 1e-6, 1e4
_FIRST = 0.06  # m3/s: a usual hydrant's
# Newton's step is trusted without another solve only within so many metres of the limit. Further
# off, a short step means a cliff, such as an FCV at its setting, whose edge could be anywhere.
_NEAR = 0.5
_NEWTON_TRIALS, _MOST_TRIALS, _GROWTH = 6, 100, 8.0


class Answer(NamedTuple):
    """A `flow` and the junction that limits it, or -1. If a `reason` is given, no steady state was
    found just above that flow."""

    flow: Flow
    limit: Index
    reason: Index


class _Search(NamedTuple):
    """`low` leaves enough pressure, and `high` does not. The next trial is of `flow`, and starts
    from the `guess`."""

    low: Flow
    high: Answer
    flow: Flow
    guess: Point
    answer: Answer
    trials: Index
    done: Bool[Array, ""]


class Hydrants(eqx.Module):
    """A network at one time, with its `intact` solution and the `least` head that each junction
    must keep. Only those that are `watched` count, beside the one that draws."""

    operation: Operation
    time: Time
    intact: Snapshot
    least: JunctionArray
    watched: Bool[Array, " junction"]
    tolerance: Float[Array, ""]

    def in_turn(self, junctions: Int[Array, " member"]) -> Answer:
        """The answer for each. A junction of -1 costs nothing."""
        start = jnp.asarray(_FIRST), self.intact.point.flow
        return lax.scan(lambda *both: self._available(*both), start, junctions)[1]

    def _available(self, start: Start, junction: Index) -> tuple[Start, Answer]:
        """A neighbour's answer and flows are a good start, and this junction's are the next one's.

        Its modes are not taken over, since some depend on where a solve begins.
        """
        zero, none, intact = jnp.zeros(()), jnp.zeros((), jnp.int32), self.intact.point
        nothing = Answer(zero, junction.astype(jnp.int32), none)
        idle = (junction < 0) | (self._margin(intact)[junction] < 0)
        unlimited = Answer(zero + jnp.inf, none - 1, none)
        guess = dataclasses.replace(intact, flow=start[1])
        search = _Search(zero, unlimited, start[0], guess, nothing, none, idle)
        search = lax.while_loop(lambda s: ~s.done, lambda s: self._step(junction, s), search)
        answer, last = search.answer, search.guess
        typical = (answer.flow > _FIRST / 1e3) & (answer.flow < _FIRST * 1e3)
        flows = jnp.where(jnp.any(last.shut & ~intact.shut), intact.flow, last.flow)
        return select(typical, (answer.flow, flows), start), answer

    def _margin(self, point: Point) -> JunctionArray:
        return point.head[: len(self.least)] - self.least

    def _solve(self, junction: Index, flow: Flow, guess: Point) -> tuple[Rows, Snapshot]:
        """As `steady_state` would with that much more demand, but from a guess."""
        operation, time, head = self.operation, self.time, self.intact.point.head
        extra = operation.system.params.extra_demand
        extra += jnp.where(jnp.arange(len(extra)) == junction, flow, 0.0)
        operation = eqx.tree_at(lambda o: o.system.params.extra_demand, operation, extra)
        command = obey_controls(operation, self.intact.command, time - LEAD_IN, time, head)
        before, tanks = (
            dataclasses.replace(self.intact, point=guess),
            operation.system.topology.tanks,
        )
        # A pressure control may have shut a link in the guess that starts open here.
        reopened = jnp.full(len(guess.flow), operation.wiring.on_pressure.any())
        y = settle(operation, time, command, head[tanks], before, reopened)[0]
        return y.point.unknowns, refuse_chatter(operation, time, y)

    def _step(self, junction: Index, search: _Search) -> _Search:
        flow = search.flow
        _, slopes, y = jax.jvp(
            lambda flow: self._solve(junction, flow, search.guess),
            (flow,),
            (jnp.ones(()),),
            has_aux=True,
        )
        watched = self.watched | (jnp.arange(len(self.least)) == junction)
        margin = jnp.where(watched, self._margin(y.point), jnp.inf)
        lowest = jnp.argmin(margin).astype(jnp.int32)
        enough, sound = margin[lowest] >= 0, ~y.fault.failed
        # A flow that cannot be brought there at all is simply too much.
        reason = jnp.where((y.fault.reason == Reason.CUT_OFF) & ~enough, 0, y.fault.reason)
        low = jnp.where(sound & enough, flow, search.low)
        high = select(sound & enough, search.high, Answer(flow, lowest, reason))

        aim, limit = self._aim(flow, margin, -slopes.node[: len(margin)])
        found = sound & (jnp.abs(aim - flow) <= self.tolerance * flow)
        found &= (jnp.abs(margin[limit]) <= _NEAR) & (aim >= low) & (aim <= high.flow)
        closed = high.flow - low <= jnp.maximum(self.tolerance * low, _LEAST)
        answer = select(low < _MOST, high._replace(flow=low), high)
        answer = select(found, Answer(aim * (aim >= _LEAST), limit, jnp.zeros_like(reason)), answer)
        spent = ~(found | closed) & (search.trials >= _MOST_TRIALS)
        answer = answer._replace(reason=jnp.where(spent, Reason.TOO_MANY_STEPS, answer.reason))

        # If Newton's method has not soon arrived, it is at a jump: it gets every other turn.
        trusted = sound & ((search.trials < _NEWTON_TRIALS) | (search.trials % 2 == 1))
        trusted &= (aim > low) & (aim < high.flow)
        halved = jnp.where(low > 0, jnp.sqrt(low * high.flow), flow / _GROWTH)
        following = jnp.minimum(jnp.where(trusted, aim, halved), _GROWTH * flow)
        moved = y.point.flow + (following - flow) * slopes.link
        guess = dataclasses.replace(y.point, flow=jnp.where(trusted, moved, y.point.flow))
        guess = select(sound, guess, self.intact.point)
        done = found | closed | spent | (low >= _MOST)
        return _Search(low, high, following, guess, answer, search.trials + 1, done)

    def _aim(self, flow: Flow, margin: JunctionArray, fall: JunctionArray) -> tuple[Flow, Index]:
        """The flow at which a junction would first reach its limit, and that junction.

        Head falls as a power of the flow: the first while that is small beside the others' demands,
        and about the second later. The fall so far, and its slope, tell which.
        """
        room = jnp.where(fall > 0, margin / fall, jnp.where(margin < 0, -jnp.inf, jnp.inf))
        limit = jnp.argmin(room).astype(jnp.int32)
        fallen = self._margin(self.intact.point)[limit] - margin[limit]
        power = jnp.where(fallen > 0, jnp.clip(flow * fall[limit] / fallen, 1.0, 2.0), 1.0)
        return flow * jnp.maximum(1 + power * room[limit] / flow, 0.0) ** (1 / power), limit
