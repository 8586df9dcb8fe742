"""What is worth a warning in a run that succeeded, and how it is worded."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.backend.tracing import is_traced
from hydrojax.errors import clock, listing
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.run.failure import name_links

_ROUND_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800)  # seconds
_MOST_NAMED = 3


class Alerts(eqx.Module):
    """The first time at which each trouble was seen, or -1.

    `first_seen` has negative pressure at each junction, then a pump or valve that cannot deliver,
    then a pump beyond its curve. `unrest` has chatter in each link, a speed pattern that undoes a
    pump's controls or rules, a swing in each tank, and then the step that would calm that tank.
    Demand that is `unmet` is told of only if the run was asked to go on, and so `continues`.
    """

    first_seen: Float[Array, " trouble"]
    unrest: Float[Array, " unrest"]
    short_since: Float[Array, " junction"]
    unmet: Float[Array, " junction"]
    continues: Bool[Array, ""]

    @classmethod
    def none(cls, topology: Topology) -> "Alerts":
        junctions, pumps = len(topology.junction_ids), len(topology.pump_ids)
        unrest = len(topology.link_ids) + pumps + 2 * len(topology.tank_ids)
        sizes = junctions + 2 * pumps + len(topology.valve_ids), unrest, junctions
        tables: Any = *(np.full(size, -1.0) for size in sizes), np.zeros(junctions), np.array(False)
        return cls(*tables)

    @property
    def are_quiet(self) -> bool:
        """Whether there is nothing to tell, or no way to know as yet."""
        tables = self.first_seen, self.unrest, self.short_since
        return is_traced(tables) or all(np.asarray(t).max(initial=-1) < 0 for t in tables)

    def messages(self, topology: Topology, unit: str = "m3") -> list:
        """A message for each kind of trouble. A batch gives a list for each member.

        `unit` is that of `unmet`.
        """
        alerts = jax.tree.map(lambda x: np.asarray(jax.lax.stop_gradient(x)), self)
        if alerts.first_seen.ndim > 1:
            members = range(len(alerts.first_seen))
            return [
                jax.tree.map(lambda x, i=i: x[i], alerts).messages(topology, unit) for i in members
            ]
        shortage = (
            _shortage(topology, alerts.short_since, alerts.unmet, unit) if alerts.continues else ()
        )
        troubles = _troubles(topology, alerts.first_seen), _unrest(topology, alerts.unrest)
        return [text[0].upper() + text[1:] for part in (shortage, *troubles) for text in part]


def _shortage(topology: Topology, since: np.ndarray, unmet: np.ndarray, unit: str) -> Iterator[str]:
    if (short := np.flatnonzero(since >= 0)).size:
        ids, worst = topology.junction_ids, short[np.argsort(-unmet[short])][:_MOST_NAMED]
        text = f"{listing('junction', [ids[node] for node in short])} ran short of water"
        text += f", first at {clock(since[short].min())}."
        if not unmet.sum() > 0:  # no time has passed, or the run failed later
            yield text
            return
        text += f" {unmet.sum():,.1f} {unit} went unmet"
        shares = (f"{unmet[n]:,.1f} at {ids[n]} from {clock(float(since[n]))}" for n in worst)
        yield f"{text}, of which {', '.join(shares)}." if len(short) > 1 else f"{text}."


def _troubles(topology: Topology, table: np.ndarray) -> Iterator[str]:
    ends = len(topology.junction_ids), len(table) - len(topology.pump_ids)
    negative, devices, beyond = np.split(table, ends)
    if (seen := np.flatnonzero(negative >= 0)).size:
        names = listing("junction", [topology.node_ids[node] for node in seen])
        yield f"Negative pressure at {names}, first at {clock(negative[seen].min())}."
    failing = np.append(np.full(len(topology.pipe_ids), -1.0), devices)
    is_valve = np.arange(len(failing)) >= topology.valves.start
    is_fcv = topology.is_valve(ValveKind.FCV)
    for times, among, trouble in (
        (failing, ~is_valve, "closed for want of head or of anywhere to deliver"),
        (failing, is_fcv, "stood open but could not deliver the set flow"),
        (failing, is_valve & ~is_fcv, "could not hold the set pressure and stood open"),
        (_over_links(topology, beyond), True, "ran beyond the end of the curve"),
    ):
        if (links := (times >= 0) & among).any():
            yield f"{name_links(topology, links)} {trouble}, first at {clock(times[links].min())}."


def _unrest(topology: Topology, table: np.ndarray) -> Iterator[str]:
    counts = [len(ids) for ids in (topology.link_ids, topology.pump_ids, topology.tank_ids)]
    chatter, undone, swing, step = np.split(table, np.cumsum(counts))
    if (links := chatter >= 0).any():
        yield (
            f"{name_links(topology, links)} kept switching back and forth, first at "
            f"{clock(chatter[links].min())}. The run went on without following every switch. "
            "If controls or rules undo each other, set their thresholds further apart."
        )
    if (links := _over_links(topology, undone) >= 0).any():
        yield (
            f"A speed pattern and also controls or rules command {name_links(topology, links)}. "
            "As in EPANET, the pattern undoes a rule at once. It undoes a control at the next "
            "step, or in the rigid model at the next period, so the two models may differ."
        )
    if (tanks := np.flatnonzero(swing >= 0)).size:
        calm = max(s for s in _ROUND_STEPS if s <= max(step[tanks].min(), 1))
        yield (
            f"The level swings from step to step in "
            f"{listing('tank', [topology.tank_ids[tank] for tank in tanks])}, first at "
            f"{clock(swing[tanks].min())}. EPANET's explicit step is unstable there: use "
            f"hydraulic_step={calm} or less, or the rigid model."
        )


def _over_links(topology: Topology, at_pumps: np.ndarray) -> np.ndarray:
    times = np.full(len(topology.link_ids), -1.0)
    times[topology.pumps] = at_pumps
    return times
