"""Reading a whole file into a `Network`."""

import os
import warnings
from pathlib import Path

import jax
import numpy as np

from hydrojax.errors import InpError, InpWarning, listing
from hydrojax.inp.controls import read_controls
from hydrojax.inp.document import Document
from hydrojax.inp.draft import Draft
from hydrojax.inp.encoding import detect_encoding
from hydrojax.inp.links import read_links
from hydrojax.inp.nodes import read_nodes
from hydrojax.inp.options import read_options
from hydrojax.inp.outflows import read_demands, read_emitters, read_leakage
from hydrojax.inp.row import Number, Numbers
from hydrojax.inp.rules import read_rules
from hydrojax.inp.series import read_curves, read_patterns
from hydrojax.inp.times import read_times
from hydrojax.network.graph import supplied
from hydrojax.network.network import Network, Source, require_float64
from hydrojax.network.params import FIELDS, NEUTRAL, Params
from hydrojax.network.topology import Topology

LARGEST_FILE = 512 * 2**20
# The parameters that have a row for each element: their least width, and what pads a short row.
_TABLES = {"patterns": (1, 1.0), "pump_curve_flow": (3, 0.0), "pump_curve_head": (3, 0.0)}
# Each reader may look up what those before it declared.
_SECTION_READERS = (
    *(read_patterns, read_options, read_times, read_curves, read_nodes, read_links),
    *(read_demands, read_emitters, read_leakage, read_controls, read_rules),
)


def read_inp(path: str | os.PathLike[str], *, encoding: str | None = None) -> Network:
    """Read an EPANET input file. The file is only read, and nothing is written beside it.

    Args:
        path: the `.inp` file.
        encoding: how its text was saved, such as `"cp1250"`. By default it is detected.

    Raises:
        InpError: with the file, line and cause of every fault.
    """
    name = os.fspath(path)
    try:
        with Path(name).open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            data = b"" if size > LARGEST_FILE else stream.read((size or LARGEST_FILE) + 1)
    except OSError as error:
        raise InpError(f"{name}: cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > LARGEST_FILE:
        raise InpError(f"{name}: the file is larger than the limit of {LARGEST_FILE >> 20} MB.")
    return parse(name, data, encoding)


def parse(name: str, data: bytes, encoding: str | None = None) -> Network:
    """Read the bytes of a file. `name` is what messages call it."""
    encoding, guessed = (encoding, False) if encoding else detect_encoding(data)
    source = Source(name, data, encoding, "surrogateescape" if guessed else "strict")
    draft = read_draft(source)
    net, document = assemble(draft, source), draft.document
    odd = next((i for i in net.node_ids + net.link_ids if not i.isascii()), None)
    if guessed and odd:
        document.warnings.append(
            (0, f'read as {encoding}, which gives ids such as "{odd}". If not, give the encoding.')
        )
    for message in document.all_warnings():
        warnings.warn(message, InpWarning, stacklevel=3)
    return net


def assemble(draft: Draft, source: Source) -> Network:
    require_float64()
    topology = Topology(units=draft.units, options=draft.options, **draft.fields)
    check_connections(draft, topology)
    return Network(topology, Params(**jax.device_put(parameter_arrays(draft))), source)


def read_draft(source: Source) -> Draft:
    try:
        text = source.text
    except LookupError:
        raise InpError(f'{source.name}: "{source.encoding}" is not a known encoding.') from None
    except UnicodeError as error:
        line = source.data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InpError(f"{source.name}:{line}: the text is not {source.encoding}.") from None
    document = Document(source.name, text)
    if not document.rows:
        raise InpError(
            f"{source.name}: no network found. This does not look like an EPANET input file, "
            "which is text with sections such as [JUNCTIONS]."
        )
    draft = Draft(document)
    for read in _SECTION_READERS:
        read(draft)
    draft.fields["title"] = "\n".join(
        " ".join(filter(None, row.tokens)) for row in document.rows["TITLE"]
    )
    draft.numbers["inertance_factor"] = Number(1.0)
    if not draft.links:
        document.faults.append((0, "the network has no pipe, pump or valve."))
    if not draft.count("reservoir") + draft.count("tank"):
        document.faults.append((0, "the network has no reservoir or tank."))
    document.raise_faults()
    return draft


def parameter_arrays(draft: Draft) -> dict[str, np.ndarray]:
    arrays = {}
    for name in (name for name in FIELDS if name not in NEUTRAL):
        numbers = draft.numbers[name]
        if isinstance(numbers, Number):
            arrays[name] = np.array(numbers.value)
        elif isinstance(numbers, Numbers):
            arrays[name] = np.array(numbers.values)
        elif name in _TABLES:
            width, padding = _TABLES[name]
            arrays[name] = np.full((len(numbers), max([width, *map(len, numbers)])), padding)
            for target, row in zip(arrays[name], numbers, strict=True):
                target[: len(row)] = [number.value for number in row]
        else:
            arrays[name] = np.array([number.value for number in numbers], dtype=float)
    return arrays


def check_connections(draft: Draft, topology: Topology) -> None:
    adrift = np.flatnonzero(~supplied(topology, np.ones(len(topology.link_ids), dtype=bool)))
    if adrift.size:
        names = listing("junction", [topology.node_ids[node] for node in adrift])
        message = f"no link joins {names} to a reservoir or tank. A demand there will fail the run."
        draft.document.warn(draft.node_rows[adrift[0]], message)
