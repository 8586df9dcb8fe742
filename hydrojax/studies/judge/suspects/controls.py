"""Controls and rules that EPANET reads, or obeys, otherwise than we do."""

from collections.abc import Iterator
from ctypes import byref, c_double, c_int
from functools import partial
from typing import NamedTuple

import numpy as np

from hydrojax.errors import clock
from hydrojax.network.logic import Action, Trigger
from hydrojax.network.network import Network
from hydrojax.network.topology import NO_PATTERN, ValveKind
from hydrojax.studies.judge.audit.instant import setting_units
from hydrojax.studies.judge.suspects.readings import same
from hydrojax.studies.judge.suspects.suspect import Suspect
from hydrojax.studies.judge.toolkit import Amendment, Project

_TRIGGERS = Trigger.BELOW, Trigger.ABOVE, Trigger.TIME, Trigger.CLOCK  # in EPANET's order
_CONTROLS, _RULES = 5, 6  # what to count
_OPEN, _CLOSED = 1e10, -1e10


class _Control(NamedTuple):
    """By ids, and not by its number, which changes with the lines that EPANET drops."""

    link: str
    trigger: Trigger
    node: str
    enabled: bool
    setting: float
    level: float

    def matches(self, other: "_Control") -> bool:
        return self[:4] == other[:4] and bool(same(self[4:], other[4:]).all())

    def __str__(self) -> str:
        if not self.node:
            return f"control of link {self.link} at {clock(self.level)}"
        condition = f"{self.node} {self.trigger.name.lower()} {self.level:g}"
        return f"control of link {self.link} by {condition}"


def misread(net: Network, project: Project) -> Iterator[Suspect]:
    theirs = [control for control in _theirs(project).values() if control.enabled]
    # Of a control on a GPV, the toolkit gives the valve's curve and not the status that it sets.
    curved = {net.link_ids[link] for link in np.flatnonzero(net.topology.is_valve(ValveKind.GPV))}
    for control in _ours(net):
        hidden = {"setting": control.setting} if control.link in curved else {}
        if twin := next((c for c in theirs if control.matches(c._replace(**hidden))), None):
            theirs.remove(twin)
        else:
            mend = Amendment(values=partial(_add, control))
            yield Suspect(f"EPANET does not read the {control}.", (mend,))
    for control in theirs:
        mend = Amendment(values=partial(_delete, control))
        yield Suspect(f"EPANET reads a {control}, and hydrojax does not.", (mend,))


def misread_rules(net: Network, project: Project) -> Iterator[Suspect]:
    rules = range(1, project.get("count", _RULES, to=c_int) + 1)
    theirs = sum(project.get("ruleenabled", rule, to=c_int) for rule in rules)
    if theirs != (ours := len(net.topology.rules.priority)):
        yield Suspect(f"EPANET has {theirs} of the rules in force, and hydrojax has {ours}.")


def disabled_on_pressure(net: Network, project: Project) -> Iterator[Suspect]:
    """EPANET tries controls on junctions as it iterates, and there it forgets to ask."""
    for control in _theirs(project).values():
        if not control.enabled and control.node in net.junction_ids:
            text = (
                f"EPANET obeys the DISABLED {control}, as it does any on a junction's pressure. "
                "Comment the line out."
            )
            yield Suspect(text, (Amendment(values=partial(_delete, control)),))


def on_reservoirs(net: Network, project: Project) -> Iterator[Suspect]:
    """EPANET compares volumes, and a reservoir has the same at every level."""
    for control in _theirs(project).values():
        if control.enabled and control.node in net.reservoir_ids:
            text = (
                f"In EPANET the {control} always fires, as does any control on a reservoir. Use a "
                "rule."
            )
            yield Suspect(text, (Amendment(each_solve=partial(_enable_if_met, net, control)),))


def _ours(net: Network) -> Iterator[_Control]:
    topology, params, units = net.topology, net.params, net.topology.units
    table = topology.controls
    settings = np.asarray(params.control_setting) / setting_units(net)[table.link]
    thresholds, times = np.asarray(params.control_threshold), np.asarray(params.control_time)
    for place, (link, node) in enumerate(zip(table.link, table.node, strict=True)):
        trigger, action = Trigger(table.trigger[place]), table.action[place]
        status = _OPEN if action == Action.OPEN else _CLOSED
        setting = settings[place] if action == Action.SET else status
        if topology.pumps.start <= link < topology.pumps.stop and action != Action.SET:
            setting = float(action == Action.OPEN)
        watched, level = "", times[place]
        if trigger in (Trigger.BELOW, Trigger.ABOVE):
            unit = units.pressure if node < topology.junctions.stop else units.length
            watched, level = net.node_ids[node], thresholds[place] / unit
        yield _Control(net.link_ids[link], trigger, watched, True, float(setting), float(level))


def _theirs(project: Project) -> dict[int, _Control]:
    found = {}
    for number in range(1, project.get("count", _CONTROLS, to=c_int) + 1):
        kind, link, setting, node, level = c_int(), c_int(), c_double(), c_int(), c_double()
        project.call("getcontrol", number, *map(byref, (kind, link, setting, node, level)))
        found[number] = _Control(
            project.name("link", link.value),
            _TRIGGERS[kind.value],
            project.name("node", node.value) if node.value else "",
            bool(project.get("controlenabled", number, to=c_int)),
            setting.value,
            level.value,
        )
    return found


def _add(control: _Control, project: Project) -> None:
    kind, link = _TRIGGERS.index(control.trigger), project.index("link", control.link)
    node = project.index("node", control.node) if control.node else 0
    setting, level = c_double(control.setting), c_double(control.level)
    project.call("addcontrol", kind, link, setting, node, level, byref(c_int()))


def _delete(control: _Control, project: Project) -> None:
    for number, other in reversed(_theirs(project).items()):
        if other == control:
            project.call("deletecontrol", number)


def _enable_if_met(net: Network, control: _Control, project: Project, time: int) -> None:
    """A reservoir's level is how far its pattern has raised it above the head in the file."""
    topology, reservoir, factor = net.topology, net.reservoir_ids.index(control.node), 1.0
    if (pattern := topology.reservoir_pattern[reservoir]) != NO_PATTERN:
        period = int((time + topology.times.pattern_start) // topology.times.pattern_step)
        factor = np.asarray(net.params.patterns)[pattern, period % topology.pattern_length[pattern]]
    level = np.asarray(net.params.reservoir_head)[reservoir] * (factor - 1) / topology.units.length
    met = level >= control.level if control.trigger == Trigger.ABOVE else level <= control.level
    for number, other in _theirs(project).items():
        if other._replace(enabled=True) == control:
            project.call("setcontrolenabled", number, int(met))
