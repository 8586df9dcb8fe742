"""What `schedule_pumps` returns."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hydrojax.display import Summarised, Summary
from hydrojax.errors import clock
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule
from hydrojax.run.result import Result
from hydrojax.studies.design.searching import Ending

KILOWATT_HOUR = 3.6e6


@dataclass(frozen=True, eq=False, repr=False)
class PumpPlan(Summarised):
    """The result of `schedule_pumps`. Costs and energies are those of all pumps, over the run.

    Attributes:
        network: with the plan as its controls, and the plan's duration. `write_inp` saves it.
        schedule: the same speeds, 0 at rest, for `simulate(..., keep_controls=True)`.
        result: the quasi-steady run of `network`, at each report time and each switch.
        cost: of the energy, with the demand charge, in the money of the file's prices.
        energy: in J.
        peak_power: in W.
        starts: how often each scheduled pump starts, by id.
        superseded: a phrase for each control, rule and speed pattern that the plan replaces.
        own_cost: under the file's own operation, or NaN if that cannot be run.
        own_energy: likewise.
        own_breach: the limit that the file's own operation misses most, or "".
        solves: the count of hydraulic solves.
        seconds: how long the search took.
        ended: `"finished"`, `"time limit"` or `"interrupted"`.
    """

    network: Network
    schedule: Schedule
    result: Result
    cost: float
    energy: float
    peak_power: float
    starts: dict[str, int]
    superseded: tuple[str, ...]
    own_cost: float
    own_energy: float
    own_breach: str
    solves: int
    seconds: float
    ended: Ending

    def to_pandas(self) -> pd.DataFrame:
        """A row for each spell at one speed: `pump`, `start` and `stop` in seconds, and `speed`."""
        time, rows = np.asarray(self.schedule.time), []
        for pump, speeds in self.schedule.speed.items():
            changes = np.flatnonzero(np.diff(speeds := np.asarray(speeds), prepend=-1.0))
            stops = [*time[changes[1:]], self.network.topology.times.duration]
            spells = zip(time[changes], stops, speeds[changes], strict=True)
            rows += [(pump, *spell) for spell in spells if spell[2]]
        return pd.DataFrame(rows, columns=pd.Index(["pump", "start", "stop", "speed"]))

    def _summary(self) -> Summary:
        own = f"{self.own_cost:,.2f}, for {self.own_energy / KILOWATT_HOUR:,.1f} kWh"
        own = "cannot be run" if math.isnan(self.own_cost) else own
        rows = {
            "cost": f"{self.cost:,.2f}, for {self.energy / KILOWATT_HOUR:,.1f} kWh",
            "the file's own": own + f": {self.own_breach}" * bool(self.own_breach),
            "starts": ", ".join(f"{pump}: {count}" for pump, count in self.starts.items()),
            "search": f"{self.ended}, after {self.solves:,} solves",
        }
        name, duration = Path(self.network.source.name).name, self.network.topology.times.duration
        return Summary(f"Pump plan for {clock(duration)} of {name}", rows)
