"""[CONTROLS]."""

from hydrojax.inp.draft import Draft, indices
from hydrojax.inp.links import read_action
from hydrojax.inp.row import Fault, Number, Row
from hydrojax.inp.times import read_hours
from hydrojax.network.logic import Action, Controls, Trigger
from hydrojax.network.units import DAY, HOUR

NODE_WORDS = ("NODE", "JUNC", "RESER", "TANK")
LINK_WORDS = ("LINK", "PIPE", "PUMP", "VALVE")


def read_controls(draft: Draft) -> None:
    table: list[tuple[int, int, int, int]] = []

    def read(row: Row) -> None:
        if disabled := row.tokens[-1].upper().startswith("DISABLED"):
            del row.tokens[-1]
        link = draft.link(row, 1, "a control acts on")
        action, setting = read_action(draft, row, 2, link, signed=True)
        if action == Action.NOTHING:
            raise Fault("a control must give OPEN, CLOSED or a setting.")
        node, threshold, time = 0, Number(0.0), Number(0.0)
        if row.word(4).startswith(("TIME", "CLOCK")):
            trigger = Trigger.TIME if row.word(4).startswith("TIME") else Trigger.CLOCK
            time = read_time(draft, row, 5, "the control's time", daily=trigger == Trigger.CLOCK)
        else:
            node = draft.node(row, 5, "a control watches")
            sides = {"BELOW": Trigger.BELOW, "ABOVE": Trigger.ABOVE}
            trigger = row.choice(6, "the control's comparison", sides)
            scale = draft.units.pressure if node < draft.count("junction") else draft.units.length
            threshold = row.number(7, "the control's threshold", scale)
            draft.document.expect(row, 4, *NODE_WORDS)
            draft.document.skip(row, 8)
        draft.document.expect(row, 0, *LINK_WORDS)
        draft.document.expect(row, 3, "AT", "IF")
        draft.measures += [setting, threshold]
        if not disabled:
            draft.enabled["CONTROLS"].append(row)
            table.append((link, action, trigger, node))
            draft.numbers["control_setting"].append(setting)
            draft.numbers["control_threshold"].append(threshold)
            draft.numbers["control_time"].append(time)

    draft.document.each("CONTROLS", read)
    draft.fields["controls"] = Controls(*(indices([row[i] for row in table]) for i in range(4)))


def read_time(draft: Draft, row: Row, index: int, what: str, daily: bool) -> Number:
    """The time in a control or rule, cut down to whole seconds as in EPANET."""
    seconds = float(int(read_hours(draft, row, index, what) * HOUR))
    return Number(seconds % DAY if daily else seconds, row, index, is_time=True)
