"""The units of a study's unknowns."""

import numpy as np

from hydrojax.errors import StudyError
from hydrojax.network.conversion import parameter_units
from hydrojax.network.network import Network, element_ids
from hydrojax.network.params import FIELDS
from hydrojax.network.units import Unit
from hydrojax.studies.unknowns import Unknowns


def step_units(net: Network, unknowns: Unknowns, system: str) -> list[Unit]:
    """The unit of each unknown of a derivative. That of a relative change has no name."""
    found = [Unit("")] * len(unknowns.table)
    for block in unknowns.blocks:
        if block.step is block.base:  # a step of one doubles the parameter
            continue
        per, array = FIELDS[block.name]["per"], getattr(net.params, block.name)
        ids = element_ids(net.topology, per) if per else ("",)
        units, own = parameter_units(net.topology, block.name, system), {}
        for entry, unknown in zip(block.entry, block.unknown, strict=True):
            unit = units[ids[entry // int(np.prod(array.shape[1:]))]]
            if own.setdefault(unknown, unit) != unit:
                raise StudyError(
                    f"A group of `{block.name}` mixes units, so its shift has none in the file."
                )
            found[unknown] = unit
    return found


def value_units(net: Network, labels: list[tuple[str, str]], system: str) -> list[Unit]:
    """The unit of each fitted value, by parameter and label. The mean of a group stays in SI if
    the parameter's unit goes by element, as a valve's setting does."""
    known = {name: parameter_units(net.topology, name, system) for name in dict(labels)}
    shared = {name: set(units.values()) for name, units in known.items()}
    return [
        next(iter(shared[name])) if len(shared[name]) == 1 else known[name].get(label, Unit("SI"))
        for name, label in labels
    ]
