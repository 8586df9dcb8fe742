"""Seeded days on a network whose model is wrong, simulated by EPANET. Its file must be metric."""

from collections.abc import Sequence
from ctypes import byref, c_double, c_int
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hydrojax as hj
from hydrojax.network.graph import anchored
from hydrojax.studies.judge.epanet import NODE_VALUES, EpanetRun, run_epanet
from hydrojax.studies.judge.toolkit import (
    LinkValue,
    NodeValue,
    Option,
    Project,
    Time,
    loaded,
)

DAY, STEP = 86400.0, 300.0
TIMES = np.arange(0.0, DAY, STEP)
ROUGHNESS_ERROR, DEMAND_ERROR, NOISE = 0.05, 0.10, 0.03
FLOWS = 1e-3, 10e-3  # m3/s
NOTICEABLE = 0.3  # metres by which a shut pipe must move some logger
KINDS = "reference", "none", "one", "three", "shut"
_ACCURACY = 1e-3
_PIPE_DATA = LinkValue.LENGTH, LinkValue.DIAMETER, LinkValue.ROUGHNESS, LinkValue.MINOR_LOSS


class Day(NamedTuple):
    """Noisy `heads` by time and node, the `pipes` at fault, and the `flows` of any leaks."""

    heads: np.ndarray
    pipes: np.ndarray
    flows: np.ndarray


class Days:
    """A seed fixes the roughness. Each of its days has errors in demand, and noise, of its own."""

    def __init__(self, net: hj.Network, nodes: Sequence[str], folder: Path | None) -> None:
        self.net, self.nodes, self._folder = net, tuple(nodes), folder

    def __call__(self, seed: int, kind: str) -> Day:
        path = self._folder and self._folder / f"{kind}-{seed}-{len(self.nodes)}.npz"
        if path and path.exists():
            return Day(**np.load(path))
        day = self._simulated(seed, kind)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, **day._asdict())
        return day

    def _simulated(self, seed: int, kind: str) -> Day:
        net, random = self.net, np.random.default_rng([seed, KINDS.index(kind) + 1])
        roughness = np.random.default_rng([seed, 0]).normal(1, ROUGHNESS_ERROR, len(net.pipe_ids))
        demand = random.normal(1, DEMAND_ERROR, len(net.junction_ids))
        count = {"one": 1, "three": 3}.get(kind, 0)
        pipes, flows = random.choice(len(net.pipe_ids), count, False), random.uniform(*FLOWS, count)

        with loaded(net.source) as project:
            _make_wrong(project, net, roughness, demand)
            for pipe, flow in zip(pipes, flows, strict=True):
                self._add_leak(project, pipe, flow, random.uniform(0.02, 0.98))
            project.call("setstatusreport", 0)
            project.call("openH")
            project.set_option(Option.ACCURACY, _ACCURACY)
            nodes = project.order("node", self.nodes)
            if kind == "shut":
                pipes = np.array([self._shut(project, nodes, random)])
            project.set_time(Time.DURATION, TIMES[-1])
            project.set_time(Time.REPORT_STEP, STEP)
            heads = np.array(
                [self._heads(project)[nodes] for t, _ in project.steps() if not t % STEP]
            )
        return Day((heads + random.normal(0, NOISE, heads.shape)).astype(np.float32), pipes, flows)

    def _add_leak(self, project: Project, pipe: int, flow: float, along: float) -> None:
        """An orifice at a new junction in the pipe, with this flow at the model's mean pressure."""
        net, topology, name = self.net, self.net.topology, f"leak{pipe}"
        ends, units = [topology.start[pipe], topology.end[pipe]], topology.units
        ground, (start, end) = self._ground[ends].min(), (net.node_ids[node] for node in ends)
        emitter = flow / units.flow / np.sqrt(self._model.head[:, ends].mean() - ground)
        project.call("addnode", name.encode(), 0, byref(c_int()))
        node, link = project.index("node", name), project.index("link", net.pipe_ids[pipe])
        project.call("setnodevalue", node, NodeValue.ELEVATION, c_double(ground))
        project.call("setnodevalue", node, NodeValue.EMITTER, c_double(emitter))
        project.call("setlinknodes", link, project.index("node", start), node)
        project.call(
            "addlink", name.encode(), 1, name.encode(), end.encode(), byref(rest := c_int())
        )
        length, *others = (project.get("linkvalue", link, code) for code in _PIPE_DATA)
        for part, share in ((link, along), (rest.value, 1 - along)):
            project.call("setpipedata", part, *map(c_double, (share * length, *others)))

    def _shut(self, project: Project, nodes: np.ndarray, random: np.random.Generator) -> int:
        """Pipes are drawn until one cuts nothing off, and moves a logger when demand is highest."""
        net, links = self.net, np.arange(len(self.net.link_ids))

        def heads_with(pipe: int, status: float) -> np.ndarray:
            link = project.index("link", net.pipe_ids[pipe])
            project.call("setlinkvalue", link, LinkValue.INITIAL_STATUS, c_double(status))
            next(project.steps())
            return self._heads(project)[nodes]

        project.set_time(Time.PATTERN_START, self._busiest)
        for pipe in random.permutation(len(net.pipe_ids)):
            if anchored(net.topology, links != pipe).all():
                if np.abs(heads_with(pipe, 1) - heads_with(pipe, 0)).max() >= NOTICEABLE:
                    project.set_time(Time.PATTERN_START, net.topology.times.pattern_start)
                    return pipe
                heads_with(pipe, 1)
        raise ValueError("No shut pipe moves a logger.")

    def _heads(self, project: Project) -> np.ndarray:
        return project.values("node", NODE_VALUES["head"], project.get("count", 0, to=c_int))

    @cached_property
    def _model(self) -> EpanetRun:
        return run_epanet(self.net, duration=DAY, report_step=STEP, accuracy=_ACCURACY)

    @cached_property
    def _busiest(self) -> float:
        demand = self._model.demand[:, self.net.topology.junctions].sum(axis=1)
        return self._model.time[demand.argmax()]

    @cached_property
    def _ground(self) -> np.ndarray:
        params = self.net.params
        return np.concatenate([params.elevation, params.reservoir_head, params.tank_elevation])


def _make_wrong(
    project: Project, net: hj.Network, roughness: np.ndarray, demand: np.ndarray
) -> None:
    """Multiply each pipe's roughness, and all of each junction's demands."""
    links = project.order("link", net.pipe_ids)
    own = project.values("link", LinkValue.ROUGHNESS, len(net.link_ids))[links]
    project.set_roughness(links, own * roughness)
    for node, factor in zip(project.order("node", net.junction_ids).tolist(), demand, strict=True):
        for n in range(project.get("numdemands", node + 1, to=c_int)):
            base = project.get("basedemand", node + 1, n + 1)
            project.call("setbasedemand", node + 1, n + 1, c_double(base * factor))
