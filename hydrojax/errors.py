"""What hydrojax raises and warns, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Sequence


class InpError(ValueError):
    """A network file that cannot be used. The message has one line for each fault."""


class InpWarning(UserWarning):
    """Something in a network file that was read leniently or has no effect."""


class SimulationError(RuntimeError):
    """A run that failed. The message names the time, the cause and the place."""


class HydraulicWarning(UserWarning):
    """A run that succeeded, with negative pressures or a device that cannot deliver."""


class AnalysisError(ValueError):
    """A linear analysis that cannot be done. The message says why, and what to do instead."""


class TableError(ValueError):
    """Observations or groups that cannot be used. The message names the place and the cause."""


class StudyError(ValueError):
    """A calibration, sensitivity or sweep that cannot be done as asked. The message says why."""


class StudyWarning(UserWarning):
    """Data that were left out, values moved within their bounds, or a fit that stopped early."""


class EpanetError(RuntimeError):
    """EPANET refused a file or could not solve it."""


def listing(noun: str, names: Sequence[str], most: int = 4) -> str:
    """Name a few things of one kind: `junctions J4, J5 and 12 more`."""
    return f"{noun}{'s' * (len(names) != 1)} {a_few(names, most)}"


def a_few(names: Sequence[str], most: int = 4) -> str:
    """`J4, J5 and 12 more`."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.7)
    return f' Did you mean "{folded[near[0]]}"?' if near else ""


def clock(seconds: float) -> str:
    """Elapsed time as `06:15`, or `06:15:20` when it is not a whole minute."""
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour:02d}:{minute:02d}" + (f":{second:02d}" if second else "")
