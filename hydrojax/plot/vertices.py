"""The bends of links. Only maps need [VERTICES], so it is read from the file's text on demand."""

import warnings
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from hydrojax.errors import InpWarning
from hydrojax.inp.document import Document
from hydrojax.inp.row import Fault
from hydrojax.network.network import Network, Source

Line = Float[np.ndarray, "point 2"]


def link_lines(net: Network, points: Float[np.ndarray, "node 2"]) -> list[Line]:
    """Each link, from its start through its vertices to its end, with the nodes at `points`.

    A link is straight if one of its nodes is not where the file puts it.
    """
    topology = net.topology
    bends, complaint = _read(net.source, topology.link_ids)
    if complaint:
        warnings.warn(complaint, InpWarning, stacklevel=3)
    lines = list(np.stack([points[topology.start], points[topology.end]], axis=1))
    in_place = (points == topology.coordinates).all(axis=1)
    for link, vertices in bends.items():
        if in_place[topology.start[link]] and in_place[topology.end[link]]:
            lines[link] = np.array([lines[link][0], *vertices, lines[link][1]])
    return lines


def midpoint(line: Line) -> Float[np.ndarray, " 2"]:
    """The point half way along."""
    along = np.append(0.0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    return np.array([np.interp(along[-1] / 2, along, axis) for axis in line.T])


@lru_cache(maxsize=4)
def _read(source: Source, ids: tuple[str, ...]) -> tuple[dict[int, list[list[float]]], str]:
    """The vertices by link, and what to say of bad rows. As in EPANET, those are skipped."""
    document, links = Document(source.name, source.text), {n: i for i, n in enumerate(ids)}
    bends, skipped = {}, []
    for row in document.rows_of("VERTICES"):
        name = row.tokens[0]
        try:
            if name not in links:
                raise Fault(f'a vertex is given for "{name}", which is not a link.')
            place = [row.number(i, f'a coordinate of a vertex of "{name}"').value for i in (1, 2)]
            bends.setdefault(links[name], []).append(place)
        except Fault as fault:
            skipped.append((row.line, f"{fault}"))
    if not skipped:
        return bends, ""
    return bends, f"{document.located(skipped[:1])[0]} Vertices skipped: {len(skipped)}."
