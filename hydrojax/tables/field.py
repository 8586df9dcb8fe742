"""A command's observations, reference period and boundaries, read together so that they line up."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hydrojax.network.units import DAY
from hydrojax.tables.boundaries.reading import Boundaries, boundaries_of
from hydrojax.tables.clock import Start
from hydrojax.tables.logbook import Logbook, Tables
from hydrojax.tables.loggers import observations_of
from hydrojax.tables.observations import Observations


class Fieldwork(NamedTuple):
    observations: Observations | None
    reference: Observations | None
    boundaries: Boundaries | None


def read_field(
    book: Logbook,
    observed: Mapping[str, Tables],
    earlier: Mapping[str, Tables],
    measured: Mapping[str, Tables],
    start: Start,
    duration: float | None,
) -> Fieldwork:
    """Boundaries with dates put both periods in one run. Otherwise nothing tells what happened
    between them, so the reference period is a run of its own, in step with the model's patterns."""
    during, before, driving = book.read(observed, earlier, measured)
    if any(table.times.kind == "date" for page in driving.values() for table in page):
        clock = own = book.clock([during, before, driving], start)
    else:
        topology = book.net.topology
        longest = topology.pattern_length.max(initial=1) * topology.times.pattern_step
        clock = book.clock([during, driving], start)
        own = book.clock([before], start, DAY * math.ceil(longest / DAY))
    seen = observations_of(during, clock) if during else None
    reference = observations_of(before, own) if before else None
    end = max((float(each.time[-1]) for each in (seen, reference) if each), default=0.0)
    boundaries = boundaries_of(book.net, driving, clock, duration, end) if driving else None
    return Fieldwork(seen, reference, boundaries)
