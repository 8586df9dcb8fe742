"""The file that another library saves, held in memory while its sections are mended."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from hydrojax.errors import InpError
from hydrojax.inp.patch import quoted
from hydrojax.inp.reader import parse
from hydrojax.network.network import Network


def line(*tokens: str | float | None, comment: str | None = None) -> str:
    """A row of these ids, words and numbers, less any that are None."""
    words = [quoted(t) if isinstance(t, str) else f"{t:.12g}" for t in tokens if t is not None]
    return " " + " ".join(words) + (f" ;{comment}" if comment else "")


def pattern_lines(name: str, multipliers: list[float]) -> list[str]:
    """EPANET drops what comes after a line's 40th word."""
    return [line(name, *multipliers[at : at + 6]) for at in range(0, len(multipliers), 6)]


class Saved:
    """Bytes that are not UTF-8 pass through unchanged, for the reader to find their code page."""

    def __init__(self, name: str, save: Callable[[str], object]) -> None:
        with tempfile.TemporaryDirectory(prefix="hydrojax-") as folder:
            path = Path(folder, "network.inp")
            save(str(path))
            if not path.exists():
                raise InpError(f"{name}: the model could not be saved. Has it been closed?")
            data = path.read_bytes()
        self.name = name
        self.sections: dict[str, list[str]] = defaultdict(list)
        section = ""
        for raw in data.splitlines():
            text = raw.decode("utf-8", "surrogateescape")
            if (
                text.startswith("[")
                and (header := text.rstrip()).endswith("]")
                and header.isupper()
            ):
                section = header[1:-1]
                self.sections.setdefault(section, [])
            else:
                self.sections[section].append(text)

    def rows(self, section: str) -> list[str]:
        """The lines that are neither blank nor only a comment."""
        return [text for text in self.sections[section] if text.partition(";")[0].strip()]

    def replace(self, section: str, rows: Iterable[str]) -> None:
        self.sections[section] = [*rows, ""]

    def restate(self, section: str, rows: Iterable[str]) -> None:
        """Replace rows that begin with an id, and keep the comments that go with each id."""
        above, beside, waiting = {}, {}, []
        for text in self.sections[section]:
            content, mark, comment = text.partition(";")
            if words := content.split():
                above.setdefault(words[0], waiting)
                beside[words[0]], waiting = f" ;{comment}" * bool(comment), []
            elif mark and not comment.startswith((";", "ID ")):  # those head the columns
                waiting.append(text)
        lines = []
        for row in rows:
            name = row.split()[0]
            lines += [*above.pop(name, []), row + beside.pop(name, "")]
        self.replace(section, lines)

    def set(self, section: str, values: Mapping[str, str | float | None]) -> None:
        """Give options new values. None leaves an option to its default."""
        kept = [
            row for row in self.rows(section) if not " ".join(row.split()).startswith((*values,))
        ]
        given = (line(*key.split(), value) for key, value in values.items() if value is not None)
        self.replace(section, [*kept, *given])

    def read(self) -> Network:
        lines = list(self.sections.get("", []))
        for section, rows in self.sections.items():
            if section not in ("", "END"):
                lines += [f"[{section}]", *rows]
        return parse(self.name, "\n".join([*lines, "[END]", ""]).encode("utf-8", "surrogateescape"))
