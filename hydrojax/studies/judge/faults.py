"""The equations that EPANET breaks where the answers part."""

from typing import Any

import numpy as np

from hydrojax.network.network import Network
from hydrojax.studies.judge.audit import Violation, epanets, violations
from hydrojax.studies.judge.audit.water import created_water, lost_water
from hydrojax.studies.judge.comparison import Comparison
from hydrojax.studies.judge.epanet import run_epanet

# EPANET stops iterating sooner than we do, so it is allowed more: m, and m3/s.
_TOLERANCES = 0.02, 1e-4


def epanet_fault(net: Network, comparison: Comparison, **options: Any) -> Violation | None:
    """What EPANET first gets wrong between the last agreement and the first difference.

    `options` are those that `run_epanet` had for the comparison.
    """
    if comparison.parting is None:
        return None
    after = -1.0 if comparison.agrees_until is None else comparison.agrees_until
    until = comparison.parting.time
    run = run_epanet(net, **options | {"every_step": True, "duration": until})
    found = [fault for fault in created_water(net, run) if fault.time > after]
    rows = np.flatnonzero(run.time > after).tolist()
    for row in rows:
        found += violations(net, epanets(net, run, row), run.time[row], *_TOLERANCES)
    # The least of faults, and so the last to be blamed.
    found = found or [fault for row in rows for fault in lost_water(net, run, row)]
    return min(found, key=lambda fault: (fault.time, fault.equation, -fault.size), default=None)
