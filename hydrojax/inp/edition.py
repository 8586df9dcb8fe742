"""The file that a builder works on, and the network that it comes to."""

import dataclasses
import warnings

import numpy as np

from hydrojax.errors import InpError, InpWarning
from hydrojax.inp.document import Document
from hydrojax.inp.draft import Draft
from hydrojax.inp.lineage import Lineage
from hydrojax.inp.links import in_range
from hydrojax.inp.options import HEADLOSS, NO_DEFAULT_PATTERN
from hydrojax.inp.patch import Patch
from hydrojax.inp.reader import assemble, check_connections, parameter_arrays, read_draft
from hydrojax.inp.removal import DEFINED_IN, check_removals, definition, is_range, remove
from hydrojax.inp.row import Row
from hydrojax.inp.splitting import split
from hydrojax.inp.uses import Noun
from hydrojax.inp.writer import concrete_values
from hydrojax.network.network import Network, Source
from hydrojax.network.topology import Options
from hydrojax.network.units import Units

_LONGEST_ID = 31


class Edition:
    """Edits go into the `patch`, in the units that the `draft` of the file has.

    With no network, the file is empty, and will have SI units and this law of `headloss`.
    """

    def __init__(self, net: Network | None, headloss: str) -> None:
        self.is_new = net is None
        self._lineage, self._loose_ends = Lineage(net), set()
        # Warnings of what an edit does on purpose.
        self.intended: set[str] = set()
        if net is None:
            self._source = Source("NetworkBuilder", b"[END]\n", "utf-8")
            self.draft = Draft(Document(self._source.name, self._source.text))
            law = HEADLOSS.get(headloss, Options.headloss)  # the reader refuses an unknown one
            self.draft.units, self.draft.options = Units("CMS"), Options(headloss=law)
        else:
            self._source, self.draft = net.source, read_draft(net.source)
            concrete_values(net, parameter_arrays(self.draft), net.source.name, "NetworkBuilder")
            check_connections(self.draft, net.topology)
        self.patch = Patch(self.draft.document)
        self._ranges = {
            section: [row for row in self.patch.rows(section) if is_range(row)]
            for section in ("STATUS", "REACTIONS")
        }

    def check_id(self, name: str) -> None:
        if not name or set(name) & set(';"\r\n'):
            raise ValueError(f"{name!r} cannot be an id: it is empty, or has ; or a quote.")
        draft = self.draft
        is_old = name in draft.nodes or name in draft.links or name in draft.patterns
        if len(name) > _LONGEST_ID and not (self.is_new or is_old):
            raise ValueError(f'"{name}" cannot be an id: EPANET takes {_LONGEST_ID} characters.')

    def check_free(self, noun: Noun, name: str) -> None:
        self.check_id(name)
        if self.patch.naming(name, *DEFINED_IN[noun]):
            raise InpError(f'The network already has a {noun} "{name}". Give another id.')

    def make_room_for_pattern(self, name: str) -> None:
        """A new pattern must not change the demands that are there."""
        if name in self.draft.patterns:
            raise InpError(
                f'The network already has a pattern "{name}". Change it with '
                "`net.replace(patterns=...)`."
            )
        if name == self.draft.default_pattern and not self.is_new:
            implied = Row.implied("OPTIONS", "PATTERN", name), 1
            self.patch.set(*self.draft.stated.get("default_pattern", implied), NO_DEFAULT_PATTERN)

    def override_ranges(self, link: str, status: str | float) -> None:
        """Keep a new link out of the reach of a row of [STATUS] that has a range of ids."""
        if any(in_range(link, *row.tokens[:2]) for row in self._ranges["STATUS"]):
            self.patch.add("STATUS", link, status)

    def remove(self, noun: Noun, name: str) -> None:
        if noun == "link":
            self._loose_ends.update(definition(self.patch, noun, name).tokens[1:3])
        remove(self.patch, noun, name)
        self._lineage.remove(noun, name)

    def renew(self, per: str, name: str) -> None:
        """This element's values are to be the edited file's, and not the network's present ones."""
        self._lineage.renewed.add((per, name))

    def split(self, row: Row, junction: str, pipe: str, fraction: float) -> None:
        split(self.patch, row, junction, pipe, fraction, self._ranges["REACTIONS"])
        self.override_ranges(pipe, "OPEN")
        self._lineage.split(row.tokens[0], pipe, fraction)

    def elevation_along(self, pipe: Row, fraction: float) -> float:
        """A reservoir has a head and no ground level, so beside one the pipe is taken as level."""
        ends = [definition(self.patch, "node", name) for name in pipe.tokens[1:3]]
        grounded = [row for row in ends if row.section != "RESERVOIRS"]
        heights = [self._elevation(row) for row in grounded or ends]
        return heights[0] + fraction * (heights[-1] - heights[0]) if grounded else min(heights)

    def _elevation(self, node: Row) -> float:
        present = self._lineage.elevation(node.tokens[0])
        return float(node.tokens[1]) * self.draft.units.length if present is None else present

    def network(self) -> Network:
        check_removals(self.patch, self._lineage.removed, self._loose_ends)
        source, draft = self._read(self.patch)
        if measures := self._in_file_units(draft):
            source, draft = self._read(measures)
        net = assemble(draft, source)
        # What the file was warned of when it was read needs no repeating.
        known = {message for _, message in self.draft.document.notes()} | self.intended
        notes = [note for note in draft.document.notes() if note[1] not in known]
        for message in draft.document.located(notes):
            warnings.warn(message, InpWarning, stacklevel=3)
        controls, rules, actions = (
            np.array([row not in self.patch.dropped for row in self.draft.enabled[section]], bool)
            for section in ("CONTROLS", "RULES", "actions")
        )
        return self._lineage.carry(net, controls, rules, actions)

    def _read(self, patch: Patch) -> tuple[Source, Draft]:
        try:
            source = self._source.holding(patch.text())
        except UnicodeEncodeError as error:
            raise InpError(
                f"{self._source.name} is saved as {self._source.encoding}, which has no "
                f'"{error.object[error.start : error.end]}". Do without it, or save as UTF-8.'
            ) from None
        # The line numbers in any message are no longer those of the user's file.
        name = source.name if self.is_new else f"{source.name} (edited)"
        return source, read_draft(dataclasses.replace(source, name=name))

    def _in_file_units(self, draft: Draft) -> Patch | None:
        """New controls and rules are given in SI. Only reading them tells what each number is."""
        new = set()
        for section in ("CONTROLS", "RULES"):
            rows = draft.document.rows[section]
            new.update(rows[len(rows) - len(self.patch.added(section)) :])
        patch = None
        for number in draft.measures:
            if number.row is not None and number.row in new and number.scale != 1:
                patch = patch or Patch(draft.document)
                given = number.value / number.scale
                patch.set(number.row, number.column, given / number.scale)
        return patch
