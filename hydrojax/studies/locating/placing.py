"""`place_sensors`: where the next pressure loggers should go."""

import math
import warnings
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from hydrojax.errors import StudyError, StudyWarning
from hydrojax.network.graph import visiting_order
from hydrojax.network.network import Network
from hydrojax.network.units import DAY
from hydrojax.run.case import require_network
from hydrojax.studies.locating.aims import for_calibration, for_leaks
from hydrojax.studies.locating.periods import Period
from hydrojax.studies.unknowns import Parameters
from hydrojax.studies.what_if.asking import places_among
from hydrojax.tables.observations import MEASURED_AT, Observations, Sensor

Existing = Observations | str | Iterable[str | tuple[str, str]]
_BINS, _HOUR = 3, 3600.0
# The most sites to weigh, which is less on a large network.
_WORK, _SITES = 4e6, (300, 1000)


def place_sensors(
    net: Network,
    count: int,
    *,
    existing: Existing = (),
    sites: str | Iterable[str] | None = None,
    aim: Literal["leaks", "calibration"] = "leaks",
    fit: Parameters | None = None,
    leak_flow: float | None = None,
    noise: float = 0.05,
    progress: bool = True,
) -> pd.DataFrame:
    """Choose junctions for more pressure loggers, on the first day of the model's run.

    Args:
        net: the network.
        count: how many loggers to add.
        existing: those in place: ids of nodes, pairs such as `("flow", "P1")`, or `Observations`.
        sites: the junctions that may take one. By default all.
        aim: `"leaks"` lessens the distance from a leak to where `locate_leak` would put it, with
            a reference. `"calibration"` adds the most information about the parameters to `fit`.
        fit: as for `calibrate`, with its groups and priors. By default `"roughness"`.
        leak_flow: the leaks to plan for, in m3/s, are this, a half and a quarter of it. By default
            it is 15 % of the demand.
        noise: the standard deviation of one pressure, in m.
        progress: show a progress bar.

    Returns:
        A row for each new logger, the most useful first, by junction. It has the expected
        `distance` in m, or the `information` in bits, with that logger and all above it, and the
        `gain` from that one. `attrs["before"]` is the figure with none of them.

    Raises:
        StudyError: for an unknown id, or more loggers than there are sites.
        SimulationError: if the network cannot be run.
    """
    require_network(net)
    _check(count, aim, fit, leak_flow, noise)
    given = _sensors(existing)
    free = _free_sites(net, sites, given, count)
    sensors = [*(Sensor("pressure", name) for name in free), *given]
    hours = np.arange(0.0, min(net.topology.times.duration or DAY, DAY), _HOUR)
    period = Period(net, sensors, hours, _BINS)
    if aim == "leaks":
        name, sign, choices = "distance", 1, for_leaks(period, len(free), noise, leak_flow)
    else:
        name, sign = "information", -1
        choices = for_calibration(period, sensors, len(free), noise, fit or "roughness")
    order, costs = choices.in_order(choices.best(count, progress))
    index = pd.Index([free[site] for site in order], name="junction")
    frame = pd.DataFrame({name: sign * costs[1:], "gain": -np.diff(costs)}, index)
    frame.attrs["before"] = float(sign * costs[0]) + 0.0
    frame.attrs["units"] = dict.fromkeys(frame, "m" if aim == "leaks" else "bits")
    return frame


def _check(count: int, aim: str, fit: object, leak_flow: float | None, noise: float) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise StudyError(f"`count` must be a whole number, 1 or more, but is {count!r}.")
    if aim not in ("leaks", "calibration"):
        raise StudyError(f'`aim` must be "leaks" or "calibration", but is {aim!r}.')
    if aim == "leaks" and fit is not None:
        raise StudyError('`fit` applies only with aim="calibration".')
    if aim == "calibration" and leak_flow is not None:
        raise StudyError('`leak_flow` applies only with aim="leaks".')
    for name, value in (("noise", noise), ("leak_flow", leak_flow)):
        if value is not None and not 0 < value < math.inf:
            raise StudyError(f"`{name}` must be finite and more than zero, but is {value}.")


def _sensors(existing: Existing) -> list[Sensor]:
    if isinstance(existing, Observations):
        return list(existing.sensors)
    listed = [existing] if isinstance(existing, str | int) else existing
    pairs = [given if isinstance(given, tuple) else ("pressure", given) for given in listed]
    for quantity in (quantity for quantity, _ in pairs if quantity not in MEASURED_AT):
        raise StudyError(f'A logger measures {", ".join(MEASURED_AT)}, and not "{quantity}".')
    return list(dict.fromkeys(Sensor(quantity, str(name)) for quantity, name in pairs))


def _free_sites(
    net: Network, sites: str | Iterable[str] | None, given: list[Sensor], count: int
) -> list[str]:
    ids, taken = net.junction_ids, {name for quantity, name in given if quantity != "flow"}
    places = places_among(ids if sites is None else sites, ids, "junction")
    places = np.array([place for place in places if ids[place] not in taken], int)
    if count > len(places):
        raise StudyError(f"There are {count} loggers to place, but only {len(places)} free sites.")
    most = max(int(np.clip(_WORK / len(net.link_ids), *_SITES)), 2 * count)
    if len(places) > most:
        message = (
            f"Of the {len(places):,} sites, {most:,} are weighed, spread evenly over the network. "
            "To choose which, name no more sites than that."
        )
        warnings.warn(message, StudyWarning, stacklevel=3)
        in_turn = places[np.argsort(visiting_order(net.topology)[places])]
        places = in_turn[np.linspace(0, len(places) - 1, most).astype(int)]
    return [ids[place] for place in places]
