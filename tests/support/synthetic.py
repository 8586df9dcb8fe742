"""Calibration problems whose truth is known, with readings from EPANET."""

import numpy as np
import pandas as pd
from networks import DAY

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet


def grouped(net, pipe_groups, demand_groups):
    """Pipes grouped by diameter, and demands by easting, in groups of about equal size."""
    east = net.topology.coordinates[net.topology.demand_junction, 0]
    by_size = pd.qcut(np.asarray(net.params.diameter), pipe_groups, False, duplicates="drop")
    zones = pd.qcut(east, demand_groups, False, duplicates="drop")
    return dict(zip(net.pipe_ids, by_size, strict=True)), dict(
        zip(net.demand_ids, zones, strict=True)
    )


def scaled(net, pipes, zones, factors):
    """The network with a factor on each group: those of the pipes, then those of the demands."""
    first = len(set(pipes.values()))
    return net.replace(
        roughness=net.params.roughness * factors[[pipes[name] for name in net.pipe_ids]],
        base_demand=net.params.base_demand * factors[[first + zones[n] for n in net.demand_ids]],
    )


def measured(truth, nodes, links):
    """EPANET's heads and flows at some sensors, at each report of a day."""
    run = run_epanet(truth, duration=DAY)
    time = pd.Index(run.time, name="time")
    heads, flows = (
        pd.DataFrame(run.head, time, truth.node_ids),
        pd.DataFrame(run.flow, time, truth.link_ids),
    )
    return heads[nodes], flows[links]


def noisy(net, heads, flows, head_noise, flow_noise, rng):
    heads = heads + rng.normal(0, head_noise, heads.shape)
    return hj.read_observations(
        net, heads=heads, flows=flows + rng.normal(0, flow_noise, flows.shape)
    )


def coverage(name, sensors, repeats):
    """Fit many noisy days, each with a truth of its own.

    Returns whether each 95 % interval covered its truth, and each factor's relative error.
    """
    net, rng = hj.example(name), np.random.default_rng(0)
    pipes, zones = grouped(net, 3, 3)
    fit = [hj.Parameter("roughness", groups=pipes), hj.Parameter("base_demand", groups=zones)]
    nodes = [*net.junction_ids[5 :: len(net.junction_ids) // sensors], *net.tank_ids]
    links = [
        net.link_ids[link]
        for link in np.flatnonzero(net.topology.start >= net.topology.junctions.stop)[:3]
    ]
    labels = [(p.name, str(group)) for p in fit for group in sorted(set(p.groups.values()))]
    covered, errors = [], []
    for _ in range(repeats):
        factors = np.exp(rng.normal(0, 0.08, len(labels)))
        clean = measured(scaled(net, pipes, zones, factors), nodes, links)
        seen = noisy(net, *clean, 0.05, 2e-4, rng)
        table = hj.calibrate(net, seen, fit, noise={"flow": 2e-4}, progress=False).parameters.loc[
            labels
        ]
        truth = table["initial"] * factors
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        errors.append(table["value"] / truth - 1)
    return np.array(covered), np.array(errors)
