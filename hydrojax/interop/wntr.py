"""Networks from WNTR."""

import copy
from typing import Any

from hydrojax.interop.saved import read_saved
from hydrojax.network.network import Network


def from_wntr(model: Any) -> Network:
    """The network in a `wntr.network.WaterNetworkModel`, as WNTR would hand it to EPANET."""
    from wntr.network import WaterNetworkModel, write_inpfile  # optional, and slow to import

    if not isinstance(model, WaterNetworkModel):
        raise TypeError(f"from_wntr needs a WaterNetworkModel, not {type(model).__name__}.")
    leaky = [name for name, node in model.nodes() if getattr(node, "_leak", False)]
    if leaky:
        raise ValueError(
            f'Node "{leaky[0]}" has a leak from add_leak, which WNTR cannot hand over. '
            "Model it as an emitter."
        )
    # Writing attaches a writer to the model, so let it have a copy.
    return read_saved("WNTR model", lambda path: write_inpfile(copy.copy(model), path))
