"""An independent check of one instant's equations and device conditions.

Plain NumPy, in EPANET's own units and straight from its manual. It shares no law with the product,
and judges EPANET's answers as well as ours.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from hydrojax.network.graph import supplied
from hydrojax.network.topology import Headloss, PumpKind, ValveKind

FT, CFS = 0.3048, 0.3048**3


@dataclass
class Instant:
    """SI values. `told_shut` links are closed by command. `regulating` valves have a setting."""

    head: np.ndarray
    flow: np.ndarray
    status: np.ndarray
    setting: np.ndarray
    told_shut: np.ndarray
    regulating: np.ndarray


def ours(result, row):
    """Needs head, flow, status, opening and setting saved. A set valve is taken to regulate."""
    head, flow, status, setting, opening = (
        np.asarray(getattr(result, name))[row]
        for name in ("head", "flow", "status", "setting", "opening")
    )
    topology = result.topology
    freed = topology.initial_status == 1
    for table in (topology.controls, topology.rules):
        freed[table.link[table.action == 1]] = True
    return Instant(head, flow, status, setting, opening == 0, (status == 2) | ~freed)


def epanets(net, run, row):
    topology, units = net.topology, net.topology.units
    pressure = topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.PBV)
    scale = np.select([pressure, topology.is_valve(ValveKind.FCV)], [units.pressure, units.flow], 1)
    setting, status = run.setting[row] * scale, run.status[row]
    told_shut = (status == 0) & (setting == 0)
    told_shut[topology.pipes] = (status[topology.pipes] == 0) & ~topology.check_valve
    return Instant(run.head[row], run.flow[row], status, setting, told_shut, setting != 0)


def violations(net, at, time, head_tolerance=2e-3, flow_tolerance=1e-5):
    """What is wrong with the instant, as (kind, element id) pairs."""
    check = _Audit(net, at, head_tolerance, flow_tolerance)
    return [*check.junctions(time), *check.tanks(), *check.links()]


def created_water(net, run):
    """The times at which EPANET's tanks hold other than what flowed in, give or take 2 s of it."""
    topology, area = net.topology, np.asarray(net.params.tank_area)
    inflow, steps = run.demand[:-1, topology.tanks], np.diff(run.time)[:, None]
    extra = np.diff(run.head[:, topology.tanks], axis=0) * area - inflow * steps
    plain = (topology.tank_curves.points == 0) & ~topology.tank_overflows
    wrong = plain & (np.abs(extra) > 2 * np.abs(inflow) + 2e-4 * np.abs(inflow) * steps + 1e-3)
    return [(run.time[row + 1], topology.tank_ids[tank]) for row, tank in np.argwhere(wrong)]


def lost_water(net, run, row):
    """What the junctions take in beyond their demand, counting the seepage that EPANET hides."""
    topology, head = net.topology, run.head[row]
    seepage = (head[topology.start] - head[topology.end]) * FT**2 / 1e8
    flow = np.where(run.status[row] == 0, seepage, run.flow[row])
    inward = 1.0 * (topology.end < topology.junctions.stop) - (
        topology.start < topology.junctions.stop
    )
    return flow @ inward - run.demand[row, topology.junctions].sum()


class _Audit:
    def __init__(self, net, at, head_tolerance, flow_tolerance):
        self.t, self.at, self.dh, self.dq = net.topology, at, head_tolerance, flow_tolerance
        self.p = {name: np.asarray(value) for name, value in vars(net.params).items()}
        t, p = self.t, self.p
        self.elevation = np.concatenate([p["elevation"], p["reservoir_head"], p["tank_elevation"]])
        self.level = (at.head - self.elevation)[t.tanks]
        self.full, self.empty = np.zeros((2, len(at.head)), bool)
        self.full[t.tanks] = (self.level >= p["tank_max_level"] - 1e-8) & ~t.tank_overflows
        self.empty[t.tanks] = self.level <= p["tank_min_level"] + 1e-8
        self.supplied = supplied(t, at.status > 0)
        self.drop = at.head[t.start] - at.head[t.end]
        self.cfs = at.flow / CFS * t.units.flow_rounding
        self.asked = np.zeros(len(at.head))

    def junctions(self, time):
        t, p, at = self.t, self.p, self.at
        period = int((time + t.times.pattern_start) // t.times.pattern_step)
        factors = [row[period % n] for row, n in zip(p["patterns"], t.pattern_length, strict=True)]
        demand = p["base_demand"] * np.array([*factors, 1.0])[t.demand_pattern]
        np.add.at(self.asked, t.demand_junction, demand * p["demand_multiplier"])
        inflow = np.zeros(len(at.head))
        np.add.at(inflow, t.end, at.flow)
        np.add.at(inflow, t.start, -at.flow)
        pressure = at.head - self.elevation
        least, most = (self._outflow(pressure + shift) for shift in (-self.dh, self.dh))
        wrong = (inflow < least - self.dq) | (inflow > most + self.dq)
        return [("mass balance", t.node_ids[n]) for n in np.flatnonzero(wrong[t.junctions])]

    def _outflow(self, pressure):
        t, p, out = self.t, self.p, self.asked.copy()
        if t.options.pressure_driven:
            span = p["required_pressure"] - p["minimum_pressure"]
            share = np.clip((pressure - p["minimum_pressure"]) / span, 0, 1)
            out = np.where(out > 0, out * share**t.options.pressure_exponent, out)
        at = pressure[t.emitter_junction]
        sign = np.sign(at) if t.options.emitter_backflow else at > 0
        emitted = sign * p["emitter_coefficient"] * np.abs(at) ** t.options.emitter_exponent
        out[t.emitter_junction] += emitted
        for pipe, area, growth in zip(
            t.leak_pipe, p["leak_area"], p["leak_expansion"], strict=True
        ):
            ends = [n for n in (t.start[pipe], t.end[pipe]) if n < t.junctions.stop]
            for node in ends:
                h = max(pressure[node], 0)
                speed = (2 * 32.2 * FT * h) ** 0.5
                out[node] += 0.6 * (area + growth * h) * speed * p["length"][pipe] / len(ends)
        return out

    def tanks(self):
        p = self.p
        outside = (self.level < p["tank_min_level"] - 1e-7) | (
            self.level > p["tank_max_level"] + 1e-7
        )
        return [("tank beyond its limits", self.t.tank_ids[n]) for n in np.flatnonzero(outside)]

    def links(self):
        t, at = self.t, self.at
        pipe_loss, trickle = self._pipe_loss(self.cfs[t.pipes]), self.dq / CFS
        throttles = at.setting[t.valves] * (t.valve_kind == ValveKind.TCV)
        trickling = np.concatenate(
            [
                self._pipe_loss(np.full(len(pipe_loss), trickle)),
                np.zeros(len(t.pump_ids)),
                0.02517 * throttles * trickle**2 / (self.p["valve_diameter"] / FT) ** 4 * FT,
            ]
        )
        for link in range(len(at.flow)):
            flow, source, sink = at.flow[link], t.start[link], t.end[link]
            if flow < 0:
                source, sink = sink, source
            if at.status[link] == 0:
                problem = "flow in a shut link" if abs(flow) > self.dq else self._wrongly_shut(link)
            elif abs(flow) > self.dq and (self.empty[source] or self.full[sink]):
                problem = "flow past a tank limit"
            elif abs(flow) < 1e-8 and abs(self.drop[link]) < trickling[link]:
                problem = None  # so resistant that any head drop fits within the flow's tolerance
            elif link < t.pipes.stop:
                backward = t.check_valve[link] and flow < -self.dq
                problem = "reverse flow" if backward else self._law(link, pipe_loss[link])
            elif link < t.pumps.stop:
                problem = self._pump(link)
            else:
                problem = self._valve(link)
            if problem:
                yield problem, t.link_ids[link]

    def _law(self, link, loss, name="head loss"):
        if self.supplied[self.t.start[link]] and abs(self.drop[link] - loss) > self.dh + 1e-4 * abs(
            loss
        ):
            return name
        return None

    def _pipe_loss(self, q):
        p = self.p
        length, d, rough = p["length"] / FT, p["diameter"] / FT, p["roughness"]
        if self.t.options.headloss == Headloss.HAZEN_WILLIAMS:
            loss = 4.727 * length / rough**1.852 / d**4.871 * np.abs(q) ** 1.852
        elif self.t.options.headloss == Headloss.CHEZY_MANNING:
            loss = (4 * rough / (1.49 * np.pi * d**2)) ** 2 * (d / 4) ** -1.333 * length * q**2
        else:
            re = np.maximum(4 * np.abs(q) / (np.pi * d * p["viscosity"] / FT**2), 1e-9)
            grain = rough / FT / d / 3.7
            y2 = grain + 5.74 / 4000**0.9
            y3 = -2 * np.log10(y2)
            fa, r = y3**-2, re / 2000
            fb = fa * (2 - 0.00514215 / (y2 * y3))
            x = 7 * fa - fb, 0.128 - 17 * fa + 2.5 * fb, -0.128 + 13 * fa - 2 * fb
            dunlop = x[0] + r * (x[1] + r * (x[2] + r * (0.032 - 3 * fa + 0.5 * fb)))
            turbulent = 0.25 / np.log10(grain + 5.74 / re**0.9) ** 2
            f = np.select([re < 2000, re < 4000], [64 / re, dunlop], turbulent)
            loss = f * length / d * (q / (np.pi * d**2 / 4)) ** 2 / 64.4
        return np.sign(q) * (loss + 0.02517 * p["minor_loss"] * q**2 / d**4) * FT

    def _lift(self, pump, flow, speed):
        t, p = self.t, self.p
        x, y = (p[f"pump_curve_{name}"][pump, : t.pump_points[pump]] for name in ("flow", "head"))
        if t.pump_kind[pump] == PumpKind.ONE_POINT:
            x, y = [0, x[0], 2 * x[0]], [1.33334 * y[0], y[0], 0]
        if t.pump_kind[pump] == PumpKind.MULTI_POINT:
            return speed**2 * min(y[0] if x[0] > 0 else np.inf, _extended(flow / speed, x, y))
        n = np.log((y[0] - y[2]) / (y[0] - y[1])) / np.log(x[2] / x[1])
        return speed**2 * (y[0] - (y[0] - y[1]) * (max(flow, 0) / speed / x[1]) ** n)

    def _pump(self, link):
        pump, flow, speed = link - self.t.pumps.start, self.at.flow[link], self.at.setting[link]
        if flow < -self.dq:
            return "reverse flow"
        if self.t.pump_kind[pump] != PumpKind.CONSTANT_POWER:
            return self._law(link, -self._lift(pump, flow, speed), "pump curve")
        lift = 8.814 * self.p["pump_power"][pump] / 745.7 * speed**3 / max(self.cfs[link], 1e-12)
        return self._law(link, -lift * FT, "pump power")

    def _valve(self, link):
        t, at, valve = self.t, self.at, link - self.t.valves.start
        kind, q, setting = t.valve_kind[valve], self.cfs[link], at.setting[link]
        per_k = 0.02517 * q * abs(q) / (self.p["valve_diameter"][valve] / FT) ** 4 * FT
        wide_open = self.p["valve_minor_loss"][valve] * per_k
        x, y = (
            v[valve, : t.valve_curves.points[valve]] for v in (t.valve_curves.x, t.valve_curves.y)
        )
        if kind == ValveKind.GPV:
            return self._law(link, np.sign(q) * _extended(abs(at.flow[link]), x, y))
        if not at.regulating[link]:
            return self._law(link, wide_open)
        if kind == ValveKind.TCV:
            return self._law(link, setting * per_k)
        if kind == ValveKind.PCV:
            return self._law(link, wide_open / (np.interp(setting, x, y) / 100) ** 2)
        if kind == ValveKind.PBV:
            return self._law(link, setting if abs(wide_open) <= setting else wide_open)
        over, tolerance = self._over(link), self.dq if kind == ValveKind.FCV else self.dh
        if kind != ValveKind.FCV and at.flow[link] < -self.dq:
            return "reverse flow"
        if not self.supplied[t.start[link]]:
            return None
        if at.status[link] == 2:
            fine = abs(over) <= tolerance and self.drop[link] >= wide_open - self.dh
            return None if fine else "active valve"
        if over > tolerance and not (kind == ValveKind.PSV and self._only_way(link)):
            return "open valve past its setting"
        return self._law(link, wide_open)

    def _over(self, link):
        t, at = self.t, self.at
        kind, pressure = t.valve_kind[link - t.valves.start], at.head - self.elevation
        if kind == ValveKind.FCV:
            return at.flow[link] - at.setting[link]
        if kind == ValveKind.PRV:
            return pressure[t.end[link]] - at.setting[link]
        return at.setting[link] - pressure[t.start[link]]

    def _only_way(self, link):
        others = (self.at.status > 0) & (np.arange(len(self.at.flow)) != link)
        limited = self.t.is_valve(ValveKind.FCV) & (self.at.status == 2)
        return not supplied(self.t, others & ~limited)[self.t.end[link]]

    def _ways(self):
        """Whether each link could carry water forward, and backward, if pushed hard enough."""
        t, at = self.t, self.at
        checked = t.is_valve(ValveKind.PRV, ValveKind.PSV) & at.regulating
        one_way = checked.copy()
        one_way[t.pipes], one_way[t.pumps] = t.check_valve, True
        forward = ~at.told_shut & ~self.empty[t.start] & ~self.full[t.end]
        backward = ~at.told_shut & ~one_way & ~self.empty[t.end] & ~self.full[t.start]
        for link in np.flatnonzero(checked & (at.status == 0)):
            forward[link] &= self._over(link) < -self.dh
        return forward, backward

    def _wrongly_shut(self, link):
        t, at = self.t, self.at
        if at.told_shut[link]:
            return None
        forward, backward = self._ways()
        push, pump = self.drop[link], link - t.pumps.start
        if 0 <= pump < len(t.pump_ids):
            if t.pump_kind[pump] == PumpKind.CONSTANT_POWER:
                stuck = forward[link] and self._could_deliver(link, forward, backward)
                return "idle constant-power pump" if stuck else None
            push += self._lift(pump, 0.0, at.setting[link])
        known = self.supplied[t.start[link]] and self.supplied[t.end[link]]
        pushed = (forward[link] and push > self.dh) or (backward[link] and push < -self.dh)
        return "shut against its push" if known and pushed else None

    def _could_deliver(self, link, forward, backward):
        """Such a pump lifts without limit, so it needs only a source behind and a store ahead."""
        t, nodes = self.t, len(self.at.head)
        tails = np.concatenate([t.start[forward], t.end[backward]])
        heads = np.concatenate([t.end[forward], t.start[backward]])
        graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes)).tocsr()
        ahead = breadth_first_order(graph, t.end[link], return_predecessors=False)
        behind = breadth_first_order(graph.T, t.start[link], return_predecessors=False)
        return ahead.max() >= t.junctions.stop and behind.max() >= t.junctions.stop


def _extended(at, x, y):
    k = int(np.clip(np.searchsorted(x, at), 1, len(x) - 1))
    return y[k - 1] + (y[k] - y[k - 1]) * (at - x[k - 1]) / (x[k] - x[k - 1])
