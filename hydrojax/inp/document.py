"""A file split into sections and rows, and the faults found in it."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

from hydrojax.errors import InpError, suggestion
from hydrojax.inp.row import Fault, Row, words

_READ = (
    *("TITLE", "JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "DEMANDS"),
    *("EMITTERS", "LEAKAGE", "STATUS", "PATTERNS", "CURVES", "CONTROLS", "RULES", "ENERGY"),
    *("TIMES", "OPTIONS", "COORDINATES"),
)
_KEPT_UNREAD = (
    *("QUALITY", "REACTIONS", "SOURCES", "MIXING", "REPORT", "VERTICES", "LABELS", "BACKDROP"),
    *("TAGS", "ROUGHNESS", "END"),
)
_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")
_MOST_SUGGESTIONS = 20
_MOST_SKIPS = 10


@dataclass(slots=True)
class Block:
    """One appearance of a section: the numbers of its header's line and of its last line."""

    section: str
    header: int
    last: int


@dataclass(slots=True)
class _Checking:
    """It is entered for every row, where `contextmanager` would cost as much as the reading."""

    faults: list[tuple[int, str]]
    row: Row

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, fault: object, traceback: object) -> bool:
        if not isinstance(fault, Fault):
            return False
        odd = any(space in token for token in self.row.tokens for space in "\xa0\u3000")
        hint = " The line has a no-break or wide space. Retype it as a plain one." * odd
        self.faults.append((self.row.line, f"{fault}{hint}"))
        return True


class Document:
    """The rows of a file by section, whatever order and however often the sections appear."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.lines: list[str] = _LINE.findall(text)
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.blocks: list[Block] = []
        self.end = len(self.lines)
        self.faults: list[tuple[int, str]] = []
        self.warnings: list[tuple[int, str]] = []
        self._skips: dict[str, list[tuple[int, str]]] = defaultdict(list)
        self._split()

    def _split(self) -> None:
        # Ids and sizes recur, and one copy of each will do.
        section, shared = None, {}
        for number, line in enumerate(self.lines, start=1):
            content, _, comment = line.partition(";")
            tokens = words(content)
            if not any(tokens):
                continue
            if section == "END":
                self.warnings.append((number, "text after [END] is skipped."))
                return
            if tokens[0].startswith("[") and self._is_header(content, section):
                section = self._section(number, content)
                if section == "END":
                    self.end = number - 1
                if self.blocks:
                    self.blocks[-1].last = number - 1
                self.blocks.append(Block(section, number, len(self.lines)))
                self.skip(Row(section, number, words(content.partition("]")[2])), 0)
            elif section is None:
                self.warnings.append((number, "text before the first section is skipped."))
                section = ""
            elif section == "ROUGHNESS":
                self.warnings.append((number, "as in EPANET, section [ROUGHNESS] is skipped."))
                section = ""
            elif section in _READ and section != "TITLE" and not tokens[0]:
                self.faults.append((number, 'the line begins with "", which names nothing.'))
            elif section in _READ:
                tokens = [shared.setdefault(token, token) for token in tokens]
                self.rows[section].append(Row(section, number, tokens, comment.strip()))

    def rows_of(self, section: str) -> list[Row]:
        """The rows of any section. Those of one that the reader has no use for are made anew."""
        if section in _READ:
            return self.rows[section]
        blocks = (block for block in self.blocks if block.section == section)
        numbers = (n for block in blocks for n in range(block.header + 1, block.last + 1))
        return [row for n in numbers if (row := Row.of(section, n, self.lines[n - 1])).tokens]

    @staticmethod
    def _is_header(content: str, section: str | None) -> bool:
        """An id in quotes may begin with [. So may a title, such as `[draft 2] North zone`."""
        if '"' in content.partition("[")[0]:
            return False
        name = _header_name(content)
        return section != "TITLE" or any(name[:4] == s[:4] for s in _READ + _KEPT_UNREAD)

    def _section(self, number: int, content: str) -> str:
        name = _header_name(content)
        for known in _READ + _KEPT_UNREAD:
            # EPANET 1 looked at four letters only.
            if name == known or (len(name) >= 4 and known.startswith(name)):
                return known
        if name == "COORDS":
            self.warnings.append((number, "section [COORDS] is read as [COORDINATES]."))
            return "COORDINATES"
        if near := difflib.get_close_matches(name, _READ, n=1, cutoff=0.75):
            self.faults.append((number, f"unknown section [{name}]. Did you mean [{near[0]}]?"))
        else:
            self.warnings.append((number, f"unknown section [{name}] is skipped."))
        return ""

    def checking(self, row: Row) -> "_Checking":
        """Note a `Fault` and go on, so that one reading reports them all."""
        return _Checking(self.faults, row)

    def each(self, section: str, read: Callable[[Row], object]) -> None:
        for row in self.rows[section]:
            with self.checking(row):
                read(row)

    def warn(self, row: Row, message: str | None) -> None:
        if message:
            self.warnings.append((row.line, message))

    def skip(self, row: Row, start: int, stop: int | None = None) -> None:
        """Note the words that a row has no use for, if it has any from `start` up to `stop`."""
        if start < len(row.tokens) and (rest := " ".join(filter(None, row.tokens[start:stop]))):
            message = f'"{rest}" is skipped: it has no meaning at this place in [{row.section}].'
            self._skips[row.section].append((row.line, message))

    def expect(self, row: Row, index: int, *usual: str) -> None:
        """EPANET does not look at some words. One that is not the usual may mean something else."""
        if not row.word(index).startswith(usual):
            self.skip(row, index, index + 1)

    def all_warnings(self) -> list[str]:
        return self.located(self.notes())

    def notes(self) -> list[tuple[int, str]]:
        notes = list(self.warnings)
        for section, skips in self._skips.items():
            # An exporter may add a column to every row.
            skips = sorted(dict.fromkeys(skips))
            notes += skips[:_MOST_SKIPS]
            if rest := skips[_MOST_SKIPS:]:
                count = len({line for line, _ in rest})
                message = (
                    f"from here on, words are skipped on {count:,} more of [{section}]'s lines."
                )
                notes.append((rest[0][0], message))
        return notes

    def unknown(self, message: str, name: str, known: Collection[str]) -> Fault:
        """A fault for an unknown id. Looking for a near one is slow, so only the first few do."""
        offer = len(self.faults) < _MOST_SUGGESTIONS
        return Fault(message + (suggestion(name, known) if offer else ""))

    def located(self, notes: list[tuple[int, str]]) -> list[str]:
        return [
            f"{self.name}:{line}: {message}" if line else f"{self.name}: {message}"
            for line, message in sorted(dict.fromkeys(notes), key=lambda note: note[0])
        ]

    def raise_faults(self) -> None:
        if self.faults:
            raise InpError("\n".join(self.located(self.faults)))


def _header_name(content: str) -> str:
    return content.partition("[")[2].partition("]")[0].strip().upper()
