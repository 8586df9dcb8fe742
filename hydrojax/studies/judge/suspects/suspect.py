"""A possible cause of a difference."""

from typing import NamedTuple

from hydrojax.studies.judge.toolkit import Amendment


class Suspect(NamedTuple):
    """`text` says what EPANET does. Without `amendments`, there is no way to put it on trial."""

    text: str
    amendments: tuple[Amendment, ...] = ()
