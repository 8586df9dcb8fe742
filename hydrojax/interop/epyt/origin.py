"""The file that a model was opened from, which settles what the toolkit leaves in doubt.

It never overrules the toolkit. It only says which of two meanings a value of the toolkit's has.
"""

import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydrojax.errors import InpError, InpWarning
from hydrojax.inp.reader import read_inp
from hydrojax.network.logic import Action, Status
from hydrojax.network.network import Network
from hydrojax.network.units import HORSEPOWER, Units

_MOST_REOPENINGS = 20


class Origin:
    """`net` is None if there is no such file, or it cannot be read."""

    def __init__(self, model: Any) -> None:
        self.net: Network | None = None
        opened = getattr(model.api, "inpfile", None)
        paths = [os.fsdecode(opened)] if isinstance(opened, bytes) else []
        # EPyT opens a copy, and later saves over it.
        if paths == [getattr(model, "TempInpFile", None)]:
            paths.insert(0, model.InputFile)
        if path := next((path for path in paths if Path(path).is_file()), None):
            # EPANET goes on past faults, and the user may since have mended them.
            with suppress(InpError), warnings.catch_warnings(action="ignore", category=InpWarning):
                self.net = read_inp(path)

    def listed(self, kind: str) -> tuple[str, ...]:
        """The elements with an "emitter" or a "leak". The toolkit cannot tell 0 from none."""
        return getattr(self.net, f"{kind}_ids", ())

    def power(self, name: str, held: float, units: Units) -> float:
        """A pump's power in these units. EPANET holds a file's in horsepower, but not a user's."""
        if self.net is None and units.metric:
            _warn(
                f'pump "{name}" is given {held:g} kW. If that came from the model\'s file, which '
                "cannot be read, EPANET has made it 1.341 times too large."
            )
        if self.net is not None and name in self.net.pump_ids:
            watts = float(self.net.params.pump_power[self.net.pump_ids.index(name)])
            # Some of EPyT's runs save and reopen the model, which converts it once more.
            for again in range(_MOST_REOPENINGS if units.metric else 1):
                expected = watts / HORSEPOWER * (1e3 / HORSEPOWER) ** again
                if math.isclose(held, expected, rel_tol=1e-6, abs_tol=1e-4 * again):
                    return watts / units.power
        return held

    def idle_pump(self, name: str, closed: bool) -> tuple[bool, float]:
        """Whether a pump that the toolkit gives no speed is closed, and its speed once opened.

        EPANET sets the speed of a pump to 0 when the file closes it.
        """
        if self.net is None or name not in self.net.pump_ids:
            return closed, float(closed)
        speed = float(self.net.params.pump_speed[self.net.pump_ids.index(name)])
        if self.net.topology.initial_status[self.net.link_ids.index(name)] != Status.CLOSED:
            return closed and speed > 0, 0.0
        if speed and not closed:
            _warn(
                f'pump "{name}" is closed in the file and has been opened, so it runs at speed '
                f"{speed:g}. EPANET leaves its speed at 0 until that is set too."
            )
        return closed, speed

    def gives_number(self, control: int, link: str) -> bool:
        """Whether this enabled control has a speed. To the toolkit, 1 is OPEN and 0 is CLOSED."""
        if self.net is None or control >= len((controls := self.net.topology.controls).link):
            return False
        same = self.net.link_ids[controls.link[control]] == link
        return same and controls.action[control] == Action.SET


def _warn(message: str) -> None:
    warnings.warn(f"EPyT model: {message}", InpWarning, stacklevel=6)
