"""Tanks at their limits, which pass on what they receive.

An empty tank still takes water in at its own level. Its outlets stand behind a *gate*, which loses
just the head that makes their flow equal to what comes in. A full tank's inlets do likewise:

    net inflow = 0  and  the gate loses head,    or    the gate loses none and the tank moves off.

A `Point`'s `gate` is the head behind it less the tank's: below zero if it is empty, above if full.
This is what shutting and opening those links comes to, as it is done ever more often.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hydrojax.backend.indexing import add_at, patch, take
from hydrojax.physics.constants import HEAD_TOLERANCE
from hydrojax.physics.problem import Devices, Limits, Passage, Point, Problem, shut_resistance
from hydrojax.physics.system import (
    DeviceArray,
    DeviceMask,
    EndArray,
    EndMask,
    LinkArray,
    NodeArray,
    System,
    TankMask,
)
from hydrojax.physics.tanks import TankArray

_BALANCED = 1e-7  # m3/s


def held(point: Point) -> TankMask:
    """The tanks that a gate holds at a limit."""
    assert point.passage is not None
    return jnp.abs(point.passage) == 1


def behind_gate(system: System, point: Point, if_open: bool = False) -> EndMask:
    """The ends that see the gate's head, or that would `if_open`.

    A shut link does not, or a shortage would suck water through it. A tank's only link always
    does, so that its edge is symmetric.
    """
    assert point.passage is not None and point.leaving is not None
    layout, passage = system.layout, system.at_tank_ends(point.passage)
    taking_past = passage == jnp.where(point.leaving > 0, Passage.EMPTY, Passage.FULL)
    taking_past &= if_open or ~take(point.shut, layout.tank_links)
    return jnp.where(layout.passing[layout.tank_of_link], taking_past, jnp.abs(passage) == 1)


def devices_at(system: System, point: Point, if_open: bool = False) -> Devices:
    """With the head that each has at its start and at its end, or would have `if_open`."""
    start, end = system.at_device_ends(point.head)
    if point.gate is not None:
        behind = behind_gate(system, point, if_open)
        lost = system.on_devices(jnp.where(behind, system.at_tank_ends(point.gate), 0.0))
        start, end = start + lost[0], end + lost[1]
    return Devices(system.at_devices(point.flow), system.at_devices(point.mode), start, end)


def at_ends(system: System, point: Point) -> tuple[LinkArray, LinkArray]:
    """The head that each link has at its start and at its end."""
    start, end = system.at_ends(point.head)
    if point.gate is None:
        return start, end
    devices = devices_at(system, point)
    return system.with_devices(start, devices.start), system.with_devices(end, devices.end)


def at_limits(problem: Problem, point: Point, head: NodeArray) -> NodeArray:
    """`head`, with each tank that is held exactly at its limit."""
    tanks, where = problem.system.tanks, problem.topology.tanks
    limit = jnp.where(point.passage == Passage.FULL, tanks.highest, tanks.lowest)
    return patch(head, where, jnp.where(held(point), limit, head[where]))


def gate_balance(problem: Problem, point: Point, inflow: TankArray) -> TankArray:
    """The gates' rows. One seeps as a shut link does, so that it always has a head."""
    assert point.gate is not None
    least, most = _intake(problem)
    lacking = jnp.where(point.passage == Passage.FULL, most, least) - inflow
    seepage = point.gate / shut_resistance(problem.inertia)
    return jnp.where(held(point), lacking + seepage, point.gate)


def ways(problem: Problem, point: Point) -> tuple[DeviceMask, DeviceMask]:
    """Whether each device may carry water forward, and backward.

    While a tank is held, its links must shut before they turn round, since their heads then jump.
    """
    if point.passage is None or point.leaving is None:
        return problem.forward, problem.backward
    system, leaving = problem.system, point.leaving > 0
    barred, fixed = point.passage == Passage.BARRED, held(point) & system.layout.passing
    full, empty = (system.at_tank_ends(barred & limit) for limit in problem.limits)
    fixed = system.at_tank_ends(fixed)
    onward, back = system.barring(full | (fixed & leaving), empty | (fixed & ~leaving))
    return problem.forward & ~onward, problem.backward & ~back


def facing(system: System, point: Point, push: DeviceArray) -> Point:
    """`point`, as its links' next modes should see it: each shut link turned the way of its `push`,
    and no gate adding head."""
    assert point.gate is not None and point.passage is not None and point.leaving is not None
    layout = system.layout
    shut, pushed = take(point.shut, layout.tank_links), take(push, layout.tank_devices)
    leaving = jnp.where(shut, pushed * layout.into_tank, system.into_tanks(point.flow)) < 0
    leaving = jnp.where(system.at_tank_ends(held(point)) & ~shut, point.leaving, leaving)
    gate = jnp.where(point.gate * point.passage > 0, point.gate, 0.0)
    return dataclasses.replace(point, gate=gate, leaving=leaving)


def passages(problem: Problem, point: Point) -> TankArray:
    """The passage that each tank should have. For steady flow, see `unbarred` too."""
    assert point.gate is not None and point.passage is not None
    (full, empty), was, (least, most) = problem.limits, point.passage, _intake(problem)
    inflow, receives = _traffic(problem, point)
    trickle = problem.flow_tolerance / 100
    reaching = jnp.where(full & (inflow > most + trickle), Passage.FULL, Passage.FREE)
    reaching = jnp.where(empty & (inflow < least - trickle), Passage.EMPTY, reaching)
    holding = jnp.where(point.gate * was < -HEAD_TOLERANCE, Passage.FREE, was)
    wanted = jnp.where(was == Passage.FREE, reaching, holding)
    if problem.inertia is not None:
        wanted = jnp.where(was == Passage.BARRED, jnp.where(receives, Passage.FREE, was), wanted)
    return jnp.where((wanted != Passage.FREE) & ~receives, Passage.BARRED, wanted).astype(float)


def unbarred(problem: Problem, point: Point) -> TankMask:
    """The barred tanks that have something to pass on.

    EPANET bars a tank for a whole step, and so does the quasi-steady model, unless that would cut
    off a demand.
    """
    barred = (point.passage == Passage.BARRED) & problem.system.layout.passing
    return barred & _traffic(problem, point)[1]


def with_gates(system: System, point: Point, limits: Limits) -> Point:
    """`point`, with the gates that its flows imply, and no head lost in them as yet."""
    into = system.into_tanks(jnp.where(point.shut, 0.0, point.flow))
    inflow, (through,) = system.tank_inflow(point.flow), _sums_by_tank(system, jnp.abs(into))
    balanced = (jnp.abs(inflow) <= _BALANCED) & (through > _BALANCED)
    passage = jnp.where(balanced, 1.0 * limits.full - limits.empty, Passage.FREE)
    return dataclasses.replace(
        point, gate=jnp.zeros_like(inflow), passage=passage, leaving=1.0 * (into < 0)
    )


def _intake(problem: Problem) -> tuple[Array, Array]:
    """The least and the most that a tank at a limit can take in this step, in m3/s."""
    if (storage := problem.storage) is None:
        return jnp.zeros(()), jnp.zeros(())
    tanks = problem.system.tanks
    low, high = (tanks.volume(limit) - storage.anchor for limit in (tanks.lowest, tanks.highest))
    low, high = jnp.where(low < 0, low, 0.0), jnp.where(high > 0, high, 0.0)
    return storage.rate * low, storage.rate * high


def _traffic(problem: Problem, point: Point) -> tuple[TankArray, TankMask]:
    """Each tank's net inflow, and whether water enters an empty one or leaves a full one."""
    system, (full, empty) = problem.system, problem.limits
    every = system.into_tanks(point.flow)
    into = jnp.where(take(point.shut, system.layout.tank_links), 0.0, every)
    net, entering, leaving = (
        total - system.params.tank_demand
        for total in _sums_by_tank(system, every, jnp.maximum(into, 0.0), jnp.minimum(into, 0.0))
    )
    trickle = problem.flow_tolerance
    return net, (empty & (entering > trickle)) | (full & (leaving < -trickle))


def _sums_by_tank(system: System, *values: EndArray) -> list[TankArray]:
    """In one pass."""
    tanks, count = len(system.tanks.area), len(values)
    places = np.add.outer(tanks * np.arange(count), system.layout.tank_of_link).ravel()
    return jnp.split(add_at(jnp.zeros(count * tanks), places, jnp.concatenate(values)), count)
