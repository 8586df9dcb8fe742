"""Networks from EPyT."""

from typing import Any

from hydrojax.interop.saved import read_saved
from hydrojax.network.network import Network


def from_epyt(model: Any) -> Network:
    """The network in an `epyt.epanet` object, with any changes made to it since it was loaded.

    EPANET saves most numbers to four decimals, in the file's units, so they are rounded to that.
    """
    if not hasattr(getattr(model, "api", None), "ENsaveinpfile"):
        raise TypeError(f"from_epyt needs an epyt.epanet object, not {type(model).__name__}.")
    return read_saved("EPyT model", model.api.ENsaveinpfile)
