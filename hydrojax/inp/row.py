"""One line of a file, and the values in it."""

import math
import operator
import re
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from hydrojax.network.params import Sign

T = TypeVar("T")

# NUL and Ctrl-Z pad the ends of old files; U+FEFF is a byte-order mark.
_TOKEN = re.compile(r'"([^"\r\n]*)"?|([^\s\x00\x1a\ufeff]+)', re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?[\d.]*,[\d.,]+([eE][+-]?\d+)?", re.ASCII)
# Hours in so many of each unit. EPANET truncates times, so it matters that we divide as it does.
_HOURS_IN = {"SEC": (1, 3600), "MIN": (1, 60), "HOU": (1, 1), "HR": (1, 1), "DAY": (24, 1)}
_LARGEST = 1e30


class Fault(Exception):
    """What is wrong with a row. The reader adds the file and the line."""


class Number(NamedTuple):
    """A parameter's value in SI, and the token that it came from, for writing it back."""

    value: float
    row: "Row | None" = None
    column: int = 0
    scale: float = 1.0
    offset: float = 0.0
    is_time: bool = False


class Numbers(Sequence[Number]):
    """A parameter with one unit and a number for each pipe or junction, in far less memory than a
    list of them."""

    def __init__(self) -> None:
        self.values, self._columns = array("d"), array("B")
        self._rows: list[Row | None] = []
        self._scale = 1.0

    def append(self, number: Number) -> None:
        self.values.append(number.value)
        self._rows.append(number.row)
        self._columns.append(number.column)
        self._scale = number.scale

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return Number(self.values[index], self._rows[index], self._columns[index], self._scale)


@dataclass(slots=True, eq=False)
class Row:
    """The tokens of a line. `line` is 0 for a row that the file left out altogether.

    `taken` counts the line's words in each token: none for a default that the reader filled in,
    and two for a number and its unit. It is None while each token is one word.
    """

    section: str
    line: int
    tokens: list[str]
    comment: str = ""
    taken: tuple[int, ...] | None = None

    @classmethod
    def of(cls, section: str, line: int, text: str) -> "Row":
        content, _, comment = text.partition(";")
        tokens = words(content)
        return cls(section, line, tokens if any(tokens) else [], comment.strip())

    @classmethod
    def implied(cls, section: str, *tokens: str) -> "Row":
        return cls(section, 0, list(tokens))

    def insert(self, index: int, token: str) -> None:
        taken = self._taken()
        self.taken = _shared((*taken[:index], 0, *taken[index:]))
        # `list.insert` would leave room to spare in every row.
        self.tokens = self.tokens[:index] + [token] + self.tokens[index:]  # noqa: RUF005

    def fill(self, index: int, default: str) -> None:
        """Give an optional column its default if the row ends just before it."""
        if len(self.tokens) == index:
            self.insert(index, default)

    def join(self, index: int) -> None:
        """Make one token of a number and its unit, so that a writer replaces both."""
        taken = self._taken()
        self.taken = (*taken[:index], sum(taken[index : index + 2]), *taken[index + 2 :])
        self.tokens[index : index + 2] = [" ".join(self.tokens[index : index + 2])]

    def _taken(self) -> tuple[int, ...]:
        return self.taken or (1,) * len(self.tokens)

    def spans(self, text: str) -> list[tuple[int, int] | None]:
        """Where each token is in the line's text, if it is there."""
        found, spans = _TOKEN.finditer(text.partition(";")[0]), []
        for count in self._taken():
            own = list(islice(found, count))
            spans.append((own[0].start(), own[-1].end()) if own else None)
        return spans

    def token(self, index: int) -> str:
        """The token, or "" if it is past the end."""
        return self.tokens[index] if index < len(self.tokens) else ""

    def word(self, index: int) -> str:
        """The token in capitals, or "" if it is empty or past the end."""
        return self.tokens[index].upper() if index < len(self.tokens) else ""

    def text(self, index: int, what: str) -> str:
        if index >= len(self.tokens):
            raise Fault(f"{what} is missing.")
        return self.tokens[index]

    def is_number(self, index: int) -> bool:
        token = self.word(index)
        return bool(_NUMBER.fullmatch(token) or _COMMA_NUMBER.fullmatch(token))

    def number(self, index: int, what: str, scale: float = 1.0, sign: Sign = "any") -> Number:
        value = parse_number(self.text(index, what) or "0", what)  # EPANET reads "" as 0
        if (sign == "positive" and value < 1 / _LARGEST) or (sign == "non-negative" and value < 0):
            raise Fault(f"{what} is {self.tokens[index] or 'empty'}, but must be {sign}.")
        return Number(value * scale, self, index, scale)

    def choice(self, index: int, what: str, options: Mapping[str, T]) -> T:
        """Like EPANET, accept any word that starts with one of the options."""
        token = self.text(index, what)
        for prefix, value in options.items():
            if token.upper().startswith(prefix):
                return value
        raise Fault(f'{what} is "{token}", but must be one of {", ".join(options)}.')

    def hours(self, index: int, what: str) -> tuple[float, str | None]:
        """A time in hours, from its token and the unit after it, with a warning if it is odd."""
        spelled = " ".join([self.text(index, what), *self.tokens[index + 1 : index + 2]])
        return parse_hours(spelled, what)


@cache
def _shared(taken: tuple[int, ...]) -> tuple[int, ...]:
    """One copy for all the rows that leave out the same columns."""
    return taken


def words(content: str) -> list[str]:
    """The tokens of a line without its comment. "" holds the place of a column."""
    return [inside or bare for inside, bare in _TOKEN.findall(content)]


def parse_number(token: str, what: str) -> float:
    if not _NUMBER.fullmatch(token):
        if _COMMA_NUMBER.fullmatch(token):
            raise Fault(
                f'{what} is "{token}", which has a comma. '
                "Write a decimal point instead of a decimal comma, and no thousands separator."
            )
        raise Fault(f'{what} is "{token}", which is not a finite number.')
    if not math.isfinite(value := float(token)) or abs(value) > _LARGEST:
        raise Fault(f"{what} is {token}, which is too large.")
    return value


def parse_hours(spelled: str, what: str) -> tuple[float, str | None]:
    """Read `1.5`, `1:30`, `1:30:00`, `90 min` or `1:30 PM` as hours."""
    match = re.fullmatch(r"([-+\d.,:]+(?:[eE][+-]?\d+)?)\s*([A-Za-z.]*)", spelled.strip())
    parts = match[1].rstrip(":").split(":") if match else []
    if not match or len(parts) > 3:
        raise Fault(f'{what} is "{spelled}", which is not a time such as 6.5, 6:30 or 6:30 PM.')
    values = [parse_number(part, what) for part in parts]
    if not all(0 <= value < 1e9 for value in values):
        raise Fault(f'{what} is "{spelled}", but must be neither negative nor that large.')
    # Added in turn, as by EPANET, which then cuts the seconds. `sum` would round otherwise.
    hours = reduce(operator.add, (value / 60**place for place, value in enumerate(values)))
    unit = match[2].upper().replace(".", "")
    if unit == "PM" and 13 <= hours < 24:
        return hours, f'{what} is "{spelled}". It is read on the 24-hour clock.'
    if unit in ("AM", "PM") and hours < 13:
        return hours % 12 + 12 * (unit == "PM"), None
    if not unit:
        return hours, None
    for name, (times, per) in _HOURS_IN.items():
        if (unit.startswith(name) or unit == name[0]) and (len(parts) == 1 or times == per):
            return hours * times / per, None
    raise Fault(
        f'{what} is "{spelled}". Give a number and SECONDS, MINUTES, HOURS or DAYS, '
        "or a time of day and AM or PM."
    )
