"""A day as timed controls, in place of whatever else commanded its pumps."""

import warnings

import numpy as np

from hydrojax.inp.edition import Edition
from hydrojax.inp.patch import Patch
from hydrojax.inp.row import Row
from hydrojax.inp.rules import grouped_rules
from hydrojax.inp.uses import uses
from hydrojax.inp.writer import spell_time
from hydrojax.network.network import Network
from hydrojax.studies.design.scheduling.days import Day

_REMARK = "superseded"


def with_day(net: Network, day: Day) -> tuple[Network, tuple[str, ...]]:
    """The new network, and a phrase for each thing superseded. Those stay as comments."""
    pumps = np.unique(day.pump)
    edition = Edition(net, "")
    patch, enabled, names = edition.patch, edition.draft.enabled, {net.pump_ids[p] for p in pumps}
    acts = [use for use in uses(patch) if use.acts and use.name in names]
    superseded = []
    for use in (use for use in acts if use.row in enabled["CONTROLS"]):
        _drop(patch, use.row)
        superseded.append(use.user)
    theirs = {use.row for use in acts if use.rule in enabled["RULES"]}
    for rows in grouped_rules(patch.rows("RULES")):
        if theirs.intersection(rows):
            superseded.append(_trim_rule(patch, rows, theirs))
    for row in (row for row in patch.rows("PUMPS") if row.tokens[0] in names):
        superseded += _drop_pattern(patch, row)
    for time, pump, speed in sorted(zip(*day, strict=True), key=lambda switch: switch[1::-1]):
        action = {0.0: "CLOSED", 1.0: "OPEN"}.get(speed, speed)
        patch.add(
            "CONTROLS", "LINK", net.pump_ids[pump], action, "AT", "TIME", spell_time(int(time))
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ACTIVE does nothing")
        return edition.network(), tuple(superseded)


def _trim_rule(patch: Patch, rows: list[Row], theirs: set[Row]) -> str:
    """Take `theirs` out of a rule. Its actions on other links go on."""
    parts: dict[str, list[Row]] = {"THEN": [], "ELSE": []}
    part = None
    for row in (row for row in rows if not row.word(0).startswith("PRIO")):
        if (part := row.word(0)[:4] if row.word(0)[:4] in parts else part) is not None:
            parts[part].append(row)
    name, actions = f'rule "{rows[0].token(1)}"', parts["THEN"] + parts["ELSE"]
    if theirs.issuperset(actions):
        _drop(patch, *rows)
        return name
    pumps = ", ".join(dict.fromkeys(row.token(2) for row in actions if row in theirs))
    for keyword, own in parts.items():
        left = [row for row in own if row not in theirs]
        if keyword == "THEN" and not left:
            # An ELSE needs a THEN, and EPANET does nothing to make a pump active.
            patch.keep_as_comment(idle := own.pop(0), _REMARK)
            patch.set(idle, 3, "STATUS")
            patch.set(idle, 5, "ACTIVE")
        elif left and left[0] is not own[0]:
            patch.set(left[0], 0, keyword)
        _drop(patch, *(row for row in own if row in theirs))
    return f"what {name} does to {pumps}, but not the rest of it"


def _drop_pattern(patch: Patch, row: Row) -> list[str]:
    dropped = []
    for at in range(3, len(row.tokens) - 1, 2):
        if row.word(at).startswith("PATT"):
            dropped.append(f'the speed pattern "{row.tokens[at + 1]}" of pump {row.tokens[0]}')
            patch.keep_as_comment(row, _REMARK)
            patch.erase(row, at)
            patch.erase(row, at + 1)
    return dropped


def _drop(patch: Patch, *rows: Row) -> None:
    for row in rows:
        patch.keep_as_comment(row, _REMARK)
    patch.drop(*rows)
