"""A small pumped town with a tariff, and EPANET's verdict on a day of it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

PRICES = np.array([1.0, 1.0, 4.0, 4.0, 2.0, 3.0])
# Two equal pumps lift to a tank. Their ids look like numbers, and the units are American.
TOWN = """
[JUNCTIONS]
 A 0 0
 B 30 500 use
[RESERVOIRS]
 R 0
[TANKS]
 T 120 8 1 18 45 0
[PIPES]
 main A B 2000 10 120
 riser B T 500 10 120
 twin B T 800 6 120
[PUMPS]
 1 R A HEAD lift
 2 R A HEAD lift PATTERN off
[CURVES]
 lift 600 140
 eff 0 20
 eff 600 75
 eff 1200 50
[PATTERNS]
 use 0.6 0.8 1.3 1.4 1.1 0.8
 price 1 1 4 4 2 3
 off 0
[CONTROLS]
 LINK 1 OPEN IF NODE T BELOW 9
 LINK 1 CLOSED IF NODE T ABOVE 14
[RULES]
{rules}
[ENERGY]
 GLOBAL PRICE 0.1
 GLOBAL PATTERN price
 PUMP 1 EFFICIENCY eff
 PUMP 2 EFFICIENCY eff
 DEMAND CHARGE {charge}
[TIMES]
 DURATION 6:00
[END]
"""


def town_file(folder: Path, rules: str = "", charge: float = 0.0) -> Path:
    (path := folder / "town.inp").write_text(TOWN.format(rules=rules, charge=charge))
    return path


class Verdict(NamedTuple):
    """From every step of EPANET's. `peak` is in kW, and `pressure` is junction B's least."""

    cost: float
    peak: float
    pressure: float
    tank_is_kept: bool
    starts: list[int]


def verdict(net: hj.Network) -> Verdict:
    run, pumps = run_epanet(net, every_step=True, accuracy=1e-5), net.topology.pumps
    power, hours = run.power[:-1, pumps].sum(axis=1) / 1e3, run.time / 3600
    cost = np.sum(power * np.diff(hours) * 0.1 * PRICES[hours[:-1].astype(int)])
    feet, running = run.head[:, -1] / 0.3048 - 120, run.setting[:-1, pumps] > 0
    kept = feet.min() > 1.001 and feet.max() < 17.999 and feet[-1] >= feet[0]
    starts = (running & ~np.roll(running, 1, axis=0)).sum(axis=0)
    pressure = run.head[:, 1].min() - 30 * 0.3048
    return Verdict(float(cost), power.max(), pressure, bool(kept), starts.tolist())
