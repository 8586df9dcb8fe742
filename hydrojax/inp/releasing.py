"""Taking links out of the hands of a file's controls, rules and speed patterns."""

from collections.abc import Collection
from dataclasses import dataclass

from hydrojax.inp.edition import Edition
from hydrojax.inp.row import Row
from hydrojax.inp.rules import ACTIVE_DOES_NOTHING, grouped_rules
from hydrojax.inp.uses import Use, uses


@dataclass(frozen=True)
class Release:
    """What is taken out of the `edition` stays there as a comment, with this `remark`."""

    edition: Edition
    remark: str

    def links(self, names: Collection[str]) -> list[str]:
        """Gives a phrase for each thing that made way."""
        patch, enabled = self.edition.patch, self.edition.draft.enabled
        acts = [use for use in uses(patch) if use.acts]
        controls = [use for use in acts if use.name in names and use.row in enabled["CONTROLS"]]
        self._retire(*(use.row for use in controls))
        phrases = [use.user for use in controls]
        for rows in grouped_rules(patch.rows("RULES")):
            actions = [use for use in acts if use.rule is rows[0]]
            if rows[0] in enabled["RULES"] and any(use.name in names for use in actions):
                phrases.append(self._from_rule(rows, actions, names))
        for row in (row for row in patch.rows("PUMPS") if row.tokens[0] in names):
            phrases += self._from_pattern(row)
        return phrases

    def _from_rule(self, rows: list[Row], actions: list[Use], names: Collection[str]) -> str:
        """Its actions on other links go on."""
        own, gone = [use.row for use in actions], [use.row for use in actions if use.name in names]
        if own == gone:
            self._retire(*rows)
            return actions[0].user
        at = next((n for n, row in enumerate(own) if row.word(0).startswith("ELSE")), len(own))
        self._thin("THEN", own[:at], gone)
        self._thin("ELSE", own[at:], gone)
        links = ", ".join(dict.fromkeys(use.name for use in actions if use.name in names))
        return f"what {actions[0].user} does to {links}, but not the rest of it"

    def _thin(self, keyword: str, actions: list[Row], gone: list[Row]) -> None:
        edition, patch = self.edition, self.edition.patch
        if keyword == "THEN" and all(row in gone for row in actions):
            # A rule must keep a THEN, and this one does nothing.
            idle, *actions = actions
            patch.keep_as_comment(idle, self.remark)
            patch.set(idle, 3, "STATUS")
            patch.set(idle, 5, "ACTIVE")
            edition.renew("action", str(edition.draft.enabled["actions"].index(idle) + 1))
            edition.intended.add(ACTIVE_DOES_NOTHING)
        left = [row for row in actions if row not in gone]
        if left and not left[0].word(0).startswith(keyword):
            patch.set(left[0], 0, keyword)
        self._retire(*(row for row in actions if row in gone))

    def _from_pattern(self, pump: Row) -> list[str]:
        phrases, patch = [], self.edition.patch
        for at in range(3, len(pump.tokens) - 1, 2):
            if pump.word(at).startswith("PATT"):
                name, pattern = pump.tokens[0], pump.tokens[at + 1]
                phrases.append(f'the speed pattern "{pattern}" of pump {name}')
                patch.keep_as_comment(pump, self.remark)
                patch.erase(pump, at)
                patch.erase(pump, at + 1)
        return phrases

    def _retire(self, *rows: Row) -> None:
        for row in rows:
            self.edition.patch.keep_as_comment(row, self.remark)
        self.edition.patch.drop(*rows)
