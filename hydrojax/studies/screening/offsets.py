"""Loggers that read a constant amount above or below the model.

Wrong roughness or demands make errors that grow with the flow, and a wrong source head makes one
that a whole zone shares. So an offset is what a logger has beyond its zone's error, even when the
network is at its quietest.
"""

import numpy as np
from jaxtyping import Float, Int

from hydrojax.network.graph import supplied
from hydrojax.network.logic import Status
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.studies.screening.record import Finding, Grid, Record, Series, median_of_known
from hydrojax.studies.screening.witnesses import FEWEST_READINGS, regressed

_QUIET = 0.2  # the share of the times
_FILLING_PASSES = 3
_CLEAR = 5.0  # times the scatter, in time and among the zone's loggers


def offsets(record: Record, topology: Topology) -> list[Finding]:
    error = record.side_by_side - record.modelled
    judged = np.isfinite(error).sum(axis=0) >= FEWEST_READINGS
    sizes, zone = np.zeros(len(judged)), _zones(record, topology)
    heads = judged & ~record.is_flow
    overall = median_of_known(error[:, heads]) if heads.sum() > 2 else np.zeros(len(error))
    for members in (np.flatnonzero(heads & (zone == z)) for z in np.unique(zone[heads])):
        if len(members) > 2:
            sizes[members] = _beyond_the_zone(
                error[:, members], record.likeness[np.ix_(members, members)]
            )
        else:
            sizes[members] = _alone(error[:, members], overall)
    for meter in np.flatnonzero(judged & record.is_flow):
        # A steady flow that is wrong says more of the model than of the meter.
        size = _steady(error[:, meter])
        sizes[meter] = size * (np.nanstd(record.modelled[:, meter]) > abs(size) / 2)
    flagged = np.flatnonzero(np.abs(sizes) > record.least_fault).tolist()
    times = {sensor: record.series(sensor)[0] for sensor in flagged}
    return [Finding(s, "offset", time[0], time[-1], sizes[s]) for s, time in times.items()]


def _zones(record: Record, topology: Topology) -> Int[np.ndarray, " sensor"]:
    """Pumps, shut links, and valves that hold a head or a flow part one zone from another."""
    joins = ~topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV, ValveKind.PBV)
    joins &= topology.initial_status != Status.CLOSED
    joins[topology.pumps] = False
    places = {name: place for place, name in enumerate(topology.node_ids)}
    nodes = np.array([places.get(sensor.id, 0) for sensor in record.seen.sensors])
    zone = np.full(len(nodes), -1)
    for sensor, node in enumerate(nodes):
        if zone[sensor] < 0:
            zone[supplied(topology, joins, np.arange(len(places)) == node)[nodes]] = sensor
    return zone


def _steady(error: Series) -> float:
    """Its level, if it keeps to one, and else 0."""
    if len(error := error[np.isfinite(error)]) < FEWEST_READINGS:
        return 0.0
    level = float(np.median(error))
    return level * (abs(level) > _CLEAR * np.quantile(np.abs(error - level), 0.8))


def _alone(error: Grid, overall: Series) -> list[float]:
    """With too few in a zone to outvote it, a logger must be off by every measure that there is."""
    found = []
    for sensor, own in enumerate(error.T):
        references = [0.0, overall, *np.delete(error, sensor, axis=1).T]
        levels = [np.nanmedian(own - r) for r in references if np.isfinite(own - r).any()]
        steady = max((_steady(own - reference) for reference in references), key=abs)
        found.append(steady * all(level * steady > steady**2 / 2 for level in levels))
    return found


def _beyond_the_zone(error: Grid, likeness: Float[np.ndarray, "sensor sensor"]) -> list[float]:
    filled = _filled(error)
    shared = median_of_known(filled)
    own = error - shared[:, None]
    # How far the model is from fitting, at each time.
    discord = median_of_known(np.abs(filled - shared[:, None]))
    quiet = discord <= np.nanquantile(discord, _QUIET)
    level = median_of_known(own[quiet].T)
    among = np.nanmedian(np.abs(level))
    found = []
    for series, size, alike in zip(own.T, np.nan_to_num(level), likeness, strict=True):
        known = np.isfinite(series)
        fitted = regressed(series, np.column_stack([shared, discord]), known)
        calm = series[quiet & known]
        scatter = np.median(np.abs(calm - size)) if calm.size else np.inf
        constant = abs(size) > _CLEAR * max(among, scatter, fitted.scatter)
        # What a logger shares with the one most like it is the model's error there.
        local = alike.any() and abs(level[alike.argmax()] - size) < abs(size) / 3
        found.append(size * (constant and not local))
    return found


def _filled(error: Grid) -> Grid:
    """Gaps are filled from the other loggers, or a zone's median would move as they come and go."""
    filled = error.copy()
    for _ in range(_FILLING_PASSES):
        shared = median_of_known(filled)
        for own, column in zip(error.T, filled.T, strict=True):
            if (gaps := np.isnan(own)).any():
                column[gaps] = regressed(own, shared[:, None], ~gaps).expected[gaps]
    return filled
