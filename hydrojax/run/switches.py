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


def switches(result: Result) -> list[Switch]:
    """Commands have exact times, if `switch_time` was saved. The rest are seen at the reports."""
    if result.status is None:
        return []
    time, status = np.asarray(result.time), np.asarray(result.status)
    switched, setting = (
        np.zeros(status.shape) if table is None else np.asarray(table)
        for table in (result.switch_time, result.setting)
    )
    commanded, found = np.diff(switched, axis=0) != 0, []
    changed = (commanded | (np.diff(status, axis=0) != 0)) & (status[1:] >= 0)
    for before, link in np.argwhere(changed).tolist():
        row = before + 1
        state = Status(status[row, link]).name.lower()
        if commanded[before, link] and time[before] < switched[row, link] <= time[row]:
            if setting[row, link] != setting[before, link]:
                state += f", set to {setting[row, link]:.4g}"
            found.append(Switch(float(switched[row, link]), link, state, True))
        elif status[row, link] != status[before, link]:
            found.append(Switch(float(time[row]), link, state, False))
    return sorted(found)
