"""The numbers that EPANET's toolkit says that it read, beside ours. All are in the file's units."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from ctypes import c_double, c_int, c_long
from functools import partial

import numpy as np

from hydrojax.errors import listing
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.network.topology import NO_PATTERN, Headloss, PumpKind
from hydrojax.network.units import FLOW_UNITS, HORSEPOWER
from hydrojax.studies.judge.audit.instant import setting_units
from hydrojax.studies.judge.suspects.suspect import Suspect
from hydrojax.studies.judge.toolkit import Amendment, LinkValue, NodeValue, Option, Project, Time

_Demands = list[tuple[float, str]]


def same(ours: object, theirs: object) -> np.ndarray:
    return np.isclose(np.asarray(ours), np.asarray(theirs), rtol=1e-6, atol=1e-9)


def conventions(net: Network, project: Project) -> Iterator[Suspect]:
    """What gives the other numbers their meaning."""
    topology, formulas = net.topology, ("H-W", "D-W", "C-M")
    flow = FLOW_UNITS[project.get("flowunits", to=c_int)]
    formula = formulas[int(project.get("option", Option.HEADLOSS))]
    for name, ours, theirs in (
        ("flow unit", topology.units.flow_name, flow),
        ("head loss formula", formulas[topology.options.headloss], formula),
    ):
        if ours != theirs:
            yield Suspect(f"EPANET read the {name} as {theirs}, and hydrojax as {ours}.")


def options(net: Network, project: Project) -> Iterator[Suspect]:
    times, laws = net.topology.times, net.topology.options
    for name, code, ours in (
        ("demand multiplier", Option.DEMAND_MULTIPLIER, float(net.params.demand_multiplier)),
        ("emitter exponent", Option.EMITTER_EXPONENT, laws.emitter_exponent),
        ("emitters' backflow", Option.EMITTER_BACKFLOW, float(laws.emitter_backflow)),
        ("pattern step", Time.PATTERN_STEP, times.pattern_step),
        ("pattern start", Time.PATTERN_START, times.pattern_start),
        ("starting clock time", Time.CLOCK_START, times.clock_start),
    ):
        if isinstance(code, Time):
            theirs, unit = project.get("timeparam", code, to=c_long), " s"
            mend = partial(Project.set_time, which=code, seconds=ours)
        else:
            theirs, unit = project.get("option", code), ""
            mend = partial(Project.set_option, which=code, value=ours)
        if not same(ours, theirs):
            text = f"EPANET read the {name} as {theirs:g}{unit}, and hydrojax as {ours:g}{unit}."
            yield Suspect(text, (Amendment(values=mend),))


def values(net: Network, project: Project) -> Iterator[Suspect]:
    for name, noun, code, ids, ours in _quantities(net):
        kind = "node" if isinstance(code, NodeValue) else "link"
        theirs = np.array([project.get(f"{kind}value", project.index(kind, i), code) for i in ids])
        if wrong := np.flatnonzero(~same(ours, theirs)).tolist():
            text = (
                f"EPANET read another {name} for {listing(noun, [ids[i] for i in wrong])}: "
                f"{theirs[wrong[0]]:g}, where hydrojax read {ours[wrong[0]]:g}."
            )
            right = {ids[i]: float(ours[i]) for i in wrong}
            yield Suspect(text, (Amendment(values=partial(_set_values, kind, code, right)),))


def _quantities(net: Network) -> Iterator[tuple[str, str, int, Sequence[str], np.ndarray]]:
    topology, units = net.topology, net.topology.units
    grain = units.length / 1000 if topology.options.headloss == Headloss.DARCY_WEISBACH else 1.0
    emitter = units.flow / units.emitter_pressure**topology.options.emitter_exponent
    for noun, parameter, code, unit in (
        ("junction", "elevation", NodeValue.ELEVATION, units.length),
        ("emitter", "emitter_coefficient", NodeValue.EMITTER, emitter),
        ("tank", "tank_elevation", NodeValue.ELEVATION, units.length),
        ("tank", "tank_min_level", NodeValue.MIN_LEVEL, units.length),
        ("tank", "tank_max_level", NodeValue.MAX_LEVEL, units.length),
        ("tank", "tank_initial_level", NodeValue.INITIAL_LEVEL, units.length),
        ("pipe", "length", LinkValue.LENGTH, units.length),
        ("pipe", "diameter", LinkValue.DIAMETER, units.diameter),
        ("pipe", "roughness", LinkValue.ROUGHNESS, grain),
        ("pipe", "minor_loss", LinkValue.MINOR_LOSS, 1.0),
        ("valve", "valve_diameter", LinkValue.DIAMETER, units.diameter),
        ("valve", "valve_minor_loss", LinkValue.MINOR_LOSS, 1.0),
    ):
        name = parameter.removeprefix(f"{noun}_").replace("_", " ")
        ours = np.asarray(getattr(net.params, parameter)) / unit
        yield name, noun, code, getattr(net, f"{noun}_ids"), ours

    status, links = topology.initial_status, np.array(net.link_ids, object)
    plain = status != Status.ACTIVE
    name = "initial status (0 closed, 1 open, 2 active)"
    yield name, "link", LinkValue.INITIAL_STATUS, links[plain].tolist(), status[plain]
    pipes = np.zeros(len(net.pipe_ids))
    setting = np.concatenate([pipes, net.params.pump_speed, net.params.valve_setting])
    in_use = status == Status.ACTIVE
    in_use[topology.pumps] = status[topology.pumps] == Status.OPEN
    ours = (setting / setting_units(net))[in_use]
    yield "speed or setting", "link", LinkValue.INITIAL_SETTING, links[in_use].tolist(), ours


def _set_values(kind: str, code: int, right: dict[str, float], project: Project) -> None:
    for name, value in right.items():
        project.call(f"set{kind}value", project.index(kind, name), code, c_double(value))


def metric_power(net: Network, project: Project) -> Iterator[Suspect]:
    """EPANET turns kilowatts into horsepower as it reads them, and again as it starts."""
    topology = net.topology
    for pump in np.flatnonzero(topology.pump_kind == PumpKind.CONSTANT_POWER):
        name, ours = topology.pump_ids[pump], float(net.params.pump_power[pump]) / 1e3
        theirs = project.get("linkvalue", project.index("link", name), LinkValue.PUMP_POWER)
        if not topology.units.metric or same(ours, theirs):
            continue
        text = f"EPANET read the power of pump {name} as {theirs:g} kW, and hydrojax as {ours:g}."
        if same(ours, theirs * HORSEPOWER / 1e3):
            text = (
                f"EPANET converts kilowatts twice, so pump {name} gets {theirs:.4g} kW where the "
                f"file says {ours:.4g}."
            )
        mend = partial(_set_values, "link", LinkValue.PUMP_POWER, {name: ours})
        yield Suspect(text, (Amendment(values=mend),))


def patterns(net: Network, project: Project) -> Iterator[Suspect]:
    table, lengths = np.asarray(net.params.patterns), net.topology.pattern_length
    for name, row, length in zip(net.pattern_ids, table, lengths, strict=True):
        index, ours = project.index("pattern", name), row[:length].tolist()
        count = project.get("patternlen", index, to=c_int)
        theirs = [project.get("patternvalue", index, period + 1) for period in range(count)]
        if count != length or not same(ours, theirs).all():
            what = f"{count} multipliers, not {length}," if count != length else "other multipliers"
            mend = Amendment(values=partial(_set_pattern, name, ours))
            yield Suspect(f"EPANET read {what} for pattern {name}.", (mend,))


def _set_pattern(name: str, factors: list[float], project: Project) -> None:
    array = (c_double * len(factors))(*factors)
    project.call("setpattern", project.index("pattern", name), array, len(factors))


def demands(net: Network, project: Project) -> Iterator[Suspect]:
    topology, ours = net.topology, defaultdict(list)
    bases = (np.asarray(net.params.base_demand) / topology.units.flow).tolist()
    for name, base, pattern in zip(net.demand_ids, bases, topology.demand_pattern, strict=True):
        if base:
            ours[name].append((base, "" if pattern == NO_PATTERN else net.pattern_ids[pattern]))
    wrong = {
        name: ours[name]
        for name in net.junction_ids
        if not _same_demands(ours[name], _demands_at(project, name))
    }
    if wrong:
        text = f"EPANET read another demand or pattern for {listing('junction', list(wrong))}."
        yield Suspect(text, (Amendment(values=partial(_set_demands, wrong)),))


def _demands_at(project: Project, name: str) -> _Demands:
    node, found = project.index("node", name), []
    for place in range(1, project.get("numdemands", node, to=c_int) + 1):
        if base := project.get("basedemand", node, place):
            own = project.get("demandpattern", node, place, to=c_int)
            pattern = own or int(project.get("option", Option.DEFAULT_PATTERN))
            found.append((base, project.name("pattern", pattern) if pattern else ""))
    return found


def _same_demands(ours: _Demands, theirs: _Demands) -> bool:
    pairs = zip(sorted(ours), sorted(theirs), strict=False)
    return len(ours) == len(theirs) and all(a[1] == b[1] and same(a[0], b[0]) for a, b in pairs)


def _set_demands(right: dict[str, _Demands], project: Project) -> None:
    for name, categories in right.items():
        node = project.index("node", name)
        for place in range(1, project.get("numdemands", node, to=c_int) + 1):
            project.call("setbasedemand", node, place, c_double(0))
        for base, pattern in categories:
            project.call("adddemand", node, c_double(base), project.encoded(pattern), b"")
