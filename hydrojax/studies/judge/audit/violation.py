"""What the audit finds."""

from typing import NamedTuple

from hydrojax.errors import clock


class Breach(NamedTuple):
    """An equation or condition that does not hold, and by how much."""

    equation: str
    size: float
    unit: str


class Violation(NamedTuple):
    """At `time`, in seconds, the `element` with this id misses `equation` by `size`, in `unit`."""

    time: float
    element: str
    equation: str
    size: float
    unit: str

    def __str__(self) -> str:
        place = f"at {clock(self.time)}: {self.equation}, {self.element}"
        return f"{place} ({self.size:.2g} {self.unit})"
