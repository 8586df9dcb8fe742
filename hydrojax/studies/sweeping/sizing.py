"""How many scenarios run side by side, and how many make a chunk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from hydrojax.studies.sweeping.chunks import Scenario

# Chunks are kept short, so that the work spreads evenly, the bar moves, and a kill loses little.
_CHUNKS_PER_WORKER = 8
# The most scenarios in a chunk for each device: one after another, and side by side.
_LONGEST_CHUNK, _WIDEST_BATCH = 100, 4096
_COPIES = 4  # of a chunk at once: on the device, on the host, in a file, and the next one


def is_cpu(devices: Sequence[Any]) -> bool:
    return devices[0].platform == "cpu"


class Capacity(NamedTuple):
    """What one machine can take of a function.

    Attributes:
        devices: how many it splits a chunk between.
        batch: the scenarios that each may run side by side.
        is_asked: whether that is the user's choice.
        chunk: the scenarios whose inputs and results fit in memory.
    """

    devices: int
    batch: int
    is_asked: bool
    chunk: int

    @classmethod
    def of(
        cls, scenario: Scenario, devices: Sequence[Any], memory: float, batch_size: int | None
    ) -> "Capacity":
        """`memory` is for one chunk. Call this on the machine that has the `devices`."""
        carried, batch = _COPIES * scenario.bytes, batch_size or 1
        if batch_size is None and not is_cpu(devices):
            each = scenario.working_bytes(devices[0]) + carried
            batch = max(int(min(memory / each, _WIDEST_BATCH)), 1)
        return cls(len(devices), batch, batch_size is not None, int(min(memory / carried, 1e18)))

    def chunk_size(self, scenarios: int, workers: int) -> int:
        """A whole number of batches on every device."""
        even = -(-scenarios // (_CHUNKS_PER_WORKER * workers))
        share = -(-(scenarios if self.is_asked else even) // self.devices)
        lockstep = min(self.batch, share) * self.devices
        return max(min(self.chunk, even, _LONGEST_CHUNK * self.devices) // lockstep, 1) * lockstep
