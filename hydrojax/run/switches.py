"""The switches of a run, read from its result."""

from typing import NamedTuple

import numpy as np

from hydrojax.network.logic import Status
from hydrojax.run.result import Result


class Switch(NamedTuple):
    """Unless `exact`, it happened some time between the report before and `time`."""

    time: float
    link: int
    state: str
    exact: bool


def switches(result: Result, before: Result | None = None) -> list[Switch]:
    """Commands have exact times, if `switch_time` was saved. The rest are seen at the reports.

    Those since the last row of the stretch `before` count too.
    """
    if result.status is None:
        return []

    def rows(name: str) -> np.ndarray:
        earlier = [] if before is None else [np.asarray(getattr(before, name))[-1:]]
        return np.concatenate([*earlier, np.asarray(getattr(result, name))])

    time, status = rows("time"), rows("status")
    switched, setting = (
        np.zeros(status.shape) if getattr(result, name) is None else rows(name)
        for name in ("switch_time", "setting")
    )
    commanded, found = np.diff(switched, axis=0) != 0, []
    changed = (commanded | (np.diff(status, axis=0) != 0)) & (status[1:] >= 0)
    for last, link in np.argwhere(changed).tolist():
        row = last + 1
        state = Status(status[row, link]).name.lower()
        if commanded[last, link] and time[last] < switched[row, link] <= time[row]:
            if setting[row, link] != setting[last, link]:
                state += f", set to {setting[row, link]:.4g}"
            found.append(Switch(float(switched[row, link]), link, state, True))
        elif status[row, link] != status[last, link]:
            found.append(Switch(float(time[row]), link, state, False))
    return sorted(found)
