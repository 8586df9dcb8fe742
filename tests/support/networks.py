"""Networks that several tests share."""

import numpy as np
import pytest
from typer.testing import CliRunner

import hydrojax as hj
from hydrojax.cli.app import app
from hydrojax.inp.reader import parse
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet

HOUR, DAY = 3600.0, 86400.0
# Tests of one model stay on one worker, where they share its programs.
MODELS = [
    pytest.param(m, marks=pytest.mark.xdist_group(f"blocks-{m}")) for m in ("quasi-steady", "rigid")
]

SMALL = """\
[TITLE]
A small town
[JUNCTIONS]
;id elevation demand pattern
 J1  10   5.5  day ; the first
 J2  12.5 3
[RESERVOIRS]
 R   20
[TANKS]
 T   40  2  0.5  6  10  0
[PIPES]
 P1  J1  J2  500  200  120  0.5  Open
 P2  J2  T   300  150  110
[PUMPS]
 U   R   J1  HEAD c
[VALVES]
 V   J1  J2  100  TCV  12
[PATTERNS]
 day  0.8  1.2
 day  1.0
[CURVES]
 c  20  30
[CONTROLS]
 LINK U CLOSED IF NODE T ABOVE 5
 LINK V 30 AT TIME 2.5
[TIMES]
 Duration 6:00
[OPTIONS]
 Units LPS
[COORDINATES]
 J1  1.5  2
[END]
"""


def from_text(text, encoding="utf-8"):
    return parse("town.inp", text.encode(encoding))


def assert_agrees(net, result, **options):
    reference = run_epanet(net, **options)
    comparison = compare(result, reference)
    assert comparison.compared_until == result.time[-1]
    assert comparison.agrees, comparison
    return reference


def column(result, quantity, name):
    ids = (
        result.topology.node_ids
        if quantity in ("head", "pressure", "demand")
        else result.topology.link_ids
    )
    return np.asarray(getattr(result, quantity))[..., ids.index(name)]


def town():
    """Every kind of pump, valve, outflow, control and tank, each at work during the run."""
    b = hj.NetworkBuilder(
        headloss="D-W", duration=4 * HOUR, minimum_pressure=2, required_pressure=20
    )

    def pipe(start, end, length=400, diameter=0.2, **more):
        more.setdefault("minor_loss", 0.7)
        b.add_pipe(
            f"{start}-{end}", start, end, length=length, diameter=diameter, roughness=3e-4, **more
        )

    b.add_pattern("use", [1.0, 1.3, 0.7, 1.1]).add_pattern("tide", [1.0, 1.05, 0.97])
    b.add_pattern("speed", [1.0, 0.95, 1.05])
    b.add_reservoir("well", head=10, pattern="tide").add_reservoir("river", head=5)
    b.add_tank("tower", elevation=46, level=3, min_level=0.5, max_level=8, diameter=9)
    bowl = [(0, 0), (2, 100), (4, 300), (9, 1000)]
    b.add_tank("bowl", elevation=44, level=3.1, min_level=0.4, max_level=8, volume_curve=bowl)
    for name in ("works", "a", "b", "c", "prv", "psv", "fcv", "tcv", "pbv", "gpv", "pcv", "spill"):
        b.add_junction(name, elevation=4, demand=0.002, pattern="use")
    b.add_junction("hill", elevation=36, demand=0.006, pattern="use")
    b.add_junction("low", elevation=1, demand=0.004, emitter=0.0005)

    b.add_pump("one", "well", "works", curve=[(0.03, 45)], speed=0.98)
    b.add_pump("three", "well", "works", curve=[(0, 60), (0.02, 48), (0.035, 25)], speed=1.02)
    many = [(0.0, 58), (0.01, 54), (0.03, 38), (0.04, 20)]
    b.add_pump("many", "well", "works", curve=many, pattern="speed")
    b.add_pump("power", "well", "works", power=8000)
    pipe("works", "a", diameter=0.3, status="cv")
    pipe("a", "b", 610, 0.25, leak_area=2e-8, leak_expansion=1e-9)
    pipe("b", "c", 520)
    pipe("a", "c", 830)
    pipe("a", "tower", 210)
    pipe("c", "bowl", 340, 0.15)
    pipe("c", "hill", 450, 0.1)

    b.add_valve("PRV", "b", "prv", kind="PRV", diameter=0.1, setting=25, minor_loss=1)
    pipe("prv", "low", 370, 0.1)
    pipe("b", "psv", 900, 0.08)
    b.add_valve("PSV", "psv", "spill", kind="PSV", diameter=0.1, setting=30, minor_loss=1)
    pipe("spill", "river", 120, 0.15)
    b.add_valve("FCV", "c", "fcv", kind="FCV", diameter=0.1, setting=0.006, minor_loss=1)
    pipe("fcv", "river", 260, 0.1)
    b.add_valve("TCV", "a", "tcv", kind="TCV", diameter=0.05, setting=40)
    b.add_valve("PBV", "tcv", "pbv", kind="PBV", diameter=0.1, setting=3)
    b.add_valve("GPV", "b", "gpv", kind="GPV", diameter=0.1, curve=[(0, 0), (0.004, 2), (0.02, 30)])
    b.add_valve(
        "PCV",
        "gpv",
        "pcv",
        kind="PCV",
        diameter=0.06,
        setting=45,
        minor_loss=2,
        curve=[(30, 15), (60, 50)],
    )
    pipe("pbv", "pcv", 480, 0.06)

    b.add_control("LINK one CLOSED IF NODE tower ABOVE 4.2")
    b.add_control("LINK TCV 90 AT TIME 1:20")
    b.add_rule("RULE night\nIF SYSTEM TIME >= 2:33\nTHEN VALVE PRV SETTING IS 19")
    net = b.build()
    return net.replace(tank_demand=np.array([0.001, 0.0005]), pump_price=0.2)


def regulated():
    """A PRV, a PSV and an FCV, all active at equilibrium, with outflows that depend on pressure."""
    b = hj.NetworkBuilder(required_pressure=15)
    b.add_reservoir("well", head=10).add_reservoir("river", head=0)
    b.add_tank("tank", elevation=40, level=4, max_level=30, diameter=4)
    for name in ("works", "spare", "low", "held", "beyond", "metered"):
        b.add_junction(name)
    b.add_junction("main", demand=0.004).add_junction("ring", demand=0.003)
    b.add_junction("street", demand=0.004, emitter=0.001).add_junction(
        "hill", elevation=42, demand=0.004
    )
    b.add_pump("pump", "well", "works", curve=[(0, 60), (0.03, 48), (0.06, 15)])
    for name, start, end, length, diameter in (
        ("rising", "works", "main", 500, 0.2),
        ("north", "main", "ring", 700, 0.15),
        ("south", "main", "ring", 410, 0.1),
        ("fill", "ring", "tank", 300, 0.15),
        ("climb", "ring", "hill", 260, 0.08),
        ("spur", "ring", "spare", 100, 0.1),
        ("zone", "low", "street", 450, 0.1),
        ("bypass", "ring", "street", 2000, 0.04),
        ("draw", "main", "held", 900, 0.08),
        ("waste", "beyond", "river", 350, 0.1),
        ("export", "metered", "river", 380, 0.1),
    ):
        b.add_pipe(name, start, end, length=length, diameter=diameter, roughness=110, minor_loss=1)
    b.add_valve("PRV", "main", "low", kind="PRV", diameter=0.1, setting=20)
    b.add_valve("PSV", "held", "beyond", kind="PSV", diameter=0.1, setting=35)
    b.add_valve("FCV", "ring", "metered", kind="FCV", diameter=0.1, setting=0.005)
    b.add_valve("TCV", "works", "ring", kind="TCV", diameter=0.05, setting=30)
    return b.build()


def hydrojax(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
