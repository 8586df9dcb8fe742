"""The links, with their status, leakage and energy data, from the toolkit."""

from collections import defaultdict
from enum import IntEnum

from hydrojax.interop.epyt.origin import Origin
from hydrojax.interop.epyt.toolkit import Option, Toolkit
from hydrojax.interop.saved import Saved, line
from hydrojax.network.logic import Status

_Rows = dict[str, list[str]]


class _Value(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    STATUS = 4
    SETTING = 5
    PATTERN = 15
    POWER = 18
    HEAD_CURVE = 19
    EFFICIENCY_CURVE = 20
    PRICE = 21
    PRICE_PATTERN = 22
    GPV_CURVE = 24
    PCV_CURVE = 25
    LEAK_AREA = 26
    LEAK_EXPANSION = 27


class _Link:
    def __init__(self, toolkit: Toolkit, index: int) -> None:
        self.toolkit, self.index = toolkit, index
        self.name, self.kind = toolkit.links[index], toolkit.link_kinds[index]
        self.ends = [toolkit.nodes[node] for node in toolkit.get("linknodes", index)]
        self.status = Status(int(self.value(_Value.STATUS)))

    def value(self, which: _Value) -> float:
        return self.toolkit.get("linkvalue", self.index, which)

    def curve(self, which: _Value) -> str | None:
        return self.toolkit.curves[int(self.value(which))]

    def pattern(self, which: _Value) -> str | None:
        return self.toolkit.patterns[int(self.value(which))]


def restate_links(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    rows: _Rows = defaultdict(list, ENERGY=_global_energy(toolkit))
    leaks = {}
    for index in toolkit.link_kinds:
        link = _Link(toolkit, index)
        if link.kind == "PUMP":
            _add_pump(rows, link, origin)
        elif link.kind in ("PIPE", "CV"):
            sizes = _Value.LENGTH, _Value.DIAMETER, _Value.ROUGHNESS, _Value.MINOR_LOSS
            state = "CV" if link.kind == "CV" else link.status.name
            rows["PIPES"].append(line(link.name, *link.ends, *map(link.value, sizes), state))
            leaks[link.name] = link.value(_Value.LEAK_AREA), link.value(_Value.LEAK_EXPANSION)
        else:
            _add_valve(rows, link)
    listed = dict.fromkeys([*origin.listed("leak"), *(name for name in leaks if any(leaks[name]))])
    rows["LEAKAGE"] = [line(name, *leaks[name]) for name in listed if name in leaks]
    for section in ("PIPES", "PUMPS", "VALVES"):
        saved.restate(section, rows[section])
    for section in ("STATUS", "LEAKAGE", "ENERGY"):
        saved.replace(section, rows[section])


def _add_pump(rows: _Rows, link: _Link, origin: Origin) -> None:
    closed, speed = link.status == Status.CLOSED, link.value(_Value.SETTING)
    if not speed:
        closed, speed = origin.idle_pump(link.name, closed)
    words: list[str | float] = []
    if curve := link.curve(_Value.HEAD_CURVE):
        words += ["HEAD", curve]
    elif power := link.value(_Value.POWER):
        words += ["POWER", origin.power(link.name, power, link.toolkit.units)]
    if pattern := link.pattern(_Value.PATTERN):
        words += ["PATTERN", pattern]
    rows["PUMPS"].append(line(link.name, *link.ends, *words, "SPEED", speed))
    if closed:
        rows["STATUS"].append(line(link.name, "CLOSED"))
    energy = {
        "PRICE": link.value(_Value.PRICE),
        "PATTERN": link.pattern(_Value.PRICE_PATTERN),
        "EFFIC": link.curve(_Value.EFFICIENCY_CURVE),
    }
    rows["ENERGY"] += [
        line("PUMP", link.name, key, given) for key, given in energy.items() if given
    ]


def _add_valve(rows: _Rows, link: _Link) -> None:
    setting = link.curve(_Value.GPV_CURVE) if link.kind == "GPV" else link.value(_Value.SETTING)
    if setting is None:
        rest = ()  # the reader will say that it lacks its curve
    else:
        rest = setting, link.value(_Value.MINOR_LOSS), link.curve(_Value.PCV_CURVE)
    rows["VALVES"].append(
        line(link.name, *link.ends, link.value(_Value.DIAMETER), link.kind, *rest)
    )
    if link.status != Status.ACTIVE:
        rows["STATUS"].append(line(link.name, link.status.name))


def _global_energy(toolkit: Toolkit) -> list[str]:
    pattern = toolkit.patterns[int(toolkit.option(Option.PRICE_PATTERN))]
    return [
        line("GLOBAL", "EFFIC", toolkit.option(Option.EFFICIENCY)),
        line("GLOBAL", "PRICE", toolkit.option(Option.PRICE)),
        *([line("GLOBAL", "PATTERN", pattern)] if pattern else []),
        line("DEMAND", "CHARGE", toolkit.option(Option.DEMAND_CHARGE)),
    ]
