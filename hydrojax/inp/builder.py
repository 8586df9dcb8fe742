"""Building a network in Python. It is spelled out as an EPANET file in SI units, and read."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, Self

from hydrojax.inp.options import NO_DEFAULT_PATTERN
from hydrojax.inp.reader import parse
from hydrojax.inp.writer import quoted
from hydrojax.network.network import Network

Curve = Sequence[tuple[float, float]]
# EPANET wants nodes before links, and links before what refers to them.
_ORDER = (
    *("TITLE", "OPTIONS", "TIMES", "PATTERNS", "CURVES", "JUNCTIONS", "RESERVOIRS", "TANKS"),
    *("PIPES", "PUMPS", "VALVES", "EMITTERS", "LEAKAGE", "STATUS", "CONTROLS", "RULES"),
    "COORDINATES",
)


class NetworkBuilder:
    """Collects elements, in any order, for `build`. Every number is SI: m, m3/s, s, W.

    >>> builder = NetworkBuilder(duration=86400)
    >>> builder.add_reservoir("R", head=50).add_junction("J", elevation=10, demand=0.02)
    >>> net = builder.add_pipe("P", "R", "J", length=500, diameter=0.2, roughness=120).build()

    Args:
        headloss: the pipe law. Roughness is then a C factor, a height in metres, or Manning's n.
        required_pressure: if given, demand is pressure-driven, and met in full from this pressure.
    """

    def __init__(
        self,
        *,
        title: str = "",
        headloss: Literal["H-W", "D-W", "C-M"] = "H-W",
        duration: float = 0.0,
        hydraulic_step: float = 3600.0,
        pattern_step: float = 3600.0,
        report_step: float = 3600.0,
        minimum_pressure: float = 0.0,
        required_pressure: float | None = None,
    ) -> None:
        self._lines: dict[str, list[str]] = defaultdict(list)
        self._roughness_scale = 1e3 if headloss == "D-W" else 1.0
        self._lines["TITLE"] += title.splitlines()
        self._add("OPTIONS", "UNITS", "CMS")
        self._add("OPTIONS", "HEADLOSS", headloss)
        # Otherwise a pattern named "1" would apply to every demand that names none.
        self._add("OPTIONS", "PATTERN", NO_DEFAULT_PATTERN)
        if required_pressure is not None:
            self._add("OPTIONS", "DEMAND", "MODEL", "PDA")
            self._add("OPTIONS", "MINIMUM", "PRESSURE", minimum_pressure)
            self._add("OPTIONS", "REQUIRED", "PRESSURE", required_pressure)
        self._add("TIMES", "DURATION", duration, "SECONDS")
        steps = {"HYDRAULIC": hydraulic_step, "PATTERN": pattern_step, "REPORT": report_step}
        for name, step in steps.items():
            self._add("TIMES", name, "TIMESTEP", step, "SECONDS")

    def add_junction(
        self,
        name: str,
        *,
        elevation: float = 0.0,
        demand: float = 0.0,
        pattern: str | None = None,
        emitter: float | None = None,
        position: tuple[float, float] | None = None,
    ) -> Self:
        """`emitter` is the outflow at 1 m of pressure, and grows with its square root."""
        if emitter is not None:
            self._add("EMITTERS", name, emitter)
        return self._add_node("JUNCTIONS", name, position, elevation, demand, pattern)

    def add_reservoir(
        self,
        name: str,
        *,
        head: float,
        pattern: str | None = None,
        position: tuple[float, float] | None = None,
    ) -> Self:
        return self._add_node("RESERVOIRS", name, position, head, pattern)

    def add_tank(
        self,
        name: str,
        *,
        elevation: float,
        level: float,
        max_level: float,
        min_level: float = 0.0,
        diameter: float | None = None,
        volume_curve: Curve | None = None,
        overflow: bool = False,
        position: tuple[float, float] | None = None,
    ) -> Self:
        """Give a `diameter`, or a `volume_curve` of (level, volume) points."""
        if (diameter is None) == (volume_curve is None):
            raise ValueError(f'Tank "{name}" needs either a diameter or a volume_curve.')
        sizes = elevation, level, min_level, max_level, 1.0 if diameter is None else diameter, 0
        curve = self._add_curve(volume_curve) or "*"
        return self._add_node("TANKS", name, position, *sizes, curve, "YES" if overflow else "NO")

    def add_pipe(
        self,
        name: str,
        start: str,
        end: str,
        *,
        length: float,
        diameter: float,
        roughness: float,
        minor_loss: float = 0.0,
        status: Literal["open", "closed", "cv"] = "open",
        leak_area: float | None = None,
        leak_expansion: float = 0.0,
    ) -> Self:
        """`leak_area` is in m2 for each metre of pipe, and grows by `leak_expansion` with head."""
        if leak_area is not None or leak_expansion:
            self._add("LEAKAGE", name, 1e8 * (leak_area or 0.0), 1e8 * leak_expansion)
        sizes = length, 1e3 * diameter, self._roughness_scale * roughness, minor_loss
        return self._add("PIPES", name, start, end, *sizes, status.upper())

    def add_pump(
        self,
        name: str,
        start: str,
        end: str,
        *,
        curve: Curve | None = None,
        power: float | None = None,
        speed: float = 1.0,
        pattern: str | None = None,
        status: Literal["open", "closed"] = "open",
    ) -> Self:
        """Give a `curve` of (flow, head) points, or a constant `power`."""
        if (curve is None) == (power is None):
            raise ValueError(f'Pump "{name}" needs either a curve or a power.')
        law = ("HEAD", self._add_curve(curve)) if power is None else ("POWER", power / 1e3)
        if status != "open":
            self._add("STATUS", name, status.upper())
        patterned = () if pattern is None else ("PATTERN", pattern)
        return self._add("PUMPS", name, start, end, *law, "SPEED", speed, *patterned)

    def add_valve(
        self,
        name: str,
        start: str,
        end: str,
        *,
        kind: Literal["PRV", "PSV", "FCV", "TCV", "PBV", "GPV", "PCV"],
        diameter: float,
        setting: float = 0.0,
        curve: Curve | None = None,
        minor_loss: float = 0.0,
        status: Literal["active", "open", "closed"] = "active",
    ) -> Self:
        """A GPV needs a `curve` of (flow, head loss). A PCV may have one, in percent."""
        if (curve is None and kind == "GPV") or (curve is not None and kind not in ("GPV", "PCV")):
            raise ValueError(
                f'Valve "{name}": a GPV needs a curve, and only a PCV may also have one.'
            )
        if status != "active":
            self._add("STATUS", name, status.upper())
        named = self._add_curve(curve)
        rest = (named, minor_loss) if kind == "GPV" else (setting, minor_loss, named)
        return self._add("VALVES", name, start, end, 1e3 * diameter, kind, *rest)

    def add_pattern(self, name: str, multipliers: Sequence[float]) -> Self:
        for row in range(max(1, math.ceil(len(multipliers) / 6))):
            self._add("PATTERNS", name, *multipliers[6 * row : 6 * row + 6])
        return self

    def add_control(self, text: str) -> Self:
        """In EPANET's words, such as `LINK P1 CLOSED IF NODE T ABOVE 4.5`. Times are hours."""
        self._lines["CONTROLS"] += text.strip().splitlines()
        return self

    def add_rule(self, text: str) -> Self:
        """In EPANET's words, from `RULE` on, one clause to a line."""
        self._lines["RULES"] += text.strip().splitlines()
        return self

    def build(self) -> Network:
        """Check the elements as `read_inp` would. `write_inp` can save the result."""
        sections = ([f"[{name}]", *self._lines[name], ""] for name in _ORDER if self._lines[name])
        text = "\n".join([*(line for lines in sections for line in lines), "[END]", ""])
        return parse("NetworkBuilder", text.encode(), "utf-8")

    def _add(self, section: str, *tokens: str | float | None) -> Self:
        words = []
        for token in tokens:
            if isinstance(token, str) and (not token or set(token) & set(';"\r\n')):
                raise ValueError(f"{token!r} cannot be an id: it is empty, or has ; or a quote.")
            if token is not None:
                words.append(quoted(token) if isinstance(token, str) else f"{float(token):.15g}")
        self._lines[section].append(" " + " ".join(words))
        return self

    def _add_node(
        self, section: str, name: str, position: Sequence[float] | None, *tokens: str | float | None
    ) -> Self:
        if position is not None:
            self._add("COORDINATES", name, *position)
        return self._add(section, name, *tokens)

    def _add_curve(self, points: Curve | None) -> str | None:
        if points is None:
            return None
        name = f"curve-{len(self._lines['CURVES']) + 1}"
        for x, y in points:
            self._add("CURVES", name, x, y)
        return name
