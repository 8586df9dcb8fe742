"""[TIMES], and the times at the end of other rows."""

import re

from hydrojax.inp.draft import Draft
from hydrojax.inp.row import Row
from hydrojax.network.topology import Times
from hydrojax.network.units import DAY, HOUR

_OPTIONS = {
    "DURA": "duration",
    "HYDR": "hydraulic_step",
    "RULE": "rule_step",
    "STAR": "clock_start",
    "PATT": "pattern",
    "REPO": "report",
}


def read_hours(draft: Draft, row: Row, index: int, what: str) -> float:
    """The time, and any unit, with which a row should end. They become one token."""
    hours, warning = row.hours(index, what)
    draft.document.warn(row, warning)
    draft.document.skip(row, index + 2)
    row.join(index)
    return hours


def read_times(draft: Draft) -> None:
    given: dict[str, float] = {}

    def read(row: Row) -> None:
        key = row.word(0)
        if key.startswith(("STAT", "QUAL", "MINI")):
            return
        name, first = row.choice(0, "the time option", _OPTIONS), 1
        if name in ("pattern", "report"):
            name += row.choice(1, f"the word after {key}", {"TIME": "_step", "STAR": "_start"})
            first = 2
        while row.word(first).startswith(("TIME", "STEP", "CLOCK", "=")):
            first += 1
        # EPANET takes the last time on the line, whatever comes before it.
        numbers = (i for i in range(first, len(row.tokens)) if re.match(r"[-+.\d]", row.tokens[i]))
        at = max(numbers, default=first)
        draft.document.skip(row, first, at)
        hours = read_hours(draft, row, at, " ".join(row.tokens[:first]))
        given[name], draft.stated[name] = float(int(hours * HOUR + 0.5)), (row, at)

    draft.document.each("TIMES", read)
    pattern_step = given.get("pattern_step") or HOUR
    draft.fields["times"] = Times(
        duration=given.get("duration", 0.0),
        hydraulic_step=given.get("hydraulic_step") or HOUR,
        pattern_step=pattern_step,
        pattern_start=given.get("pattern_start", 0.0),
        report_step=given.get("report_step", HOUR) or pattern_step,
        rule_step=given.get("rule_step") or None,
        clock_start=given.get("clock_start", 0.0) % DAY,
    )
