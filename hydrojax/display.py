"""Short summaries of objects, for a terminal and for Jupyter."""

import html
from typing import NamedTuple


class Summary(NamedTuple):
    """A title, and a few labelled lines."""

    title: str
    rows: dict[str, str]

    def text(self) -> str:
        width = max(map(len, self.rows), default=0)
        return "\n".join([self.title, *(f"  {k:{width}}  {v}" for k, v in self.rows.items())])

    def html(self) -> str:
        """Ids and titles come from the user's file, so all text is escaped."""
        left, escape = 'style="text-align:left"', html.escape
        rows = (
            f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>"
            for k, v in self.rows.items()
        )
        return f"<b>{escape(self.title)}</b><table>{''.join(rows)}</table>"


class Summarised:
    """Prints as its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
