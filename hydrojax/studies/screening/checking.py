"""`check_observations`: runs the model, and then each check on what those before have left."""

import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd

from hydrojax.errors import StudyWarning
from hydrojax.network.network import Network
from hydrojax.network.topology import Topology
from hydrojax.network.units import System, Unit, check_system
from hydrojax.run.case import require_network
from hydrojax.studies.experiment import Experiment, readings
from hydrojax.studies.screening import drift
from hydrojax.studies.screening.clocks import clocks
from hydrojax.studies.screening.offsets import offsets
from hydrojax.studies.screening.record import Finding, Grid, Record
from hydrojax.studies.screening.spikes import spikes
from hydrojax.studies.screening.stuck import stuck
from hydrojax.studies.unknowns import Unknowns
from hydrojax.tables.observations import Observations, lined_up

_REMEDIES = {
    "stuck": "It repeats one value while it should have moved. Leave these readings out, unless "
    "a valve that the model lacks holds it there.",
    "spike": "It leaps and comes back, and no other logger does. Leave these readings out, or fit "
    "with a robust loss.",
    "clock": "Its rises and falls come {when} than they should. Correct its times or its time "
    "zone, or leave these readings out.",
    "drift": "It moves steadily away from the others. Leave these readings out and test the "
    "logger. If it is sound, look for a growing leak nearby.",
    "jump": "From here on it reads at another level beside the others. Leave these readings out "
    "and test the logger. If it is sound, look for a burst or a moved valve nearby.",
    "offset": "It reads a constant amount {side} the model. Check {datum}, or fit its offset.",
    "all": "All loggers rise and fall {when} than the model. Check their time zone and the start "
    "of the run, or else the model's patterns.",
}
_DATUM = {"flow": "the meter's zero, and for a leak beyond it"}
_FAR_OFF = 20.0  # metres
_COLUMNS = {
    **dict.fromkeys(("quantity", "id", "kind"), str),
    **dict.fromkeys(("start", "end", "size"), float),
    **dict.fromkeys(("unit", "remedy"), str),
}


def check_observations(
    net: Network,
    observations: Observations,
    *,
    units: System = "si",
    model: Literal["rigid", "quasi-steady"] = "quasi-steady",
    **options: Any,
) -> pd.DataFrame:
    """Look for faulty loggers, by comparing each with the others and with the model.

    Nothing is changed or dropped: `observations.without(findings)` does that. If the model's run
    fails, this warns, and from then on compares the loggers only with each other.

    Args:
        net: the network. It need not be calibrated.
        observations: from `read_observations`.
        units: `"file"` gives sizes as EPANET would report them.
        model: as in `simulate`.
        **options: those of `simulate`, such as `schedule` or `hydraulic_step`.

    Returns:
        A row for each finding: the logger's `quantity` and `id`, the `kind` (`"stuck"`, `"spike"`,
        `"clock"`, `"drift"`, `"jump"` or `"offset"`), its `start` and `end` in seconds, its `size`
        and `unit`, and a `remedy`. A clock that is off in all loggers is one row, with no id.
        `attrs["failure"]` says why the model's run failed, or is "".
    """
    require_network(net)
    check_system(units)
    if not isinstance(observations, Observations):
        raise TypeError("`observations` must come from hydrojax.read_observations.")
    seen = lined_up(net, observations)
    values, failure = modelled(net, seen, {"model": model, **options})
    if failure:
        message = "The model's run fails, so from then on loggers are compared only with each other"
        warnings.warn(f"{message}, and no offset can be seen. {failure}", StudyWarning, 2)
    _warn_of_datum(seen, values)
    rows = [_row(f, seen, net.topology, units) for f in faults(Record(seen, values), net.topology)]
    frame = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    # The times must serve `observations.without`, whichever clock the network has.
    frame[["start", "end"]] += observations.time[-1] - seen.time[-1]
    frame.attrs["failure"] = failure
    return frame


def _warn_of_datum(seen: Observations, values: Grid) -> None:
    """What all loggers share is no logger's offset, but so much is no error of a model's."""
    for quantity, other in (("head", "pressures"), ("pressure", "heads")):
        errors = (seen.values - values)[:, [s.quantity == quantity for s in seen.sensors]]
        if np.isfinite(errors).any() and abs(off := np.nanmedian(errors)) > _FAR_OFF:
            side = "above" if off > 0 else "below"
            message = (
                f"Most of the {quantity}s are some {abs(off):.0f} m {side} the model's. Check "
                f"their unit and datum, and that they are not {other}."
            )
            warnings.warn(message, StudyWarning, stacklevel=3)


def faults(record: Record, topology: Topology) -> list[Finding]:
    """One fault would pass for another, so each check sees only the readings not yet flagged."""
    found = [f for sensor in record.with_at_least(2) for f in stuck(record, sensor)]
    leaps = spikes(record.without(found))
    lags = clocks(record.without(found + leaps), bool(topology.tank_ids))
    # Beside the others, a late logger seems to spike at every sudden change.
    found += lags + [leap for leap in leaps if not any(_holds(lag, leap) for lag in lags)]
    rest = record.without(found)
    found += [f for s in rest.with_at_least(drift.FEWEST_READINGS) for f in drift.drift(rest, s)]
    found += offsets(record.without(found), topology)
    return sorted(found, key=lambda f: (-1 if f.sensor is None else f.sensor, f.start))


def _holds(one: Finding, other: Finding) -> bool:
    return one.sensor == other.sensor and one.start <= other.start <= one.end


def modelled(net: Network, seen: Observations, options: dict[str, Any]) -> tuple[Grid, str]:
    """As an experiment, whose program is stored, while a `save` function is traced each time."""
    times = seen.time - (float(options["initial"].time) if options.get("initial") else 0.0)
    options, nothing = options | {"report_times": times}, Unknowns((), pd.DataFrame())
    values, failure = readings(Experiment(net, nothing, seen.sensors, None, options), np.zeros(0))
    return np.array(values), str(failure.of(net.topology).explain())


def _row(found: Finding, seen: Observations, topology: Topology, system: System) -> tuple:
    quantity, name = ("", "") if found.sensor is None else seen.sensors[found.sensor]
    unit = Unit("s") if found.kind == "clock" else topology.units.of(quantity, system)
    remedy = _REMEDIES[found.kind if name else "all"].format(
        when="later" if found.size > 0 else "earlier",
        side="above" if found.size > 0 else "below",
        datum=_DATUM.get(quantity, "its elevation and its zero"),
    )
    size = found.size / unit.factor
    return quantity, name, found.kind, found.start, found.end, size, unit.name, remedy
