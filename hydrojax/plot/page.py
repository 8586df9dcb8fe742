"""HTML pages that need nothing but a browser. Their script and style are in `web`."""

import json
import os
from collections.abc import Mapping
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from hydrojax.files import write_atomically
from hydrojax.network.network import Source
from hydrojax.plot.saving import write_beside

if TYPE_CHECKING:
    import plotly.graph_objects as go

# They are joined into one module, so each may use what the others declare.
_SCRIPTS = ("text", "layer", "geometry", "view", "painter", "legend", "chart", "panels", "map")
_PLOTLY_CONTROLS = {"scrollZoom": False, "displaylogo": False, "responsive": True}


class InteractiveMap:
    """What `interactive_map` returns. A notebook shows it when it is the value of a cell."""

    def __init__(self, data: dict[str, Any], title: str = "", source: Source | None = None) -> None:
        self._data, self._title, self._source = data, title, source

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that works offline. It is replaced whole or not at all."""
        write_beside(self._source, path, self.to_html().encode())

    def to_html(self) -> str:
        """The text of that file."""
        return _page(self._title, "alone", f"<h1>{escape(self._title)}</h1>{self._fragment()}")

    def _fragment(self) -> str:
        # With no "<" in it, no text can end the script element that holds it.
        data = json.dumps(self._data, allow_nan=False, separators=(",", ":"))
        return Template(_web("map.html")).substitute(data=data.replace("<", r"\u003c"))

    def _repr_html_(self) -> str:
        """A frame of its own keeps it apart from the notebook, and from other maps."""
        frame = Template(_web("frame.html"))
        return frame.substitute(title=escape(_encodable(self._title)), page=escape(self.to_html()))

    def __repr__(self) -> str:
        return f"InteractiveMap({self._title!r}): show it in a notebook, or `save` it as HTML"


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    figures: "Mapping[str, InteractiveMap | go.Figure]",
    summary: str,
) -> None:
    """`figures` go under their headings, and `summary` is plain text."""
    parts, has_plotly = [f"<h1>{escape(title)}</h1>", f"<p>{escape(subtitle)}</p>"], False
    for index, (heading, figure) in enumerate(figures.items()):
        if isinstance(figure, InteractiveMap):
            drawn = figure._fragment()
        else:
            options = {"include_plotlyjs": not has_plotly, "div_id": f"figure-{index}"}
            drawn, has_plotly = figure.to_html(_PLOTLY_CONTROLS, full_html=False, **options), True
        parts += [f"<h2>{escape(heading)}</h2>", drawn]
    parts += ["<h2>Summary</h2>", f"<pre>{escape(summary)}</pre>"]
    write_atomically(path, _page(title, "report", "".join(parts)).encode())


def _page(title: str, layout: str, body: str) -> str:
    page = Template(_web("page.html")).substitute(
        title=escape(title),
        layout=layout,
        style=_web("page.css") + _web("map.css"),
        body=body,
        script="\n".join(_web(f"{name}.js") for name in _SCRIPTS),
    )
    return _encodable(page)


def _encodable(text: str) -> str:
    """A title may hold bytes that the file's encoding could not read."""
    return text.encode("utf-8", "replace").decode()


def _web(name: str) -> str:
    return (resources.files("hydrojax.plot") / "web" / name).read_text("utf-8")
