"""The writer's guarantee: what it is about to write reads back as the network that it was given."""

from collections.abc import Iterator

import numpy as np

from hydrojax.backend.identity import fingerprint
from hydrojax.errors import InpError
from hydrojax.inp.draft import Draft
from hydrojax.inp.reader import parameter_arrays, read_draft
from hydrojax.inp.row import Number
from hydrojax.network.network import Source, element_ids
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import Topology

_ROUNDING = 1e-10  # relative; numbers are written to 12 digits
_WORDS = {"pump_kind": "a pump's curve", "initial_status": "a link's status"}


def check_reads_back(
    written: Source, draft: Draft, topology: Topology, values: dict[str, np.ndarray]
) -> None:
    """`draft` is the file before it was edited. Values that it has no token for are not checked."""
    try:
        back = read_draft(written)
    except InpError as error:
        raise InpError(f"{error}\nThat is with the new values, so nothing is written.") from None
    for key, field in draft.fields.items():
        if fingerprint(field) != fingerprint(back.fields[key]):
            what = _WORDS.get(key, f"the network's `{key}`")
            raise InpError(
                f"{written.name}: with these values EPANET would read {what} differently."
            )
    for key, found in parameter_arrays(back).items():
        for place, number in numbers_at(draft, key, found != values[key]):
            wanted = values[key][place]
            slack = 0.5 if number.is_time else _ROUNDING * (abs(wanted) + abs(number.offset))
            if number.row is not None and abs(found[place] - wanted) > slack:
                raise InpError(
                    f"{written.name}: an EPANET file cannot hold {wanted:g} as "
                    f"{describe(topology, key, place)}. It would be read back as {found[place]:g}."
                )


def numbers_at(
    draft: Draft, key: str, mask: np.ndarray
) -> Iterator[tuple[tuple[int, ...], Number]]:
    """The marked elements of a parameter, less the padding of its short rows."""
    for place in map(tuple, np.argwhere(mask).tolist()):
        found = draft.numbers[key]
        if len(place) < 2 or place[1] < len(found[place[0]]):
            for index in place:
                found = found[index]
            yield place, found


def describe(topology: Topology, key: str, place: tuple[int, ...]) -> str:
    per = FIELDS[key]["per"]
    if not per:
        return f"the `{key}`"
    name = element_ids(topology, per)[place[0]]
    numbered = per in ("control", "premise", "action")
    return f"the `{key}` of {per} {name}" if numbered else f'the `{key}` of "{name}"'
