"""[PIPES] and [VALVES], and the ends and [STATUS] of every link."""

import re
from collections.abc import Iterator

import numpy as np

from hydrojax.errors import listing
from hydrojax.inp.draft import Draft, Points, pad_curves
from hydrojax.inp.pumps import read_pumps
from hydrojax.inp.row import Fault, Number, Row
from hydrojax.network.logic import Action, Status
from hydrojax.network.topology import Headloss, ValveKind
from hydrojax.network.units import Units

_PIPE_STATES = {"OPEN": "OPEN", "CLOSED": "CLOSED", "CV": "CV"}


def read_links(draft: Draft) -> None:
    document = draft.document
    pipes, pumps, valves = (
        draft.declare(kind, document.rows[f"{kind.upper()}S"]) for kind in ("pipe", "pump", "valve")
    )
    ends = np.zeros((2, len(draft.links)), dtype=np.int32)
    for link, row in enumerate(draft.link_rows):
        with document.checking(row):
            ends[:, link] = _read_ends(draft, row)
    draft.fields["start"], draft.fields["end"] = ends

    states = np.full(len(pipes), "OPEN", dtype="U6")
    for pipe, row in enumerate(pipes):
        with document.checking(row):
            states[pipe] = _read_pipe(draft, row)
    draft.fields["check_valve"] = states == "CV"

    read_pumps(draft, pumps)

    kinds = draft.fields["valve_kind"] = np.full(len(valves), ValveKind.TCV, dtype=np.int32)
    draft.numbers["valve_setting"] = [Number(0.0)] * len(valves)
    draft.numbers["valve_inertance_factor"] = [Number(1.0)] * len(valves)
    curves = []
    for valve, row in enumerate(valves):
        with document.checking(row):
            options = {kind.name: kind for kind in ValveKind}
            kinds[valve] = row.choice(4, f'the type of valve "{row.tokens[0]}"', options)
            curves.append(_read_valve(draft, row, valve))
    draft.fields["valve_curves"] = pad_curves(curves)

    status = np.concatenate(
        [
            np.where(states == "CLOSED", Status.CLOSED, Status.OPEN),
            np.full(len(pumps), Status.OPEN),
            np.where(kinds == ValveKind.GPV, Status.OPEN, Status.ACTIVE),
        ]
    )
    draft.fields["initial_status"] = status.astype(np.int32)
    document.each("STATUS", lambda row: _read_status(draft, row))


def _read_ends(draft: Draft, row: Row) -> tuple[int, int]:
    name = f'{row.section[:-1].lower()} "{row.tokens[0]}"'
    start, end = draft.node(row, 1, f"{name} starts at"), draft.node(row, 2, f"{name} ends at")
    if start == end:
        raise Fault(f'{name} starts and ends at the same node, "{row.tokens[1]}".')
    return start, end


def _read_pipe(draft: Draft, row: Row) -> str:
    name, units, headloss = f'pipe "{row.tokens[0]}"', draft.units, draft.options.headloss
    if 3 <= len(row.tokens) < 6:
        draft.document.warn(row, f"{name} lacks a size or roughness, and gets EPANET's default.")
        row.fill(3, "100" if units.metric else "330")
        row.fill(4, "254" if units.metric else "10")
        row.fill(5, ("130", "0.0005", "0.01")[headloss])
    grain = roughness_scale(units, headloss)
    columns = (("length", units.length), ("diameter", units.diameter), ("roughness", grain))
    for index, (key, scale) in enumerate(columns, start=3):
        draft.numbers[key].append(row.number(index, f"the {key} of {name}", scale, "positive"))
    if len(row.tokens) == 6 or (row.word(6).startswith((*_PIPE_STATES,)) and not row.word(7)):
        row.insert(6, "0")
    minor_loss = row.number(6, f"the minor loss of {name}", sign="non-negative")
    draft.numbers["minor_loss"].append(minor_loss)
    draft.document.skip(row, 8)
    return row.choice(7, f"the status of {name}", _PIPE_STATES) if row.word(7) else "OPEN"


def _read_valve(draft: Draft, row: Row, valve: int) -> Points:
    name, units, numbers = f'valve "{row.tokens[0]}"', draft.units, draft.numbers
    kind = draft.fields["valve_kind"][valve]
    diameter = row.number(3, f"the diameter of {name}", units.diameter, "positive")
    numbers["valve_diameter"].append(diameter)
    curve: Points = []
    if kind == ValveKind.GPV:
        curve = draft.points(row, 5, name, units.flow, units.length)
        if len(curve) < 2:
            raise Fault(f"the head loss curve of {name} needs two or more points.")
    else:
        row.fill(5, "0")
        link, what = draft.links[row.tokens[0]], f"the setting of {name}"
        numbers["valve_setting"][valve] = _read_setting(draft, row, 5, link, what, signed=True)
    row.fill(6, "0")
    minor_loss = row.number(6, f"the minor loss of {name}", sign="non-negative")
    numbers["valve_minor_loss"].append(minor_loss)
    if kind == ValveKind.PCV:
        given = draft.points(row, 7, name, 1.0, 1.0) if row.word(7) not in ("", "*") else []
        curve = sorted(({0.0: 0.0, 100.0: 100.0} | dict(given)).items())
    draft.document.skip(row, 8 if kind == ValveKind.PCV or row.word(7) == "*" else 7)
    return curve


def valve_kind(draft: Draft, link: int) -> ValveKind | None:
    valve = link - draft.count("pipe") - draft.count("pump")
    return ValveKind(draft.fields["valve_kind"][valve]) if valve >= 0 else None


def setting_scale(units: Units, kind: ValveKind | None) -> float:
    if kind in (ValveKind.PRV, ValveKind.PSV, ValveKind.PBV):
        return units.pressure
    return units.flow if kind == ValveKind.FCV else 1.0


def roughness_scale(units: Units, headloss: Headloss) -> float:
    return units.length / 1000 if headloss == Headloss.DARCY_WEISBACH else 1.0


def _read_setting(draft: Draft, row: Row, index: int, link: int, what: str, signed: bool) -> Number:
    kind = valve_kind(draft, link)
    sign = "any" if signed and kind is not None else "non-negative"
    setting = row.number(index, what, setting_scale(draft.units, kind), sign)
    if kind == ValveKind.TCV and setting.value < 0:
        draft.document.warn(row, f"{what} is negative. As in EPANET, the TCV then loses no head.")
        return setting._replace(value=0.0)
    return setting


def read_action(
    draft: Draft, row: Row, index: int, link: int, signed: bool = False
) -> tuple[Action, Number]:
    """The OPEN, CLOSED or setting that a status row, a control or a rule gives to a link.

    `signed` is for the places where EPANET lets a valve's setting be negative.
    """
    name = f'link "{draft.link_rows[link].tokens[0]}"'
    is_pipe = link < draft.count("pipe")
    if is_pipe and draft.fields["check_valve"][link]:
        raise Fault(f"{name} has a check valve, so its status cannot be set.")
    what = f"the status or setting for {name}"
    if not row.is_number(index):
        words = {"OPEN": Action.OPEN, "CLOSED": Action.CLOSE, "ACTIVE": Action.NOTHING}
        return row.choice(index, what, words), Number(0.0)
    if valve_kind(draft, link) == ValveKind.GPV:
        raise Fault(f"{name} is a GPV, which can be OPEN or CLOSED but takes no setting.")
    setting = _read_setting(draft, row, index, link, what, signed)
    if is_pipe:
        return Action.OPEN if setting.value else Action.CLOSE, Number(0.0)
    return Action.SET, setting


def _read_status(draft: Draft, row: Row) -> None:
    status, numbers = draft.fields["initial_status"], draft.numbers
    for link in _status_links(draft, row):
        action, setting = read_action(draft, row, max(1, len(row.tokens) - 1), link)
        pump = link - draft.count("pipe")
        valve = pump - draft.count("pump")
        own = Row.implied("STATUS", draft.link_rows[link].tokens[0], "1")
        if len(row.tokens) > 2:
            setting = setting._replace(row=own, column=1)  # one token serves many links
        if pump < 0 and row.is_number(len(row.tokens) - 1):
            draft.document.warn(row, "as in EPANET, a number does not change a pipe's status.")
        elif action == Action.CLOSE:
            status[link] = Status.CLOSED
        elif valve >= 0:
            status[link] = Status.OPEN if action == Action.OPEN else Status.ACTIVE
            if action == Action.SET:
                numbers["valve_setting"][valve] = setting
        elif pump >= 0 and action != Action.NOTHING:
            status[link] = Status.OPEN
            # OPEN means full speed, whatever the pump's own row says.
            numbers["pump_speed"][pump] = setting if action == Action.SET else own.number(1, "")
        elif pump < 0:
            status[link] = Status.OPEN


def _status_links(draft: Draft, row: Row) -> Iterator[int]:
    """One link, or EPANET 1's range of ids."""
    if len(row.tokens) <= 2:
        yield draft.link(row, 0, "a status is given for")
        return
    draft.document.skip(row, 2, -1)
    low, high = row.tokens[:2]
    within = [name for name in draft.links if in_range(name, low, high)]
    numeric = _leading_number(low) and _leading_number(high)
    # `V1 SETTING 30` is a range too, though its writer can hardly have meant one.
    if not within or not (numeric or (low in draft.links and high in draft.links)):
        links = listing("link", within) if within else "no link"
        message = f'as in EPANET, this is the range of ids from "{low}" to "{high}": {links}.'
        draft.document.warn(row, message)
    for link in map(draft.links.__getitem__, within):
        if link < draft.count("pipe") and draft.fields["check_valve"][link]:
            continue
        if valve_kind(draft, link) != ValveKind.GPV or not row.is_number(len(row.tokens) - 1):
            yield link


def in_range(name: str, low: str, high: str) -> bool:
    """EPANET compares ids as numbers if both ends of the range are, and otherwise as text."""
    first, last = _leading_number(low), _leading_number(high)
    return first <= _leading_number(name) <= last if first and last else low <= name <= high


def _leading_number(name: str) -> float:
    """In a range, EPANET counts `12b` as 12."""
    return float(match[0]) if (match := re.match(r"[0-9]+", name)) else 0.0
