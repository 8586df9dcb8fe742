"""The traced parts of a run: setting a model up for a case, and taking it to the next stop.

The solvers are imported late, because a run from the cache has no need of them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from hydrojax.backend.indexing import select, take
from hydrojax.backend.programs import program
from hydrojax.integrate.marching import Way
from hydrojax.integrate.snapshot import Moment, Snapshot
from hydrojax.network.topology import Topology
from hydrojax.network.validity import find_invalid
from hydrojax.operate.commands import initial_command
from hydrojax.operate.operation import Operation
from hydrojax.operate.orders import Overrule
from hydrojax.physics.patterns import Time
from hydrojax.physics.system import System
from hydrojax.run.alerts import Alerts
from hydrojax.run.case import Case
from hydrojax.run.plan import Stops
from hydrojax.run.reports import observe
from hydrojax.run.result import State, command_of, unknowns
from hydrojax.solve.fault import Fault, Reason


class Carry(NamedTuple):
    """What passes from one stop to the next. `memory` is the model's own."""

    y: Any
    memory: Any
    steps: Int[Array, ""]


class Run(NamedTuple):
    """A model that is set up, and its first `invalid` parameter."""

    model: Any
    t0: Time
    max_steps: Int[Array, ""]
    invalid: Int[Array, "2"]

    @property
    def topology(self) -> Topology:
        return self.model.operation.system.topology

    def to(self, stop: Stops, carry: Carry, way: Way) -> tuple[Carry, Moment]:
        """Go through one interval. A side trip is forgotten, unless it fails."""
        start, end = self.t0 + stop.start, self.t0 + stop.end
        y, memory, steps = self.model.advance(*carry[:2], start, end, way, self.max_steps)
        moment = self.model.moment(y, end)
        if stop.kept is not None:
            y = select((stop.kept > 0) | y.fault.failed, y, carry.y)
        return Carry(y, memory, carry.steps + steps), moment

    def observe(self, moment: Moment, alerts: Alerts) -> State:
        return observe(self.model, moment, alerts, self.invalid)

    def last(self, carry: Carry, alerts: Alerts, end: Time) -> State:
        """The whole state at the stop that has been reached, whose `alerts` are noted already."""
        state = self.observe(self.model.moment(carry.y, self.t0 + end), alerts)
        return dataclasses.replace(state, _alerts=alerts)


def set_up(case: Case) -> tuple[Run, Carry]:
    """The run, and its carry before the first stop."""
    start, steps = case.start, case.steps
    assert steps is not None
    t0 = jnp.zeros(()) if start is None else start.state.time
    operation, y, invalid = _begin(case, t0, stepwise=case.method is None)
    if case.method is None:
        from hydrojax.integrate.quasi_steady.model import QuasiSteady

        model: Any = QuasiSteady(operation, t0, steps.hydraulic_step, steps.rule_step)
    else:
        from hydrojax.integrate.rigid.model import Rigid
        from hydrojax.integrate.rigid.transient import Dynamics

        dynamics = Dynamics(operation, jnp.asarray(steps.smoothing, float), steps.rule_step)
        model = Rigid.of(dynamics, *case.method, jnp.asarray(steps.dt0))
    point, given = (None, False) if start is None else (unknowns(start.state), start.given)
    y, memory = model.start(y, t0, point, given)
    return Run(model, t0, steps.max_steps, invalid), Carry(y, memory, jnp.zeros((), int))


@program
def at_rest(case: Case, time: Time, overrule: Overrule | None, tanks: bool) -> State:
    """The steady state, with the `tanks` at rest too if so asked."""
    from hydrojax.integrate.quasi_steady.model import QuasiSteady
    from hydrojax.integrate.settling import come_to_rest, first_solve, refuse_chatter

    operation, y, invalid = _begin(case, time, False, overrule)
    y = refuse_chatter(operation, time, first_solve(operation, time, y))
    if tanks:
        y = come_to_rest(operation, time, y)
    model = QuasiSteady(operation, time, jnp.ones(()), jnp.ones(()))
    return observe(model, Moment.of(y, time), Alerts.none(case.topology), invalid)


def _begin(
    case: Case, time: Time, stepwise: bool, overrule: Overrule | None = None
) -> tuple[Operation, Snapshot, Int[Array, "2"]]:
    from hydrojax.integrate.settling import unsolved

    topology, params, start = case.topology, case.params, case.start
    system, invalid = System(topology, params, case.calendar), find_invalid(topology, params)
    fault = Fault.none(len(topology.link_ids)).note(invalid[0] >= 0, Reason.INVALID_PARAMETER, time)
    command = initial_command(topology, params)
    tank_head, catch_up = params.tank_elevation + params.tank_initial_level, True
    if start is not None:
        theirs = command_of(start.state), start.state.head[topology.tanks]
        command, tank_head = select(start.given, theirs, (command, tank_head))
        catch_up = ~jnp.logical_and(start.given, case.orders.follows_file)
    operation = Operation(system, command, case.orders, stepwise, overrule)
    y = unsolved(operation, time, tank_head, fault, catch_up)
    if start is not None and start.resumed is not False:
        state = start.state
        meter, unmet = (
            jnp.stack([state.energy, state.cost]),
            None if y.unmet is None else state.unmet,
        )
        theirs = meter, unmet, take(state.switch_time, operation.link)
        meter, unmet, switched = select(start.resumed, theirs, (y.meter, y.unmet, y.switched))
        y = dataclasses.replace(y, meter=meter, unmet=unmet, switched=switched)
    return operation, y, invalid
