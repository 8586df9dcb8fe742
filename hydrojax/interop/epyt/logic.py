"""[CONTROLS] and [RULES], from the toolkit."""

import re
from collections.abc import Iterator

from hydrojax.inp.writer import spell_time
from hydrojax.interop.epyt.origin import Origin
from hydrojax.interop.epyt.toolkit import NO_SETTING, Count, Toolkit
from hydrojax.interop.saved import Saved, line
from hydrojax.network.units import HOUR

# Each is in the order of the toolkit's codes.
_TRIGGERS = ("BELOW", "ABOVE", "TIME", "CLOCKTIME")
_VARIABLES = (
    *("DEMAND", "HEAD", "GRADE", "LEVEL", "PRESSURE", "FLOW", "STATUS", "SETTING", "POWER"),
    *("TIME", "CLOCKTIME", "FILLTIME", "DRAINTIME"),
)
_RELATIONS = ("=", "<>", "<=", ">=", "<", ">", "IS", "NOT", "BELOW", "ABOVE")
_STATUSES = {1: "OPEN", 2: "CLOSED", 3: "ACTIVE"}
_OR, _NODE, _LINK = 3, 6, 7


def restate_controls(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    rows, enabled_so_far = [], 0
    for control, text in zip(toolkit.each(Count.CONTROLS), saved.rows("CONTROLS"), strict=True):
        code, link, setting, node, level = toolkit.get("control", control)
        name, kind, trigger = toolkit.links[link], toolkit.link_kinds[link], _TRIGGERS[code]
        enabled = toolkit.get("controlenabled", control)
        if kind == "GPV":  # the toolkit gives its curve, whether it is opened or closed
            setting = "CLOSED" if re.search(r"(?i) CLOSED +(IF NODE|AT) ", text) else "OPEN"
        elif (
            kind == "PIPE"
            or abs(setting) == NO_SETTING
            or (
                kind == "PUMP"
                and setting in (0, 1)
                and not origin.gives_number(enabled_so_far, name)
            )
        ):
            setting = "OPEN" if setting > 0 else "CLOSED"
        if node:
            when = "IF", "NODE", toolkit.nodes[node], trigger, level
        else:
            when = "AT", trigger, spell_time(round(level))
        rows.append(line("LINK", name, setting, *when, None if enabled else "DISABLED"))
        enabled_so_far += bool(enabled)
    saved.replace("CONTROLS", rows)


def restate_rules(saved: Saved, toolkit: Toolkit, origin: Origin) -> None:
    text = "\n".join(saved.rows("RULES"))
    times = iter(re.findall(r"(?m)^\w+ +SYSTEM +(?:CLOCK)?TIME +\S+ +(\S+)", text))
    rows = []
    for rule in toolkit.each(Count.RULES):
        premises, then, otherwise, priority = toolkit.get("rule", rule)
        rows.append(line("RULE", toolkit.get("ruleID", rule)))
        rows += [_premise(toolkit, rule, i, times) for i in range(1, premises + 1)]
        for word, count in (("THEN", then), ("ELSE", otherwise)):
            rows += [_action(toolkit, rule, i, word) for i in range(1, count + 1)]
        if priority:
            rows.append(line("PRIORITY", priority))
        if not toolkit.get("ruleenabled", rule):
            rows.append(line("DISABLED"))
    saved.replace("RULES", rows)


def _premise(toolkit: Toolkit, rule: int, index: int, saved_times: Iterator[str]) -> str:
    joint, kind, element, code, relation, status, value = toolkit.get("premise", rule, index)
    variable = _VARIABLES[code]
    if kind in (_NODE, _LINK):
        subject = (
            ("NODE", toolkit.nodes[element]) if kind == _NODE else ("LINK", toolkit.links[element])
        )
    else:
        subject = ("SYSTEM",)
    if variable in ("TIME", "CLOCKTIME"):
        # EPANET cuts 9179.9999 s down to 9179, as the saved text shows. Single precision rounds up.
        if clock := re.fullmatch(r"(\d+):(\d+):(\d+)", next(saved_times, "")):
            value = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        value = spell_time(int(value))
    elif status in _STATUSES:
        value = _STATUSES[status]
    elif variable in ("FILLTIME", "DRAINTIME"):
        value /= HOUR
    word = "IF" if index == 1 else "OR" if joint == _OR else "AND"
    return line(word, *subject, variable, _RELATIONS[relation], value)


def _action(toolkit: Toolkit, rule: int, index: int, word: str) -> str:
    link, status, setting = toolkit.get(f"{word.lower()}action", rule, index)
    given = _STATUSES.get(status)
    is_status = given in ("OPEN", "CLOSED") or (given and setting < 0)
    change = ("STATUS", "IS", given) if is_status else ("SETTING", "IS", setting)
    return line(word if index == 1 else "AND", "LINK", toolkit.links[link], *change)
