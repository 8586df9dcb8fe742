"""Changes to the rows of a file. Every other line stays as it is."""

import re
from collections import defaultdict

from hydrojax.inp.document import Block, Document
from hydrojax.inp.row import Row

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")
# EPANET wants nodes before links, and links before what refers to them. These may be anywhere.
_FREE = ("TITLE", "OPTIONS", "TIMES", "PATTERNS", "CURVES")
_ORDER = (
    *(*_FREE, *NODE_SECTIONS, *LINK_SECTIONS, "DEMANDS", "EMITTERS", "LEAKAGE", "STATUS"),
    *("CONTROLS", "RULES", "ENERGY", "QUALITY", "REACTIONS", "REPORT", "TAGS", "COORDINATES"),
    "VERTICES",
)


def quoted(token: str) -> str:
    odd = not token or token.startswith("[") or re.search(r"\s", token, re.ASCII)
    return f'"{token}"' if odd else token


def spelled(token: str | float) -> str:
    return token if isinstance(token, str) else f"{float(token):.15g}"


class Patch:
    """A document with rows changed, added and dropped. Its rows hold their new tokens."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.dropped: set[Row] = set()
        self._changed: dict[Row, dict[int, str]] = defaultdict(dict)
        self._remarks: dict[Row, str] = {}
        # A new row, and its line if that was given whole.
        self._added: dict[str, dict[Row, str | None]] = defaultdict(dict)
        self._own: dict[str, list[Row]] = {}
        self._indexes: dict[str, dict[int, dict[str, list[Row]]]] = defaultdict(dict)

    def rows(self, section: str) -> list[Row]:
        if section not in self._own:
            self._own[section] = self.document.rows_of(section)
        return [row for row in self._own[section] if row not in self.dropped] + self.added(section)

    def added(self, section: str) -> list[Row]:
        return [row for row in self._added[section] if row.tokens and row not in self.dropped]

    def naming(self, name: str, *sections: str, column: int = 0) -> list[Row]:
        """The rows that have this id in this column."""
        found = []
        for section in sections:
            if column not in self._indexes[section]:
                index = self._indexes[section][column] = defaultdict(list)
                for row in self.rows(section):
                    index[row.token(column)].append(row)
            found += self._indexes[section][column].get(name, [])
        return [row for row in found if row not in self.dropped and row.token(column) == name]

    def unused(self, stem: str, section: str) -> str:
        """An id that the section does not have yet."""
        count = len(rows := self.rows(section))
        taken = {row.tokens[0] for row in rows}
        names = (stem, *(f"{stem}-{n}" for n in range(2, count + 2)))
        return next(name for name in names if name not in taken)

    def add(self, section: str, *tokens: str | float, comment: str = "") -> Row:
        row = Row.implied(section, *map(spelled, tokens))
        row.comment = comment
        return self._enter(row, None)

    def add_line(self, section: str, text: str) -> None:
        self._enter(Row.of(section, 0, text), text)

    def set(self, row: Row, column: int, token: str | float) -> None:
        """A row that the file left out is added by this."""
        if not row.line and row not in self._added[row.section]:
            self._enter(row, None)
        row.tokens[column] = spelled(token)
        self._changed[row][column] = quoted(row.tokens[column])
        if column in (indexes := self._indexes[row.section]):
            indexes[column][row.tokens[column]].append(row)

    def erase(self, row: Row, column: int) -> None:
        self.set(row, column, "")
        self._changed[row][column] = ""

    def drop(self, *rows: Row) -> None:
        self.dropped.update(rows)

    def keep_as_comment(self, row: Row, remark: str) -> None:
        """Leave the row's old line in the file, for whoever wants to undo the change."""
        self._remarks[row] = remark

    def text(self) -> str:
        lines = list(self.document.lines)
        newline, mark = _ending(lines[0]) or "\n", "\ufeff" * lines[0].startswith("\ufeff")
        lines[0] = lines[0].removeprefix(mark)
        for row in {*self._changed, *self.dropped, *self._remarks}:
            if row.line:
                old = lines[row.line - 1]
                new = "" if row in self.dropped else _edited(old, row, self._changed.get(row, {}))
                if row in self._remarks:
                    new = f";{self._remarks[row]}: {old.strip()}{_ending(old) or newline}{new}"
                lines[row.line - 1] = new
        pieces, at = [mark], 0
        for after, is_new, section in sorted(self._places(), key=lambda place: place[:2]):
            head, at = "".join(lines[at:after]), after
            if head and not head.endswith(("\n", "\r")):
                head = head.rstrip("\x00\x1a")
                head += "" if head.endswith(("\n", "\r")) else newline
            rows = [self._line(row) for row in self._added[section] if row not in self.dropped]
            rows = [f"[{section}]", *rows, ""] if is_new else rows
            pieces += [head, *(row + newline for row in rows)]
        return "".join(pieces + lines[at:])

    def _enter(self, row: Row, text: str | None) -> Row:
        self._added[row.section][row] = text
        for column, index in self._indexes[row.section].items():
            index[row.token(column)].append(row)
        return row

    def _line(self, row: Row) -> str:
        if (text := self._added[row.section][row]) is not None:
            return text
        words = (self._changed.get(row, {}).get(i, quoted(t)) for i, t in enumerate(row.tokens))
        return " " + " ".join(filter(None, words)) + f" ;{row.comment}" * bool(row.comment)

    def _places(self) -> list[tuple[int, bool, str]]:
        """For each section that grows: the line after which, and whether it needs a header there.

        Rows go at the end of their section, if EPANET will have read what they name by then.
        Otherwise the section appears again, as it may.
        """
        document, places = self.document, []
        latest = {block.section: block for block in document.blocks}
        filled = [b for b in document.blocks if b.section in NODE_SECTIONS + LINK_SECTIONS]
        filled = [block for block in filled if self._last_row(block)]
        links = next((b.header - 1 for b in filled if b.section in LINK_SECTIONS), document.end)
        # Where the last of the nodes ends, and the last of the nodes and links.
        nodes = max((b.last for b in filled if b.section in NODE_SECTIONS), default=0)
        elements = max((block.last for block in filled), default=0) if filled else document.end
        for section in _ORDER:
            if all(row in self.dropped for row in self._added[section]):
                continue
            block = latest.get(section)
            if block and f"[{section}]" not in document.lines[block.header - 1].upper():
                block = None  # EPANET does not know a shortened name
            if section in NODE_SECTIONS:
                # A pipe of the file's may have been split, and now end at a new junction.
                fits, instead = block and (section != "JUNCTIONS" or block.last <= links), links
            elif section in LINK_SECTIONS:
                fits, instead = block and block.header > nodes, elements
            else:
                fits = block and (section in _FREE or block.header > elements)
                instead = document.end
            if block and fits:
                places.append((self._last_row(block) or self._heading(block), False, section))
                instead = block.last
            else:
                places.append((instead, True, section))
            if section in NODE_SECTIONS:
                nodes = max(nodes, instead)
            if section in NODE_SECTIONS + LINK_SECTIONS:
                elements = max(elements, instead)
        return places

    def _last_row(self, block: Block) -> int | None:
        lines, numbers = self.document.lines, range(block.last, block.header, -1)
        return next((n for n in numbers if Row.of("", n, lines[n - 1]).tokens), None)

    def _heading(self, block: Block) -> int:
        """The last of the comments right under a header, which name the columns."""
        lines, numbers = self.document.lines, range(block.header, block.last)
        return next((n for n in numbers if not lines[n].lstrip().startswith(";")), block.last)


def _ending(line: str) -> str:
    return line[len(line.rstrip("\r\n")) :]


def _edited(line: str, row: Row, tokens: dict[int, str]) -> str:
    """The line with new tokens, and with any defaults that must now be spelled out."""
    spans = row.spans(line)
    spell_out = any(spans[index] is None for index in tokens)
    pieces, at = [], 0
    for index, span in enumerate(spans):
        if span is not None:
            new = tokens.get(index, line[span[0] : span[1]])
            pieces += [line[at : span[0]] if new else "", new]
            at = span[1]
        elif spell_out:
            pieces += [" ", tokens.get(index, row.tokens[index])]
    return "".join(pieces) + line[at:]
