"""What the elements of an edited network were before, so that they keep their present values.

Those may differ from the file's, and a file has no place for some of them.
"""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.inp.uses import Noun
from hydrojax.network.network import Network
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import element_ids

_NODES = ("junction", "reservoir", "tank", "demand", "emitter")
_LINKS = ("link", "pipe", "pump", "valve", "leak")
_BY_LENGTH = ("length", "minor_loss")


class Lineage:
    def __init__(self, net: Network | None) -> None:
        self._net = net
        # Ordered sets. An element that is added again under the same id starts afresh.
        self.removed: dict[Noun, dict[str, None]] = {"node": {}, "link": {}}
        # Those that keep their place but not their values, each with its kind.
        self.renewed: set[tuple[str, str]] = set()
        # For each part of a split pipe: the pipe that it was, if any, and its share of that.
        self._parts: dict[str, tuple[str | None, float]] = {}
        self._seconds: set[str] = set()
        self._nodes = {name: i for i, name in enumerate(net.node_ids)} if net else {}

    def remove(self, noun: Noun, name: str) -> None:
        self.removed[noun][name] = None
        if noun == "link":
            self._parts.pop(name, None)
            self._seconds.discard(name)

    def split(self, first: str, second: str, fraction: float) -> None:
        whole, share = self._part(first)
        self._parts[first] = whole, share * fraction
        self._parts[second] = whole, share * (1 - fraction)
        self._seconds.add(second)

    def elevation(self, node: str) -> float | None:
        """A node's present elevation, or a reservoir's head. None if the node is new."""
        if self._net is None or node in self.removed["node"] or node not in self._nodes:
            return None
        params = self._net.params
        arrays = params.elevation, params.reservoir_head, params.tank_elevation
        return float(np.concatenate(arrays)[self._nodes[node]])

    def carry(
        self,
        new: Network,
        controls: Bool[np.ndarray, " control"],
        rules: Bool[np.ndarray, " rule"],
        actions: Bool[np.ndarray, " action"],
    ) -> Network:
        """`new`, with the old values and options. The masks mark the old logic that is left."""
        if (old := self._net) is None:
            return new
        logic = old.topology.rules
        left = {
            "control": controls,
            "premise": rules[logic.clause_rule[logic.premise_clause]],
            "action": actions,
        }
        # New controls and rules come after the old.
        pairs = {per: (np.arange(mask.sum()), np.flatnonzero(mask)) for per, mask in left.items()}
        for per in (*_NODES, *_LINKS, "pattern"):
            before = [self._before(per, name) for name in element_ids(new.topology, per)]
            pairs[per] = _matched(before, element_ids(old.topology, per), per == "demand")
        for per in {per for per, _ in self.renewed}:
            names, (to, whence) = element_ids(old.topology, per), pairs[per]
            kept = np.array([(per, names[at]) not in self.renewed for at in whence], bool)
            pairs[per] = to[kept], whence[kept]

        values = {}
        for key, field in FIELDS.items():
            then, now = np.asarray(getattr(old.params, key)), np.array(getattr(new.params, key))
            values[key] = now if field["per"] else then
            if field["per"]:
                to, whence = pairs[field["per"]]
                width = [slice(min(a.shape[1] for a in (then, now)))] if now.ndim > 1 else []
                now[to, *width] = then[whence, *width]
        for name, (whole, share) in self._parts.items():
            link = new.topology.link_places[name]
            if whole is None or whole not in old.topology.link_places:
                continue
            for key in _BY_LENGTH:
                values[key][link] *= share
            # The valve that shuts or throttles a pipe is in its first part, as a check valve is.
            if name in self._seconds:
                values["in_service"][link] = 1.0
        options = {"options": old.topology.options, "times": old.topology.times}
        topology = dataclasses.replace(new.topology, **options)
        return Network(topology, new.params, new.source).replace(**values)

    def _part(self, link: str) -> tuple[str | None, float]:
        return self._parts.get(link, (None if link in self.removed["link"] else link, 1.0))

    def _before(self, per: str, name: str) -> str | None:
        if per in _LINKS:
            return self._part(name)[0]
        return None if per in _NODES and name in self.removed["node"] else name


def _matched(
    before: Sequence[str | None], old: Sequence[str], repeats: bool
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " kept"]]:
    """The places, now and before, of what is left. An id that `repeats` goes in turn."""
    first = {name: place for place, name in reversed(list(enumerate(old)))}
    seen, pairs = Counter(), []
    for place, name in enumerate(before):
        if name in first:
            pairs.append((place, first[name] + seen[name]))
            seen[name] += repeats
    now, then = np.array(pairs, int).reshape(-1, 2).T
    return now, then
