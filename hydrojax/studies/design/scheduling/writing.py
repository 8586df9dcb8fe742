"""A day as timed controls, in place of whatever else commanded its pumps."""

from hydrojax.inp.edition import Edition
from hydrojax.inp.releasing import Release
from hydrojax.inp.writer import spell_time
from hydrojax.network.network import Network
from hydrojax.studies.design.scheduling.days import Day


def with_day(net: Network, day: Day) -> tuple[Network, tuple[str, ...]]:
    """The new network, and a phrase for each thing superseded. Those stay as comments."""
    edition = Edition(net, "")
    superseded = Release(edition, "superseded").links({net.pump_ids[p] for p in day.pump})
    for time, pump, speed in sorted(zip(*day, strict=True), key=lambda switch: switch[1::-1]):
        action = {0.0: "CLOSED", 1.0: "OPEN"}.get(speed) or float(speed)
        edition.patch.add(
            "CONTROLS", "LINK", net.pump_ids[pump], action, "AT", "TIME", spell_time(int(time))
        )
    return edition.network(), tuple(superseded)
