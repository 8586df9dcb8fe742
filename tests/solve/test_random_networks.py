"""Seeded random networks with random devices, judged by the audit and by EPANET."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import HOUR

import hydrojax as hj
from hydrojax.errors import EpanetError
from hydrojax.studies.judge import audit
from hydrojax.studies.judge.audit import AUDITED
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.judge.faults import epanet_fault

DEVICES = ("PRV", "PSV", "FCV", "TCV", "PBV", "GPV", "PCV", "pump", "cv")


@cache
def random_network(seed, junctions=16):
    """A tree of pipes supplies every junction. Devices close loops or lead to another store."""
    rng = np.random.default_rng(seed)
    headloss, roughness = [("H-W", 110), ("D-W", 3e-4), ("C-M", 0.012)][seed % 3]
    required = 25 if seed % 2 else None
    b = hj.NetworkBuilder(headloss=headloss, duration=4 * HOUR, required_pressure=required)
    b.add_pattern("p", rng.uniform(0.3, 1.8, 5)).add_reservoir("R", head=70)
    b.add_reservoir("S", head=35).add_tank("T", elevation=50, level=4, max_level=9, diameter=25)
    nodes = ["R"]

    def pipe(start, end, **more):
        sizes = {"length": rng.uniform(100, 900), "diameter": rng.uniform(0.12, 0.3)}
        b.add_pipe(f"{start}>{end}", start, end, roughness=roughness, **sizes, **more)

    for name in (f"J{n}" for n in range(junctions)):
        emitter = 4e-4 if rng.random() < 0.2 else None
        b.add_junction(
            name, elevation=rng.uniform(0, 30), demand=0.003, pattern="p", emitter=emitter
        )
        pipe(rng.choice(nodes), name, leak_area=1e-8 if rng.random() < 0.2 else None)
        nodes.append(name)
    pipe("T", rng.choice(nodes[1:]))
    for n, kind in enumerate([*rng.choice(DEVICES, 7), *rng.choice(DEVICES[:3], 3)]):
        start, end = rng.choice([*nodes, "S", "S", "S", "T"], 2, replace=False)
        inlet, outlet = f"in{n}", f"out{n}"
        b.add_junction(inlet).add_junction(outlet)
        pipe(start, inlet)
        pipe(outlet, end)
        if kind == "cv":
            pipe(inlet, outlet, status="cv")
        elif kind == "pump":
            b.add_pump(f"D{n}", inlet, outlet, curve=[(0.02, 15)])
        else:
            setting = {"FCV": 0.01, "PBV": 2}.get(kind, 50)
            curve = [(0, 0), (0.01, 2), (0.05, 30)] if kind == "GPV" else None
            law = {"setting": setting, "curve": curve, "minor_loss": 0 if kind == "PBV" else 2}
            b.add_valve(f"D{n}", inlet, outlet, kind=kind, diameter=0.15, **law)
    return b.build()


def shuffled(net, seed):
    rng, params = np.random.default_rng(seed), net.params
    spreads = {"valve_setting": 0.5, "base_demand": 1, "diameter": 0.4, "reservoir_head": 0.2}
    changes = {}
    for name, spread in spreads.items():
        value = np.asarray(getattr(params, name))
        changes[name] = value * rng.uniform(1 - spread, 1 + spread, value.shape)
    return net.replace(**changes)


def judge(net):
    """Whether EPANET gave a sound answer too. If it did, ours must be the same."""
    result = hj.simulate(net, model="quasi-steady", save=AUDITED, throw=False)
    assert result.ok, result.failure.explain()
    for row, time in enumerate(np.asarray(result.time)):
        assert audit.violations(net, audit.ours(result, row), time, 1e-4, 5e-6) == []
    try:
        reference = run_epanet(net, accuracy=1e-6)
    except EpanetError:
        return False
    if not len(reference.time):
        return False
    comparison = compare(result, reference)
    assert comparison.agrees or epanet_fault(net, comparison, accuracy=1e-6), comparison
    return comparison.agrees


@pytest.mark.parametrize(
    "layout", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))]
)
def test_random_networks_pass_the_audit_and_agree_with_epanet(layout):
    agreed = []

    @settings(max_examples=40)
    @given(st.integers(0, 2**32))
    def check(seed):
        agreed.append(judge(shuffled(random_network(layout), seed)))

    check()
    assert np.mean(agreed) >= 0.85


@pytest.mark.slow
def test_the_rigid_model_settles_where_the_quasi_steady_one_does():
    @settings(max_examples=10)
    @given(st.integers(0, 2**32))
    def check(seed):
        net = shuffled(random_network(3), seed).replace(inertance_factor=0.01)
        options = {"report_step": HOUR / 2, "throw": False}
        rigid = hj.simulate(net, smoothing=1.0, **options)
        steady = hj.simulate(net, model="quasi-steady", hydraulic_step=10.0, **options)
        assert rigid.ok, rigid.failure.explain()
        np.testing.assert_allclose(rigid.head[1::2], steady.head[1::2], atol=0.01)

    check()
