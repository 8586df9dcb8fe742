"""Headings, lines and orders of sections that we read and EPANET does not."""

from bisect import bisect_right
from collections.abc import Iterator

from hydrojax.inp.document import Document
from hydrojax.studies.judge.suspects.suspect import Suspect
from hydrojax.studies.judge.toolkit import Amendment

_MOST_WORDS, _MOST_BYTES = 40, 1023  # of a line, to EPANET
# EPANET reads a file once, so an id must be defined above the line that uses it.
_IN_TURN = (
    ("JUNCTIONS", "RESERVOIRS", "TANKS"),
    ("PIPES", "PUMPS", "VALVES", "DEMANDS", "EMITTERS"),
    ("STATUS", "CONTROLS", "RULES", "LEAKAGE"),
)
_TURNS: dict[str, int] = {name: n for n, names in enumerate(_IN_TURN, start=1) for name in names}


def unknown_headings(document: Document) -> Iterator[Suspect]:
    for number, section in _headings(document).items():
        written = _content(document, number)
        if not written.upper().startswith(f"[{section}]"):
            text = (
                f"EPANET does not know the heading {written} on line {number}, and drops that "
                f"section. Write [{section}]."
            )
            yield Suspect(text, (_rewriting(number, f"[{section}]\n"),))


def long_lines(document: Document) -> Iterator[Suspect]:
    patterns = {row.line: row for row in document.rows["PATTERNS"]}
    for number, line in enumerate(document.lines[: document.end], start=1):
        content, row = _content(document, number), patterns.get(number)
        if row and len(row.tokens) > _MOST_WORDS:
            name, *factors = row.tokens
            text = (
                f"EPANET keeps only {_MOST_WORDS - 1} of the {len(factors)} multipliers of pattern "
                f"{name} on line {number}. Split the line."
            )
        elif len(line.rstrip().encode("utf-8", "replace")) > _MOST_BYTES:
            text = (
                f"EPANET cuts line {number} after {_MOST_BYTES:,} characters, and takes the rest "
                "for another line. Shorten it."
            )
        else:
            continue
        if row:
            name, *factors = row.tokens
            name = f'"{name}"' if " " in name else name
            content = "\n".join(f"{name} {factor}" for factor in factors)
        yield Suspect(text, (_rewriting(number, f"{content}\n"),))


def long_rule_names(document: Document) -> Iterator[Suspect]:
    for row in document.rows["RULES"]:
        if row.word(0) == "RULE" and len(row.tokens) != 2:
            text = f"EPANET refuses the rule on line {row.line}, whose name must be one word."
            yield Suspect(text, (_rewriting(row.line, f"RULE line{row.line}\n"),))


def early_sections(document: Document) -> Iterator[Suspect]:
    headings = _headings(document)
    starts, turns = list(headings), [_TURNS.get(section, 0) for section in headings.values()]

    def in_turn(lines: list[str]) -> list[str]:
        def turn(index: int) -> int:
            return [0, *turns][bisect_right(starts, index + 1)]

        return [lines[index].rstrip() + "\n" for index in sorted(range(document.end), key=turn)]

    early = [
        f"[{headings[start]}] on line {start}"
        for place, start in enumerate(starts)
        if any(0 < later < turns[place] for later in turns[place:])
    ]
    if early:
        text = (
            f"EPANET drops lines that name a node or link defined below them: {', '.join(early)}. "
            "Put the nodes first, then the links, then the rest."
        )
        yield Suspect(text, (Amendment(lines=in_turn),))


def _headings(document: Document) -> dict[int, str]:
    """The section that we take each heading for, by line, if it has rows that bear on a run."""
    lines = range(1, document.end + 1)
    starts = [number for number in lines if _content(document, number).startswith("[")]
    found = {
        starts[bisect_right(starts, row.line) - 1]: section
        for section, rows in document.rows.items()
        if section not in ("TITLE", "COORDINATES")
        for row in rows
    }
    return dict(sorted(found.items()))


def _content(document: Document, number: int) -> str:
    return document.lines[number - 1].partition(";")[0].strip(" \t\r\n\ufeff")


def _rewriting(number: int, text: str) -> Amendment:
    return Amendment(lines=lambda lines: [*lines[: number - 1], text, *lines[number:]])
