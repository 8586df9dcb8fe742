"""Putting measured series into a network's file, as patterns and timed controls."""

import re
from collections.abc import Collection, Sequence
from itertools import count

import numpy as np
from jaxtyping import Float

from hydrojax.inp.edition import Edition
from hydrojax.inp.patch import NODE_SECTIONS, quoted
from hydrojax.inp.releasing import Release
from hydrojax.inp.row import Row
from hydrojax.inp.writer import spell_time
from hydrojax.network.network import Network

Values = Float[np.ndarray, " period"]
_MARK, _REMARK = "measured", "replaced by measurements"
_PER_LINE = 6


class Imposition:
    """An edit of a network, in SI. `changes` says what has made way."""

    def __init__(self, net: Network) -> None:
        self._net, self._edition = net, Edition(net, "")
        self._patch, self._draft = self._edition.patch, self._edition.draft
        self._taken = {*self._draft.patterns, self._draft.default_pattern}
        self.changes: list[str] = []

    def set_head(self, reservoir: str, heads: Values) -> None:
        row = self._draft.node_rows[self._draft.nodes[reservoir]]
        for column in range(3, len(row.tokens)):  # of a tank with no diameter
            self._patch.erase(row, column)
        self._follow(row, 1, heads / self._draft.units.length)
        self._edition.renew("reservoir", reservoir)

    def set_demand(self, junction: str, demands: Values) -> None:
        """In place of all its categories, and whatever the demand multiplier."""
        self._patch.drop(*self._patch.naming(junction, "DEMANDS"))
        scale = self._draft.units.flow * float(self._net.params.demand_multiplier)
        self._follow(self._draft.node_rows[self._draft.nodes[junction]], 2, demands / scale)
        self._edition.renew("demand", junction)

    def set_pattern(self, demands: Sequence[int], meter: str, factors: Values) -> None:
        """For some categories of demand, by their places. They keep their base demands."""
        name = self._add_pattern(meter, factors)
        for number in map(self._draft.numbers["base_demand"].__getitem__, demands):
            self._name_pattern(number.row, number.column + 1, name)

    def restate_pattern(self, name: str, factors: Values) -> None:
        self._patch.drop(*self._patch.naming(name, "PATTERNS"))
        self._spell_pattern(name, factors)
        self._edition.renew("pattern", name)

    def add_switch(self, link: str, time: float, action: str | float) -> None:
        self._patch.add(
            "CONTROLS", "LINK", link, action, "AT", "TIME", spell_time(int(time)), comment=_MARK
        )

    def release(self, links: Collection[str]) -> None:
        """Take these links out of the hands of the file's controls, rules and speed patterns."""
        earlier = (row for row in self._patch.rows("CONTROLS") if row.comment == _MARK)
        self._patch.drop(*(row for row in earlier if row.token(1) in links))
        phrases = Release(self._edition, _REMARK).links(links)
        self.changes += [f"Left out {phrase}." for phrase in phrases]

    def drop_stale_patterns(self) -> list[str]:
        """Those of an earlier imposition that nothing follows now. Returns the file's others."""
        sections = (*NODE_SECTIONS, "DEMANDS", "PUMPS", "ENERGY", "SOURCES", "OPTIONS")
        named = {
            token for name in sections for row in self._patch.rows(name) for token in row.tokens
        }
        stale = {name for name in self._draft.patterns if is_measured(name)} - named
        self._patch.drop(*(row for name in stale for row in self._patch.naming(name, "PATTERNS")))
        return [name for name in self._draft.patterns if name not in stale]

    def network(self) -> Network:
        return self._edition.network()

    def _follow(self, row: Row, column: int, values: Values) -> None:
        """The mean goes in the row, so that it can be fitted as any other head or demand is."""
        base = float(f"{np.abs(values).mean():.6g}")
        self._patch.set(row, column, base)
        factors = values / base if base else np.ones(1)
        self._name_pattern(row, column + 1, self._add_pattern(row.tokens[0], factors))

    def _name_pattern(self, row: Row, column: int, name: str) -> None:
        row.fill(column, "")
        self._patch.set(row, column, name)

    def _add_pattern(self, owner: str, factors: Values) -> str:
        stem = f"{_MARK}-{re.sub(r'[^!-~]', '_', owner)[:16]}"  # EPANET takes 31 bytes
        names = (f"{stem}-{n}" if n > 1 else stem for n in count(1))
        self._taken.add(name := next(name for name in names if name not in self._taken))
        self._spell_pattern(name, factors)
        return name

    def _spell_pattern(self, name: str, factors: Values) -> None:
        spelled = [f"{x:.12g}" for x in (factors if np.ptp(factors) else factors[:1]).tolist()]
        for at in range(0, len(spelled), _PER_LINE):
            self._patch.add_line(
                "PATTERNS", f" {quoted(name)} {' '.join(spelled[at : at + _PER_LINE])}"
            )


def is_measured(pattern: str) -> bool:
    return pattern.startswith(f"{_MARK}-")
