"""Seeded random towns of the kinds that are hard to run to the end.

A *layout* fixes what is compiled: the elements, and which controls and rules there are. A *draw*
then gives every size, level, demand, setting and time a value of its own.
"""

from functools import cache

import numpy as np
from networks import HOUR

import hydrojax as hj

DURATION = 8 * HOUR


class _Town:
    def __init__(self, seed):
        self.rng, self.streets = np.random.default_rng(seed), []
        required = 15 if seed % 2 else None
        self.b = hj.NetworkBuilder(duration=DURATION, required_pressure=required)
        self.b.add_pattern("day", np.ones(8)).add_pattern("hours", np.ones(8))

    def pipe(self, start, end, diameter=0.2, length=None, **more):
        length = length or self.rng.uniform(50, 900)
        name = f"{start}>{end}"
        self.b.add_pipe(name, start, end, length=length, diameter=diameter, roughness=120, **more)
        return name

    def junction(self, name, elevation, demand=0.0, pattern="day"):
        self.b.add_junction(name, elevation=elevation, demand=demand, pattern=pattern)
        return name

    def tank(self, name, elevation, diameter, top=3.0):
        self.b.add_tank(name, elevation=elevation, level=1, max_level=top, diameter=diameter)
        return name

    def street(self):
        return str(self.rng.choice(self.streets))

    def zone(self, name, inlet, elevation, count):
        """A tree of streets, with one loop if it is large."""
        nodes = [inlet]
        for n in range(count):
            nodes.append(self.junction(f"{name}{n}", elevation + self.rng.uniform(0, 12), 0.002))
            self.pipe(self.rng.choice(nodes[:-1]), nodes[-1], self.rng.uniform(0.12, 0.25))
        if count > 3:
            self.pipe(nodes[-1], nodes[1], 0.1)
        return nodes[1:]

    def operate(self, link, tank):
        """By levels, by a timer, or by rules on either."""
        match self.rng.integers(4):
            case 0:
                self.b.add_control(f"LINK {link} OPEN IF NODE {tank} BELOW 1")
                self.b.add_control(f"LINK {link} CLOSED IF NODE {tank} ABOVE 2.5")
            case 1:
                self.b.add_control(f"LINK {link} CLOSED AT TIME 2\nLINK {link} OPEN AT TIME 3")
            case 2:
                for n, (test, status) in enumerate([("BELOW 1", "OPEN"), ("ABOVE 2.5", "CLOSED")]):
                    self.b.add_rule(
                        f"RULE {link}{n}\nIF TANK {tank} LEVEL {test}\n"
                        f"THEN LINK {link} STATUS IS {status}"
                    )
            case _:
                self.pause(link)

    def pause(self, link):
        self.b.add_rule(
            f"RULE {link}\nIF SYSTEM TIME >= 2\nAND SYSTEM TIME < 4\n"
            f"THEN LINK {link} STATUS IS CLOSED\nELSE LINK {link} STATUS IS OPEN"
        )

    def works(self):
        """A pump, and a tower that floats on the main zone or that all water passes through."""
        self.b.add_reservoir("well", head=10)
        self.b.add_pump("pump", "well", self.junction("works", 5), curve=[(0.06, 50)])
        tower = self.tank("tower", 50, 14)
        through = self.rng.random() < 0.5
        self.streets = self.zone("main", tower if through else "works", 10, 7)
        self.pipe("works" if through else self.street(), tower, 0.25)
        self.operate("pump", tower)

    def break_tank(self, name):
        """A small tank that feeds a lower zone, filled by a pipe or a valve."""
        tank, kind = self.tank(name, 30, 4), self.rng.choice(["pipe", "cv", "FCV", "PSV"])
        if kind in ("pipe", "cv"):
            self.pipe(self.street(), tank, 0.1, status="cv" if kind == "cv" else "open")
        else:
            before, after = (self.junction(f"{name}-{end}", 15) for end in ("in", "out"))
            self.pipe(self.street(), before, 0.12), self.pipe(after, tank, 0.12)
            setting = 0.01 if kind == "FCV" else 25
            self.b.add_valve(name, before, after, kind=kind, diameter=0.1, setting=setting)
        low = self.zone(f"{name}-low", tank, 0, 2)
        if self.rng.random() < 0.4:
            spur = self.junction(f"{name}-spur", 5)
            self.pipe(self.street(), spur, 0.08)
            self.b.add_valve(f"{name}-prv", spur, low[0], kind="PRV", diameter=0.1, setting=15)

    def booster(self, name):
        """A hill with a tank, or one that has water only at certain hours."""
        outlet, kind = self.junction(f"{name}-out", 20), self.rng.integers(3)
        law = {"power": 2500} if self.rng.random() < 0.4 else {"curve": [(0.01, 30)]}
        self.b.add_pump(name, self.street(), outlet, **law)
        if kind:
            hill = self.zone(f"{name}-hill", outlet, 40, 2)
            self.pipe(hill[-1], self.tank(f"{name}-tank", 72, 6), 0.15)
            self.operate(name, f"{name}-tank")
        else:
            self.pipe(outlet, self.junction(f"{name}-tap", 45, 0.006, "hours"), 0.15)
            self.pause(name)

    def household(self, name):
        """A customer's own tank, as models of intermittent supply have it."""
        height = self.rng.uniform(5, 55)
        tank = self.tank(name, height - 1, self.rng.uniform(1, 6), top=1.0)
        before, after = (self.junction(f"{name}-{end}", height) for end in ("in", "out"))
        loss = 10 ** self.rng.uniform(4.5, 7.5)
        self.pipe(self.street(), before, 0.35, 0.1, minor_loss=loss, status="cv")
        if self.rng.random() < 0.7:
            self.b.add_valve(name, before, after, kind="PSV", diameter=0.012, setting=0)
        else:
            self.pipe(before, after, 0.05, 5)
        self.pipe(after, tank, 0.35, 0.1, status="cv")
        return tank


@cache
def layout(seed, households=None):
    town = _Town(seed)
    town.works()
    for n in range(town.rng.integers(1, 3)):
        town.break_tank(f"break{n}")
    for n in range(town.rng.integers(1, 3)):
        town.booster(f"boost{n}")
    for n in range(households or town.rng.integers(2, 9)):
        tank = town.household(f"house{n}")
        if seed % 2 and n % 2:  # the household uses its water
            town.pipe(tank, town.junction(f"house{n}-tap", -12, 0.0002), 0.03, 10)
    return town.b.build()


def drawn(net, seed):
    rng, params = np.random.default_rng(seed), net.params
    spreads = {"base_demand": 0.8, "diameter": 0.3, "length": 0.5, "tank_area": 0.7}
    spreads |= {"valve_setting": 0.4, "control_time": 0.2, "pump_power": 0.4}
    changes = {}
    for name, spread in spreads.items():
        value = np.asarray(getattr(params, name))
        changes[name] = value * rng.uniform(1 - spread, 1 + spread, value.shape)
    # A third of the tanks start at a limit.
    filled = np.clip(rng.uniform(-0.25, 1.25, len(net.tank_ids)), 0, 1)
    patterns = rng.uniform(0.2, 1.8, params.patterns.shape)
    patterns[net.topology.pattern_ids.index("hours"), 2:4] = 0
    levels = filled * np.asarray(params.tank_max_level)
    return net.replace(**changes, tank_initial_level=levels, patterns=patterns)
