"""[RULES]."""

from collections import defaultdict
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np

from hydrojax.inp.controls import LINK_WORDS, NODE_WORDS, read_time
from hydrojax.inp.draft import Draft
from hydrojax.inp.links import read_action, setting_scale, valve_kind
from hydrojax.inp.row import Fault, Number, Row
from hydrojax.inp.times import read_hours
from hydrojax.network.logic import Action, Relation, Rules, Status, Variable
from hydrojax.network.units import HOUR

ACTIVE_DOES_NOTHING = "as in EPANET, ACTIVE does nothing here. Give a setting instead."
_TOLERANCE = 1e-3  # of EPANET's comparisons, in the file's units
_OBJECTS = (
    dict.fromkeys(NODE_WORDS, "node") | dict.fromkeys(LINK_WORDS, "link") | {"SYSTEM": "system"}
)
_VARIABLES = {
    "system": {"TIME": Variable.TIME, "CLOCK": Variable.CLOCK, "DEMAND": Variable.SYSTEM_DEMAND},
    "node": {
        "DEMAND": Variable.DEMAND,
        "HEAD": Variable.HEAD,
        "GRADE": Variable.HEAD,
        "LEVEL": Variable.PRESSURE,
        "PRESSURE": Variable.PRESSURE,
        "FILLTIME": Variable.FILL_TIME,
        "DRAINTIME": Variable.DRAIN_TIME,
    },
    "link": {"FLOW": Variable.FLOW, "STATUS": Variable.STATUS, "SETTING": Variable.SETTING},
}
_RELATIONS = {
    "<>": Relation.UNEQUAL,
    "<=": Relation.AT_MOST,
    ">=": Relation.AT_LEAST,
    "=": Relation.EQUAL,
    "<": Relation.BELOW,
    ">": Relation.ABOVE,
    "IS": Relation.EQUAL,
    "NOT": Relation.UNEQUAL,
    "BELOW": Relation.BELOW,
    "ABOVE": Relation.ABOVE,
}
_STATUSES = {status.name: status for status in Status}
_TANK_TIMES = (Variable.FILL_TIME, Variable.DRAIN_TIME)
# The parts of a rule that each keyword may follow.
_FOLLOWS = {
    "IF": ("RULE",),
    "OR": ("IF",),
    "AND": ("IF", "THEN", "ELSE"),
    "THEN": ("IF",),
    "ELSE": ("THEN",),
    "PRIO": ("THEN", "ELSE"),
    "DISABLED": ("THEN", "ELSE", "PRIO"),
}
_Columns = dict[str, list[Any]]


def grouped_rules(rows: list[Row]) -> list[list[Row]]:
    """The rows of each rule, less any that come before the first."""
    starts = [at for at, row in enumerate(rows) if row.word(0).startswith("RULE")]
    return [rows[start:stop] for start, stop in pairwise([*starts, len(rows)])]


def read_rules(draft: Draft) -> None:
    groups = grouped_rules(every := draft.document.rows["RULES"])
    for row in every[: len(every) - sum(map(len, groups))]:
        draft.document.faults.append((row.line, "a rule must begin with RULE and its id."))
    columns: _Columns = defaultdict(list)
    for rows in groups:
        draft.document.skip(rows[0], 2)
        disabled = any(row.word(0).startswith("DISABLED") for row in rows)
        if not disabled:
            draft.enabled["RULES"].append(rows[0])
        _read_rule(draft, rows, defaultdict(list) if disabled else columns)
    for name in ("rule_threshold", "rule_setting"):
        draft.numbers[name] = columns[name]
    draft.enabled["actions"] = columns["row"]
    types = {"priority": float, "tolerance": float, "otherwise": bool}
    draft.fields["rules"] = Rules(
        *(np.array(columns[f.name], dtype=types.get(f.name, np.int32)) for f in fields(Rules))
    )


def _read_rule(draft: Draft, rows: list[Row], columns: _Columns) -> None:
    rule, part = len(columns["priority"]), "RULE"
    columns["priority"].append(0.0)
    for row in rows[1:]:
        with draft.document.checking(row):
            keyword = row.choice(0, "the first word", {word: word for word in _FOLLOWS})
            before, part = part, part if keyword in ("AND", "OR", "DISABLED") else keyword
            if before not in _FOLLOWS[keyword]:
                raise Fault(
                    f"{row.tokens[0]} is out of place. "
                    "A rule runs RULE, IF, AND or OR, THEN, AND, ELSE, AND, PRIORITY."
                )
            if keyword == "DISABLED":
                draft.document.skip(row, 1)
            elif part == "IF":
                if keyword != "OR":
                    columns["clause_rule"].append(rule)
                _read_premise(draft, row, columns)
            elif part in ("THEN", "ELSE"):
                _read_action(draft, row, columns, rule, otherwise=part == "ELSE")
            elif part == "PRIO":
                columns["priority"][rule] = row.number(1, "the priority").value
                draft.document.skip(row, 2)
    if part in ("RULE", "IF"):
        name = " ".join(rows[0].tokens[1:2])
        draft.document.faults.append((rows[0].line, f'rule "{name}" has no THEN.'))


def _read_premise(draft: Draft, row: Row, columns: _Columns) -> None:
    kind = row.choice(1, "the premise's object", _OBJECTS)
    element, at = 0, 2
    if kind != "system":
        element, at = (draft.node if kind == "node" else draft.link)(row, 2, "a rule watches"), 3
    variable = row.choice(at, f"the attribute of the {kind}", _VARIABLES[kind])
    relation = row.choice(at + 1, "the premise's relation", _RELATIONS)
    if not row.word(at + 1).isalpha() and row.word(at + 1) not in (*_RELATIONS, "=="):
        read_as = next(word for word in _RELATIONS if row.word(at + 1).startswith(word))
        draft.document.warn(row, f'as in EPANET, "{row.tokens[at + 1]}" is read as "{read_as}".')
    if kind == "link" and row.word(at + 2).startswith((*_STATUSES,)):
        variable = Variable.STATUS  # EPANET goes by the value, as in SETTING IS CLOSED
    if variable in _TANK_TIMES and element < draft.count("junction"):
        raise Fault(f'"{row.tokens[2]}" is not a tank, so it has no {row.tokens[at]}.')

    status, threshold, tolerance, what = 0, Number(0.0), 0.0, "the premise's value"
    if variable == Variable.STATUS and not row.is_number(at + 2):
        status = row.choice(at + 2, what, _STATUSES)
    if reason := _never_holds(draft, row, variable, element, relation):
        draft.document.warn(row, f"as in EPANET, this premise never holds: {reason}.")
        variable, element, relation, status = Variable.TIME, 0, Relation.BELOW, 0
    elif variable in (Variable.TIME, Variable.CLOCK):
        threshold = read_time(draft, row, at + 2, what, daily=False)
    elif variable in _TANK_TIMES:
        # EPANET reads only a number of hours here, but saves it as 2:00:00.
        hours = read_hours(draft, row, at + 2, what)
        threshold, tolerance = Number(hours * HOUR, row, at + 2, HOUR), _TOLERANCE
    elif variable != Variable.STATUS:
        if variable == Variable.SETTING:
            scale = setting_scale(draft.units, valve_kind(draft, element))
        elif row.word(at).startswith("PRESSURE"):
            scale = draft.units.pressure
        elif variable in (Variable.HEAD, Variable.PRESSURE):
            scale = draft.units.length
        else:
            scale = draft.units.flow
        threshold, tolerance = row.number(at + 2, what, scale), _TOLERANCE * scale
        draft.measures.append(threshold)
    draft.document.skip(row, at + 3)
    _append(
        columns,
        premise_clause=len(columns["clause_rule"]) - 1,
        variable=variable,
        element=element,
        relation=relation,
        status=status,
        tolerance=tolerance,
        rule_threshold=threshold,
    )


def _never_holds(
    draft: Draft, row: Row, variable: Variable, element: int, relation: Relation
) -> str | None:
    if variable in _TANK_TIMES and element < len(draft.nodes) - draft.count("tank"):
        return "a reservoir neither fills nor drains"
    if variable == Variable.STATUS and row.is_number(5):
        return "a status is OPEN, CLOSED or ACTIVE, and not a number"
    if variable == Variable.STATUS and relation not in (Relation.EQUAL, Relation.UNEQUAL):
        return "a status can only be compared with IS or NOT"
    return None


def _read_action(draft: Draft, row: Row, columns: _Columns, rule: int, otherwise: bool) -> None:
    link = draft.link(row, 2, "a rule acts on")
    action, setting = read_action(draft, row, 5, link)
    draft.measures.append(setting)
    for index, usual in ((1, LINK_WORDS), (3, ("STATUS", "SETTING")), (4, ("IS", "=", "TO"))):
        draft.document.expect(row, index, *usual)
    draft.document.skip(row, 6)
    if action == Action.NOTHING:
        draft.document.warn(row, ACTIVE_DOES_NOTHING)
    _append(
        columns,
        row=row,
        action_rule=rule,
        otherwise=otherwise,
        link=link,
        action=action,
        rule_setting=setting,
    )


def _append(columns: _Columns, **values: object) -> None:
    for name, value in values.items():
        columns[name].append(value)
