"""The C library that comes with EPyT.

It is called directly. EPyT's own wrapper returns single precision, allows one open file for each
process, and writes beside its input.
"""

import ctypes
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.errors import EpanetError
from hydrojax.inp.document import Document
from hydrojax.inp.examples import epyt_folder
from hydrojax.network.network import Source


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    RULE_STEP = 7
    CLOCK_START = 10


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    HEADLOSS = 7
    UNBALANCED = 14
    DEFAULT_PATTERN = 23
    EMITTER_BACKFLOW = 24


class NodeValue(IntEnum):
    ELEVATION = 0
    EMITTER = 3
    INITIAL_LEVEL = 8
    MIN_LEVEL = 20
    MAX_LEVEL = 21


class LinkValue(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_STATUS = 4
    INITIAL_SETTING = 5
    PUMP_POWER = 18


_INPUT_ERRORS, _FIRST_ERROR = 200, 100
# An error in EPANET's report, with the line of input that it repeats. 200 only sums up the others.
_COMPLAINT = re.compile(
    r"^ *((?:Input )?Error (?!200)\d+:.*)(?:\n(?! *(?:Input )?Error)(.*))?", re.M
)
_MOST_COMPLAINTS = 10


class Amendment(NamedTuple):
    """A change to what EPANET does: to the file's `lines`, to the `values` that it has read, or
    before `each_solve`, whose time it is given."""

    lines: Callable[[list[str]], list[str]] = lambda lines: lines
    values: Callable[["Project"], None] = lambda project: None
    each_solve: Callable[["Project", int], None] = lambda project, time: None


@cache
def _library() -> ctypes.CDLL:
    names = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
    name = names.get(sys.platform, "glnx/libepanet2.so")
    return ctypes.CDLL(str(epyt_folder() / "libraries" / name))


class Project:
    """An open file. `call` runs any toolkit function on it."""

    def __init__(self, folder: Path, encoding: str, amendments: Sequence[Amendment]) -> None:
        self._folder, self._encoding, self._amendments = folder, encoding, amendments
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

    def get(self, what: str, *arguments: object, to: Any = ctypes.c_double) -> Any:
        """The one number that a getter gives."""
        value = to()
        self.call(f"get{what}", *arguments, ctypes.byref(value))
        return value.value

    def set_time(self, which: Time, seconds: float) -> None:
        self.call("settimeparam", which, ctypes.c_long(round(seconds)))

    def set_option(self, which: Option, value: float) -> None:
        self.call("setoption", which, ctypes.c_double(value))

    def set_roughness(self, links: Iterable[int], values: Iterable[float]) -> None:
        """`links` are places from `order`, and `values` are in the file's units."""
        for link, value in zip(links, values, strict=True):
            self.call("setlinkvalue", int(link) + 1, LinkValue.ROUGHNESS, ctypes.c_double(value))

    def values(self, kind: str, code: int, count: int) -> Float[np.ndarray, " element"]:
        out = np.empty(count)
        self.call(f"get{kind}values", code, out.ctypes.data_as(ctypes.c_void_p))
        return out

    def encoded(self, name: str) -> bytes:
        return name.encode(self._encoding, "surrogateescape")

    def index(self, kind: str, name: str) -> int:
        """EPANET's number for a node, link or pattern, from 1."""
        try:
            return self.get(f"{kind}index", self.encoded(name), to=ctypes.c_int)
        except EpanetError:
            raise EpanetError(f'EPANET did not read {kind} "{name}".') from None

    def name(self, kind: str, index: int) -> str:
        text = ctypes.create_string_buffer(256)
        self.call(f"get{kind}id", index, text)
        return text.value.decode(self._encoding, "surrogateescape")

    def order(self, kind: str, ids: tuple[str, ...]) -> Int[np.ndarray, " element"]:
        """Where EPANET keeps each of our nodes, links or patterns, from 0."""
        return np.array([self.index(kind, name) - 1 for name in ids])

    def complaints(self) -> list[str]:
        """The errors that EPANET has written in its report, each on one line."""
        copy = self._folder / "copy.txt"
        copy.touch()
        _library().EN_copyreport(self.handle, bytes(copy))  # the report itself is not flushed
        report = copy.read_text(self._encoding, "replace")
        found = [" ".join(" ".join(parts).split()) for parts in _COMPLAINT.findall(report)]
        more = len(found) - _MOST_COMPLAINTS
        return found[:_MOST_COMPLAINTS] + [f"and {more} more"] * (more > 0)

    def steps(self) -> Iterator[tuple[int, int]]:
        """Run the hydraulics, yielding the time and the warning code of each solve."""
        time, step = ctypes.c_long(), ctypes.c_long()
        self.call("initH", 10)  # fresh flows, and no file
        while True:
            for amendment in self._amendments:
                amendment.each_solve(self, time.value + step.value)
            code = self.call("runH", ctypes.byref(time))
            yield time.value, code
            self.call("nextH", ctypes.byref(step))
            if not step.value:
                return


@contextmanager
def loaded(source: Source, amendments: Sequence[Amendment] = ()) -> Iterator[Project]:
    """A copy of the file, read in a temporary folder. Any error comes with EPANET's own reasons."""
    text = source.text
    if amendments:
        lines = Document(source.name, text).lines
        for amendment in amendments:
            lines = amendment.lines(lines)
        text = "".join(lines)
    # EPANET can read no byte-order mark, no UTF-16 and no bare carriage returns.
    encoding = "utf-8" if source.encoding.lower().startswith("utf") else source.encoding
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    with tempfile.TemporaryDirectory(prefix="hydrojax-") as folder:
        copy, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        copy.write_bytes(text.encode(encoding, source.errors))
        project = Project(Path(folder), encoding, amendments)
        try:
            # Unlike `open`, this goes on past lines that it does not know, such as old sections.
            project.call("openX", bytes(copy), bytes(report), b"")
            for amendment in amendments:
                amendment.values(project)
            yield project
        except EpanetError as error:
            reasons = [line for line in project.complaints() if line not in str(error)]
            raise EpanetError("\n  ".join([str(error), *reasons])) from None
        finally:
            _library().EN_deleteproject(project.handle)


@contextmanager
def opened(source: Source, amendments: Sequence[Amendment] = ()) -> Iterator[Project]:
    """As `loaded`, and ready for `steps`."""
    with loaded(source, amendments) as project:
        project.call("setstatusreport", 0)
        project.call("setreport", b"MESSAGES NO")
        project.call("openH")
        yield project
