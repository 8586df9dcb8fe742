"""Where controls and rules name nodes and links. Those that are disabled count too."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from hydrojax.inp.controls import NODE_WORDS
from hydrojax.inp.patch import Patch
from hydrojax.inp.row import Row
from hydrojax.inp.rules import grouped_rules

Noun = Literal["node", "link"]


class Use(NamedTuple):
    """A `row` that `acts` on an element, or else watches it. `rule` is its rule's first row."""

    noun: Noun
    name: str
    acts: bool
    row: Row
    rule: Row | None = None

    @property
    def user(self) -> str:
        if self.rule is None:
            return f'the control "{" ".join(self.row.tokens)}"'
        return f'rule "{self.rule.token(1)}"'


def uses(patch: Patch) -> Iterator[Use]:
    for row in patch.rows("CONTROLS"):
        yield Use("link", row.token(1), True, row)
        if not row.word(4).startswith(("TIME", "CLOCK")):
            yield Use("node", row.token(5), False, row)
    for first, *rows in grouped_rules(patch.rows("RULES")):
        acts = False
        for row in rows:
            acts |= row.word(0).startswith("THEN")
            if row.word(0).startswith(("PRIO", "DISABLED")):
                continue
            if acts or not row.word(1).startswith("SYSTEM"):
                noun = "node" if not acts and row.word(1).startswith(NODE_WORDS) else "link"
                yield Use(noun, row.token(2), acts, row, first)
