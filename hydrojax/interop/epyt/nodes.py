"""The nodes, with their demands, emitters and coordinates, from the toolkit."""

from collections import defaultdict
from enum import IntEnum

from hydrojax.interop.epyt.origin import Origin
from hydrojax.interop.epyt.toolkit import Count, Toolkit
from hydrojax.interop.saved import Saved, line

_KINDS = ("JUNCTIONS", "RESERVOIRS", "TANKS")


class _Value(IntEnum):
    ELEVATION = 0
    PATTERN = 2
    EMITTER = 3
    LEVEL = 8
    DIAMETER = 17
    MIN_VOLUME = 18
    CURVE = 19
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    OVERFLOWS = 26


def restate_nodes(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    rows: dict[str, list[str]] = defaultdict(list)
    emitters = {}
    for node in toolkit.each(Count.NODES):
        name, kind = toolkit.nodes[node], _KINDS[toolkit.get("nodetype", node)]
        if kind == "JUNCTIONS":
            rows[kind].append(line(name, toolkit.get("nodevalue", node, _Value.ELEVATION)))
            rows["DEMANDS"] += _demands(toolkit, node)
            emitters[name] = toolkit.get("nodevalue", node, _Value.EMITTER)
        else:
            rows[kind].append(_store(toolkit, node, is_tank=kind == "TANKS"))
        if position := toolkit.position(node):
            rows["COORDINATES"].append(line(name, *position))
    listed = dict.fromkeys([*origin.listed("emitter"), *filter(emitters.get, emitters)])
    rows["EMITTERS"] = [line(name, emitters[name]) for name in listed if name in emitters]
    for section in _KINDS:
        saved.restate(section, rows[section])
    for section in ("DEMANDS", "EMITTERS", "COORDINATES"):
        saved.replace(section, rows[section])


def _demands(toolkit: Toolkit, node: int) -> list[str]:
    return [
        line(
            toolkit.nodes[node],
            toolkit.get("basedemand", node, category),
            toolkit.patterns[toolkit.get("demandpattern", node, category)],
            comment=toolkit.get("demandname", node, category),
        )
        for category in range(1, toolkit.get("numdemands", node) + 1)
    ]


def _store(toolkit: Toolkit, node: int, is_tank: bool) -> str:
    def value(which: _Value) -> float:
        return toolkit.get("nodevalue", node, which)

    name, elevation, level = toolkit.nodes[node], value(_Value.ELEVATION), value(_Value.LEVEL)
    if not is_tank:
        # It has a level if it was written as a tank with no diameter.
        return line(name, elevation + level, toolkit.patterns[int(value(_Value.PATTERN))])
    sizes = map(value, (_Value.MIN_LEVEL, _Value.MAX_LEVEL, _Value.DIAMETER, _Value.MIN_VOLUME))
    curve, overflows = toolkit.curves[int(value(_Value.CURVE))], value(_Value.OVERFLOWS)
    last = (curve or "*", "YES") if overflows else (curve,)
    return line(name, elevation, level, *sizes, *last)
