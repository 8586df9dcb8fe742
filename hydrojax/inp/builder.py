"""Building or editing a network in Python. Each element is spelled out in its file, and read."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

from hydrojax.errors import InpError
from hydrojax.inp.edition import Edition
from hydrojax.inp.links import roughness_scale, setting_scale
from hydrojax.inp.options import NO_DEFAULT_PATTERN
from hydrojax.inp.outflows import emitter_scale, leak_scale
from hydrojax.inp.removal import definition, remove_control, remove_rule
from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind

Curve = Sequence[tuple[float, float]]


class NetworkBuilder:
    """Collects elements, in any order, for `build`. Every number is SI: m, m3/s, s, W.

    >>> builder = NetworkBuilder(duration=86400)
    >>> builder.add_reservoir("R", head=50).add_junction("J", elevation=10, demand=0.02)
    >>> net = builder.add_pipe("P", "R", "J", length=500, diameter=0.2, roughness=120).build()
    >>> halves = NetworkBuilder(net).split_pipe("P", junction="K", pipe="Q").build()

    Args:
        net: a network to edit a copy of, with its present parameters and options. Numbers are
            still SI, whatever the units of its file. It takes none of the other arguments.
        headloss: the pipe law. Roughness is then a C factor, a height in metres, or Manning's n.
        required_pressure: if given, demand is pressure-driven, and met in full from this pressure.
    """

    def __new__(cls, net: Any = None, **options: Any) -> Self:
        # Only here can an option that was given be told from one that was left to its default.
        if net is not None and not isinstance(net, Network):
            raise TypeError(f"NetworkBuilder edits a Network, not a {type(net).__name__}.")
        if net is not None and options:
            raise TypeError(
                f"An edited network keeps its options, so `{next(iter(options))}` cannot be given "
                "here. Change options with `net.with_options`."
            )
        return super().__new__(cls)

    def __init__(
        self,
        net: Network | None = None,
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
        self._edition = Edition(net, headloss)
        self._patch, draft = self._edition.patch, self._edition.draft
        self._units, self._options = draft.units, draft.options
        if net is not None:
            return
        self._add_lines("TITLE", title)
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
        """`emitter` is the outflow at 1 m of pressure, and grows with its square root.

        In an edited network, its emitter exponent, demand multiplier and default pattern apply.
        """
        units = self._units
        if emitter is not None:
            scale = emitter_scale(units, self._options.emitter_exponent)
            self._add("EMITTERS", name, emitter / scale)
        values = elevation / units.length, demand / units.flow, pattern
        return self._add_node("JUNCTIONS", name, position, *values)

    def add_reservoir(
        self,
        name: str,
        *,
        head: float,
        pattern: str | None = None,
        position: tuple[float, float] | None = None,
    ) -> Self:
        return self._add_node("RESERVOIRS", name, position, head / self._units.length, pattern)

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
        unit = self._units.length
        given = elevation, level, min_level, max_level, 1.0 if diameter is None else diameter, 0
        sizes = (size / unit for size in given)
        curve = self._add_curve(volume_curve, unit, unit**3) or "*"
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
        units = self._units
        if leak_area is not None or leak_expansion:
            scale = leak_scale(units)
            self._add("LEAKAGE", name, (leak_area or 0.0) / scale, leak_expansion / scale)
        grain = roughness_scale(units, self._options.headloss)
        sizes = length / units.length, diameter / units.diameter, roughness / grain, minor_loss
        self._add("PIPES", name, start, end, *sizes, status.upper())
        if status.lower() != "cv":
            self._edition.override_ranges(name, status.upper())
        return self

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
        units = self._units
        named = self._add_curve(curve, units.flow, units.length)
        law = ("HEAD", named) if power is None else ("POWER", power / units.power)
        self._edition.override_ranges(name, speed)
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
        units = self._units
        setting = setting / setting_scale(units, ValveKind.__members__.get(kind.upper()))
        self._edition.override_ranges(name, "OPEN" if kind == "GPV" else setting)
        if status != "active":
            self._add("STATUS", name, status.upper())
        named = self._add_curve(curve, *((units.flow, units.length) if kind == "GPV" else (1, 1)))
        rest = (named, minor_loss) if kind == "GPV" else (setting, minor_loss, named)
        return self._add("VALVES", name, start, end, diameter / units.diameter, kind, *rest)

    def add_pattern(self, name: str, multipliers: Sequence[float]) -> Self:
        self._edition.make_room_for_pattern(name)
        for row in range(max(1, math.ceil(len(multipliers) / 6))):
            self._add("PATTERNS", name, *multipliers[6 * row : 6 * row + 6])
        return self

    def add_control(self, text: str) -> Self:
        """In EPANET's words, such as `LINK P1 CLOSED IF NODE T ABOVE 4.5`. Times are hours."""
        return self._add_lines("CONTROLS", text.strip())

    def add_rule(self, text: str) -> Self:
        """In EPANET's words, from `RULE` on, one clause to a line."""
        return self._add_lines("RULES", text.strip())

    def split_pipe(
        self,
        name: str,
        *,
        junction: str,
        pipe: str,
        fraction: float = 0.5,
        elevation: float | None = None,
        demand: float = 0.0,
        pattern: str | None = None,
        emitter: float | None = None,
    ) -> Self:
        """Put a new `junction` at this `fraction` of the way from a pipe's start to its end.

        The first part keeps the id, and any check valve, status and controls. The new `pipe` is
        the rest. By default the junction's `elevation` lies between those of the ends.
        """
        row = definition(self._patch, "link", name)
        if row.section != "PIPES":
            raise InpError(f'"{name}" is a {row.section[:-1].lower()}. Only a pipe can be split.')
        if not 0 < fraction < 1:
            raise ValueError(f"`fraction` must lie between 0 and 1, but is {fraction}.")
        self._edition.check_free("node", junction)
        self._edition.check_free("link", pipe)
        if elevation is None:
            elevation = self._edition.elevation_along(row, fraction)
        self.add_junction(
            junction, elevation=elevation, demand=demand, pattern=pattern, emitter=emitter
        )
        self._edition.split(row, junction, pipe, float(fraction))
        return self

    def remove_node(self, name: str) -> Self:
        """With its demands, emitter, coordinates and so on. `build` fails if links still join it,
        or a control or rule uses it, unless another node has been added with its id."""
        self._edition.remove("node", name)
        return self

    def remove_link(self, name: str) -> Self:
        """With its status, leakage, vertices and so on. `build` fails if a control or rule uses
        it, unless another link has been added with its id."""
        self._edition.remove("link", name)
        return self

    def remove_control(self, text: str) -> Self:
        """By its words, as they stand in the file or were given to `add_control`."""
        remove_control(self._patch, text)
        return self

    def remove_rule(self, name: str) -> Self:
        """By the id that follows `RULE`."""
        remove_rule(self._patch, name)
        return self

    def build(self) -> Network:
        """Check the elements as `read_inp` would. `write_inp` can save the result."""
        return self._edition.network()

    def _add(self, section: str, *tokens: str | float | None) -> Self:
        given = [token for token in tokens if token is not None]
        for token in given:
            if isinstance(token, str):
                self._edition.check_id(token)
        self._patch.add(section, *given)
        return self

    def _add_lines(self, section: str, text: str) -> Self:
        for line in text.splitlines():
            self._patch.add_line(section, line)
        return self

    def _add_node(
        self, section: str, name: str, position: Sequence[float] | None, *tokens: str | float | None
    ) -> Self:
        if position is not None:
            self._add("COORDINATES", name, *position)
        return self._add(section, name, *tokens)

    def _add_curve(self, points: Curve | None, x_unit: float, y_unit: float) -> str | None:
        if points is None:
            return None
        name = self._patch.unused(f"curve-{len(self._patch.rows('CURVES')) + 1}", "CURVES")
        for x, y in points:
            self._add("CURVES", name, x / x_unit, y / y_unit)
        return name
