"""The balance at each junction, and the limits of each tank."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from hydrojax.studies.judge.audit.scene import FT, Scene
from hydrojax.studies.judge.audit.violation import Breach

PerNode = Float[np.ndarray, " node"]
_DRY = 0.1  # m. Only below this pressure can a junction be short of water.


def junction_breaches(scene: Scene, time: float) -> Iterator[tuple[str, Breach]]:
    topology, asked = scene.topology, _asked(scene, time)
    inflow = np.zeros(len(asked))
    np.add.at(inflow, topology.end, scene.at.flow)
    np.add.at(inflow, topology.start, -scene.at.flow)
    least, most = (
        _outflow(scene, asked, scene.pressure + side * scene.head_tolerance) for side in (-1, 1)
    )
    if not topology.options.pressure_driven:
        dry = scene.at.short & (scene.pressure[topology.junctions] < _DRY + scene.head_tolerance)
        least[topology.junctions] -= np.where(dry, np.maximum(asked[topology.junctions], 0), 0)
    miss = np.maximum(least - inflow, inflow - most)[topology.junctions]
    for node in np.flatnonzero(miss > scene.flow_tolerance):
        yield topology.node_ids[node], Breach("mass balance", miss[node], "m3/s")


def tank_breaches(scene: Scene) -> Iterator[tuple[str, Breach]]:
    level, params = scene.level, scene.params
    beyond = np.maximum(params["tank_min_level"] - level, level - params["tank_max_level"])
    spilling = scene.topology.tank_overflows & (level > params["tank_max_level"])
    for tank in np.flatnonzero(beyond > np.where(spilling, scene.head_tolerance, 1e-7)):
        yield scene.topology.tank_ids[tank], Breach("tank beyond its limits", beyond[tank], "m")


def _asked(scene: Scene, time: float) -> PerNode:
    topology, params = scene.topology, scene.params
    period = int((time + topology.times.pattern_start) // topology.times.pattern_step)
    patterns = zip(params["patterns"], topology.pattern_length, strict=True)
    factors = np.array([*(row[period % length] for row, length in patterns), 1.0])
    demand = params["base_demand"] * factors[topology.demand_pattern] * params["demand_multiplier"]
    asked = np.zeros(len(topology.node_ids))
    asked[topology.junctions] = params["extra_demand"]
    np.add.at(asked, topology.demand_junction, demand)
    return asked


def _outflow(scene: Scene, asked: PerNode, pressure: PerNode) -> PerNode:
    """What customers, emitters and leaks take at these pressures."""
    topology, params, options = scene.topology, scene.params, scene.topology.options
    out = asked.copy()
    if options.pressure_driven:
        span = params["required_pressure"] - params["minimum_pressure"]
        share = np.clip((pressure - params["minimum_pressure"]) / span, 0, 1)
        out = np.where(out > 0, out * share**options.pressure_exponent, out)
    behind = pressure[topology.emitter_junction]
    sign = np.sign(behind) if options.emitter_backflow else behind > 0
    emitted = sign * params["emitter_coefficient"] * np.abs(behind) ** options.emitter_exponent
    out[topology.emitter_junction] += emitted
    leaks = zip(topology.leak_pipe, params["leak_area"], params["leak_expansion"], strict=True)
    for pipe, area, growth in leaks:
        ends = [
            n for n in (topology.start[pipe], topology.end[pipe]) if n < topology.junctions.stop
        ]
        for node in ends:
            head = max(pressure[node], 0)
            speed = (2 * 32.2 * FT * head) ** 0.5
            out[node] += 0.6 * (area + growth * head) * speed * params["length"][pipe] / len(ends)
    return out
