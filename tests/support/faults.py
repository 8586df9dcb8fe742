"""A district with loggers, and faults of known kind and size to put into their readings."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from networks import DAY, HOUR

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

LOGGERS = ["00", "02", "11", "20", "22", "30", "31", "32"]


def district():
    """A grid of four streets by three, fed at one corner, with a PRV at another."""
    rng, hours = np.random.default_rng(0), np.arange(96) / 2
    daily = 1 - 0.6 * np.cos(np.pi * (hours - 3) / 12) - 0.25 * np.cos(np.pi * (hours - 2) / 6)
    b = hj.NetworkBuilder(duration=2 * DAY - 1800, pattern_step=1800, report_step=1800)
    b.add_pattern("use", daily * rng.uniform(0.9, 1.1, 96))
    b.add_pattern("inlet", 1 + 0.02 * np.sin(hours / 1.7)).add_reservoir(
        "R", head=70, pattern="inlet"
    )
    names = [f"{row}{column}" for row in range(4) for column in range(3)]
    for name in (*names, "low"):
        b.add_junction(name, elevation=10, demand=0.002, pattern="use")
    b.add_pipe("main", "R", "00", length=300, diameter=0.25, roughness=110)
    for one, other in itertools.combinations(names, 2):
        if int(other) - int(one) in (1, 10):
            b.add_pipe(f"{one}-{other}", one, other, length=400, diameter=0.125, roughness=110)
    return b.add_valve("PRV", "32", "low", kind="PRV", diameter=0.1, setting=20).build()


def logged(truth, heads=LOGGERS, flows=(), levels=(), seed=0, **times):
    """EPANET's values, with 2 cm of noise in a head and 1 % in a flow."""
    run, rng = run_epanet(truth, **times), np.random.default_rng(seed)
    time = pd.Index(run.time, name="time")
    head = pd.DataFrame(run.head + rng.normal(0, 0.02, run.head.shape), time, truth.node_ids)
    flow = pd.DataFrame(run.flow * rng.normal(1, 0.01, run.flow.shape), time, truth.link_ids)
    level = head[list(truth.tank_ids)] - np.asarray(truth.params.tank_elevation)
    chosen = {"heads": (head, heads), "flows": (flow, flows), "levels": (level, levels)}
    tables = {name: table[list(ids)] for name, (table, ids) in chosen.items() if len(ids)}
    return hj.read_observations(truth, **tables)


def spoiled(seen, sensor, kind, size, rng):
    """With one fault, at a random time and of a random sign. Sizes are in SI, or in hours."""
    time, values = seen.time, seen.values.copy()
    own, signed = values[:, sensor], size * rng.choice([-1, 1])
    match kind:
        case "stuck":
            first = rng.integers(np.searchsorted(time, time[-1] - size * HOUR))
            own[(time >= time[first]) & (time <= time[first] + size * HOUR)] = own[first]
        case "spike":
            own[rng.integers(len(time))] += signed
        case "clock":
            own[:] = np.interp(time - signed * HOUR, time, own, np.nan, np.nan)
        case "drift":
            onset = time[rng.integers(len(time) // 2)]
            own += signed * np.maximum(time - onset, 0) / (time[-1] - onset)
        case "jump":
            own[rng.integers(len(time) // 4, 3 * len(time) // 4) :] += signed
        case "offset":
            own += signed
    return dataclasses.replace(seen, values=values)
