"""One HTML page that needs nothing but a browser."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

import plotly.graph_objects as go

from hydrojax.files import write_atomically

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }
h1, p { overflow-wrap: anywhere; }
pre { overflow-x: auto; background: #f6f6f6; padding: 1em; }
"""
# The page may run its own script, and may load nothing.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; img-src data: blob:"
)
_CONTROLS = {"scrollZoom": True, "displaylogo": False, "responsive": True}


def write_page(
    path: Path, title: str, subtitle: str, figures: Mapping[str, go.Figure], summary: str
) -> None:
    """`figures` go under their headings, and `summary` is plain text."""
    parts = [f"<h1>{escape(title)}</h1>", f"<p>{escape(subtitle)}</p>"]
    for index, (heading, figure) in enumerate(figures.items()):
        controls = _CONTROLS | {"scrollZoom": not index}
        drawn = figure.to_html(
            controls, full_html=False, include_plotlyjs=not index, div_id=f"figure-{index}"
        )
        parts += [f"<h2>{escape(heading)}</h2>", drawn]
    parts += ["<h2>Summary</h2>", f"<pre>{escape(summary)}</pre>"]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{''.join(parts)}</body></html>\n"
    )
    write_atomically(path, page.encode("utf-8", "replace"))
