"""EPANET, the independent judge: the C library that comes with EPyT.

The library is called directly. EPyT's own wrapper returns single precision, allows one open file
for each process, and writes beside its input.
"""

import ctypes
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from hydrojax.errors import EpanetError
from hydrojax.inp.examples import epyt_folder
from hydrojax.inp.writer import rewritten
from hydrojax.network.network import Network, Source


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    REPORT_STEP = 5


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    DEMAND_MULTIPLIER = 4
    UNBALANCED = 14


NODE_VALUES = {"head": 10, "demand": 9}
_LINK_VALUES = {"flow": 8, "status": 11, "setting": 12, "power": 13}
_ROUGHNESS = 2
_INPUT_ERRORS, _UNBALANCED_WARNING, _FIRST_ERROR = 200, 1, 100


@cache
def _library() -> ctypes.CDLL:
    names = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
    name = names.get(sys.platform, "glnx/libepanet2.so")
    return ctypes.CDLL(str(epyt_folder() / "libraries" / name))


class Project:
    """An open file. `call` runs any toolkit function on it."""

    def __init__(self) -> None:
        self.handle = ctypes.c_void_p()
        _library().EN_createproject(ctypes.byref(self.handle))

    def call(self, function: str, *arguments: object) -> int:
        """Returns EPANET's warning code, and raises for its errors."""
        code = getattr(_library(), f"EN_{function}")(self.handle, *arguments)
        if code >= _FIRST_ERROR and (function, code) != ("openX", _INPUT_ERRORS):
            text = ctypes.create_string_buffer(256)
            _library().EN_geterror(code, text, 255)
            raise EpanetError(f"EPANET: {text.value.decode()}.")
        return code

    def set_time(self, which: Time, seconds: float) -> None:
        self.call("settimeparam", which, ctypes.c_long(round(seconds)))

    def set_option(self, which: Option, value: float) -> None:
        self.call("setoption", which, ctypes.c_double(value))

    def set_roughness(self, links: Iterable[int], values: Iterable[float]) -> None:
        """`links` are places from `order`, and `values` are in the file's units."""
        for link, value in zip(links, values, strict=True):
            self.call("setlinkvalue", int(link) + 1, _ROUGHNESS, ctypes.c_double(value))

    def values(self, kind: str, code: int, count: int) -> Float[np.ndarray, " element"]:
        out = np.empty(count)
        self.call(f"get{kind}values", code, out.ctypes.data_as(ctypes.c_void_p))
        return out

    def order(self, kind: str, ids: tuple[str, ...], encoding: str) -> Int[np.ndarray, " element"]:
        """Where EPANET keeps each of our nodes or links."""
        index, found = ctypes.c_int(), []
        for name in ids:
            self.call(
                f"get{kind}index", name.encode(encoding, "surrogateescape"), ctypes.byref(index)
            )
            found.append(index.value - 1)
        return np.array(found)

    def steps(self) -> Iterator[tuple[int, int]]:
        """Run the hydraulics, yielding the time and the warning code of each solve."""
        time, step = ctypes.c_long(), ctypes.c_long(1)
        self.call("initH", 10)  # fresh flows, and no file
        while step.value:
            code = self.call("runH", ctypes.byref(time))
            yield time.value, code
            self.call("nextH", ctypes.byref(step))


def _plain_bytes(source: Source) -> tuple[bytes, str]:
    """The file as EPANET can read it: no byte-order mark, no UTF-16, no bare carriage returns."""
    encoding = "utf-8" if source.encoding.lower().startswith("utf") else source.encoding
    text = source.text.removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n").encode(encoding, source.errors), encoding


@contextmanager
def opened(source: Source) -> Iterator[Project]:
    """A copy of the file, open in a temporary folder, and ready for `steps`."""
    project = Project()
    with tempfile.TemporaryDirectory(prefix="hydrojax-") as folder:
        copy, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        copy.write_bytes(_plain_bytes(source)[0])
        try:
            # Unlike `open`, this goes on past lines that it does not know, such as old sections.
            project.call("openX", bytes(copy), bytes(report), b"")
            project.call("setstatusreport", 0)
            project.call("setreport", b"MESSAGES NO")
            project.call("openH")
            yield project
        finally:
            _library().EN_deleteproject(project.handle)


@dataclass(frozen=True)
class EpanetRun:
    """EPANET's answer at the report times, in our order. `setting` is in the file's units.

    The rows stop before the first solve that did not converge, whose time is `unbalanced_at`.
    `switches` are the times at which any link changed status.
    """

    time: Float[np.ndarray, " time"]
    head: Float[np.ndarray, "time node"]
    demand: Float[np.ndarray, "time node"]
    flow: Float[np.ndarray, "time link"]
    status: Float[np.ndarray, "time link"]
    setting: Float[np.ndarray, "time link"]
    power: Float[np.ndarray, "time link"]
    switches: Float[np.ndarray, " switch"]
    unbalanced_at: float | None


def run_epanet(
    net: Network,
    *,
    duration: float | None = None,
    report_step: float | None = None,
    hydraulic_step: float | None = None,
    accuracy: float = 1e-7,
    every_step: bool = False,
) -> EpanetRun:
    """Run the network as `write_inp` would save it. `every_step` keeps the rows between reports."""
    topology, units, times = net.topology, net.topology.units, net.topology.times
    duration = times.duration if duration is None else duration
    report_step = report_step or times.report_step
    rows: dict[str, list] = {name: [] for name in ("time", *NODE_VALUES, *_LINK_VALUES)}
    switches, status, unbalanced_at = [], None, None
    source = replace(net.source, data=rewritten(net, net.source.name))
    with opened(source) as project:
        project.set_time(Time.DURATION, duration)
        project.set_time(Time.REPORT_STEP, report_step)
        project.set_time(Time.HYDRAULIC_STEP, hydraulic_step or times.hydraulic_step)
        project.set_option(Option.TRIALS, 200)
        project.set_option(Option.UNBALANCED, -1)
        project.set_option(Option.ACCURACY, accuracy)
        encoding = _plain_bytes(net.source)[1]
        nodes = project.order("node", topology.node_ids, encoding)
        links = project.order("link", topology.link_ids, encoding)
        for time, code in project.steps():
            iterations = ctypes.c_double()
            project.call("getstatistic", 0, ctypes.byref(iterations))
            if code == _UNBALANCED_WARNING or iterations.value > 200:
                unbalanced_at = float(time)
                break
            before, status = status, project.values("link", _LINK_VALUES["status"], len(links))
            if before is not None and (before != status).any():
                switches.append(time)
            if (every_step or time % round(report_step) == 0) and time <= duration:
                rows["time"].append(time)
                for name, value in NODE_VALUES.items():
                    rows[name].append(project.values("node", value, len(nodes))[nodes])
                for name, value in _LINK_VALUES.items():
                    rows[name].append(project.values("link", value, len(links))[links])
    scales = {"head": units.length, "demand": units.flow, "flow": units.flow, "power": 1e3}
    tables = {name: np.array(row, float) * scales.get(name, 1.0) for name, row in rows.items()}
    return EpanetRun(**tables, switches=np.array(switches, float), unbalanced_at=unbalanced_at)
