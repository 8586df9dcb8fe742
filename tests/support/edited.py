"""A file that names its elements in every section, random edits, and EPANET's reading of them."""

import ctypes

import numpy as np

import hydrojax as hj
from hydrojax.errors import EpanetError
from hydrojax.studies.judge.epanet import as_saved, input_errors
from hydrojax.studies.judge.toolkit import LinkValue, NodeValue, loaded, opened

# The lines marked "goes" belong to junction 1, tank W, pipes 1 and P7, and pump U2.
MAPPED = """\
[TITLE]
Every section
[JUNCTIONS]
;id elevation demand
 A 10 2
 B 18 3 day
 C 12 1
 D 8 1.5
 1 9 1 ;goes

[RESERVOIRS]
 R 20
 S 46
[TANKS]
 T 40 2 0.5 9 20 0
 W 41 2 0.5 9 20 0 ;goes
[PIPES]
 P1 A B 400 200 120 2 Open ;the main
 P2 B C 300 150 110 1 CV
 P3 A C 500 100 100 0 Closed
 P4 C D 200 100 100
 P5 B T 100 150 120
 P6 S C 900 80 120
 P8 A D 700 80 120
 P7 B W 100 100 120 ;goes
 1 B 1 50 100 120 ;goes
[PUMPS]
 U R A HEAD lift
 U2 R A HEAD lift PATTERN slow ;goes
[VALVES]
 V A B 80 TCV 40
[DEMANDS]
 1 0.5 day ;goes
 1 0.2 ;goes
 D 1 day ;homes
 D 0.4 ;works
[EMITTERS]
 1 0.1 ;goes
 D 0.2
[LEAKAGE]
 1 1 0 ;goes
 P1 1.5 0.02
[STATUS]
 U2 0.9 ;goes
 P7 Open ;goes
[PATTERNS]
 day 0.8 1.2 1.5
 slow 0.9 1
 base 1.3 0.6
[CURVES]
 lift 20 30
[CONTROLS]
 LINK U CLOSED IF NODE T ABOVE 8
 LINK P3 OPEN AT TIME 2
[RULES]
RULE night
IF SYSTEM TIME >= 3
THEN PIPE P4 STATUS IS CLOSED
AND PUMP U SETTING IS 1.1
ELSE PIPE P4 STATUS IS OPEN
RULE spare
IF VALVE V FLOW > 1
THEN PUMP U STATUS IS OPEN
DISABLED
[ENERGY]
 Pump U2 Price 0.2 ;goes
[QUALITY]
 A 2
 1 0.4 ;goes
 1 9 0.1
[SOURCES]
 1 CONCEN 1 ;goes
[REACTIONS]
 BULK P1 P7 -0.3
 WALL P1 -1
 WALL 1 -1 ;goes
 TANK W -0.5 ;goes
[MIXING]
 W FIFO ;goes
[REPORT]
 NODES 1 A
 NODES W ;goes
 LINKS P1 U2 1
[TAGS]
 LINK P1 iron
 NODE 1 east ;goes
 LINK 1 lead ;goes
[TIMES]
 Duration 5:00
[OPTIONS]
 Units LPS
 Pattern base
 Demand Multiplier 1.25
 Quality Trace W ;goes
[COORDINATES]
 A 0 0
 B 40 40
 1 50 50 ;goes
[VERTICES]
 P1 0 40
 P1 30 40
 1 45 41 ;goes
[LABELS]
 5 5 "The works" 1
[END]
"""


def random_edits(net, rng, count, prefix="n"):
    """Changes of value, and then so many edits. One that the builder refuses is left out."""
    shut = {net.link_ids[rng.integers(len(net.pipe_ids))]: 0}
    net = net.replace(in_service=shut, extra_demand={rng.choice(net.junction_ids): 1e-3})
    net = net.replace(length=net.params.length * 1.1)
    made = []
    edited = net
    for number in range(count):
        edit = _random_edit(edited, rng, f"{prefix}{number}")
        builder = hj.NetworkBuilder(net)
        try:
            for each in (*made, edit):
                each(builder)
            edited = builder.build()
            made.append(edit)
        except hj.InpError as error:
            assert any(x in str(error) for x in ("be removed", "is left at", "network has no"))
    return edited


def _random_edit(net, rng, name):
    topology, fraction = net.topology, rng.uniform(0.05, 0.95)
    one, two = map(str, rng.choice(net.node_ids, 2, replace=False))
    link, pipe = (str(rng.choice(ids)) for ids in (net.link_ids, net.pipe_ids or ["none"]))
    at = net.node_ids.index(one)
    joined = [
        net.link_ids[i] for i in np.flatnonzero((topology.start == at) | (topology.end == at))
    ]
    roughness = (110, 2e-4, 0.012)[topology.options.headloss]
    size = {"length": 900 * fraction, "diameter": 0.3 * fraction, "roughness": roughness}

    def remove_node(builder):
        for each in joined:
            builder.remove_link(each)
        builder.remove_node(one)

    tank = {"elevation": 30, "level": 2, "max_level": 5, "diameter": 9}
    edits = [
        remove_node,
        remove_node,
        lambda b: b.remove_link(link),
        lambda b: b.remove_link(link).add_pipe(link, one, two, **size),
        lambda b: b.split_pipe(pipe, junction=name, pipe=name, fraction=fraction, demand=1e-3),
        lambda b: b.split_pipe(pipe, junction=name, pipe=name, fraction=fraction),
        lambda b: b.add_pipe(name, one, two, **size, status="cv", leak_area=1e-9),
        lambda b: b.add_junction(name, elevation=7, emitter=1e-4).add_pipe(name, one, name, **size),
        lambda b: b.add_tank(name, **tank).add_pump(name, one, name, curve=[(0.01, 20)]),
        lambda b: b.add_valve(name, one, two, kind="TCV", diameter=0.1, status="closed"),
    ]
    return edits[rng.integers(len(edits))]


def opens_in_epanet(net):
    try:
        with opened(net.source):
            return not input_errors(net)
    except EpanetError:
        return False


def epanet_on_file(net):
    """EPANET must read the written file with no complaint, and find the network's layout in it."""
    topology, params, units = net.topology, net.params, net.topology.units
    with loaded(as_saved(net)) as project:
        assert project.complaints() == []
        counts = [project.get("count", kind, to=ctypes.c_int) for kind in (0, 2)]
        assert counts == [len(net.node_ids), len(net.link_ids)]
        nodes, links = project.order("node", net.node_ids), project.order("link", net.link_ids)
        for link, start, end in zip(links, topology.start, topology.end, strict=True):
            ends = ctypes.c_int(), ctypes.c_int()
            project.call("getlinknodes", int(link) + 1, *map(ctypes.byref, ends))
            assert [x.value - 1 for x in ends] == [nodes[start], nodes[end]]
        for code, wanted in (
            (LinkValue.LENGTH, params.length / units.length),
            (LinkValue.DIAMETER, params.diameter / units.diameter),
        ):
            found = project.values("link", code, len(links))[links]
            np.testing.assert_allclose(found[topology.pipes], wanted, rtol=1e-9)
        found = project.values("node", NodeValue.ELEVATION, len(nodes))[nodes] * units.length
        np.testing.assert_allclose(found[topology.junctions], params.elevation, 1e-9, 1e-9)
        is_open = project.values("link", LinkValue.INITIAL_STATUS, len(links))[links] > 0
        wanted = (topology.initial_status > 0) & (params.in_service > 0)
        np.testing.assert_array_equal(is_open[topology.pipes], wanted[topology.pipes])
        project.call("openH")
