"""What a command has to say, kept back until its files are written."""

import io
from collections.abc import Callable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def plain_console(**options: Any) -> Console:
    """Ids and titles come from the user's file, so no text is taken for markup."""
    return Console(markup=False, emoji=False, highlight=False, **options)


class Printout:
    """A console may lack letters that a report has, so each is laid out for itself."""

    def __init__(self) -> None:
        self._parts: list[Callable[[Console], None]] = []
        self._remembered: list[str] = []

    def print(self, text: str = "", **options: Any) -> None:
        self._parts.append(lambda console: console.print(_fitted(text, console), **options))

    def table(self, headers: Sequence[str], rows: Sequence[Sequence[str]], left: int) -> None:
        def draw(console: Console) -> None:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for column, header in enumerate(headers):
                side = "left" if column < left else "right"
                table.add_column(_fitted(header, console), justify=side, overflow="fold")
            for row in rows:
                table.add_row(*(_fitted(cell, console) for cell in row))
            console.print(table)

        self._parts.append(draw)

    def remember(self, text: str) -> None:
        """What was said elsewhere, and belongs in a report."""
        self._remembered.append(text)

    def text(self) -> str:
        """All of it so far, with every letter as it is."""
        page = io.StringIO()
        console = plain_console(file=page, color_system=None, legacy_windows=False, width=100)
        for text in self._remembered:
            console.print(text, end="\n\n")
        self._draw(console)
        return page.getvalue()

    def clear(self) -> None:
        self._parts.clear()
        self._remembered.clear()

    def show(self) -> None:
        """Print it on standard output, and forget it."""
        try:
            self._draw(plain_console())
        finally:
            self.clear()

    def _draw(self, console: Console) -> None:
        for part in self._parts:
            part(console)


def _fitted(text: str, console: Console) -> str:
    """An escape keeps two ids apart where `?` would not. Made here, it keeps columns straight."""
    return text.encode(console.encoding, "backslashreplace").decode(console.encoding)
