"""Networks from EPyT. EPANET does not save what it read, so the values come from its toolkit."""

from typing import Any

from hydrojax.interop.epyt.links import restate_links
from hydrojax.interop.epyt.logic import restate_controls, restate_rules
from hydrojax.interop.epyt.nodes import restate_nodes
from hydrojax.interop.epyt.options import restate_options, restate_series, restate_steps
from hydrojax.interop.epyt.origin import Origin
from hydrojax.interop.epyt.toolkit import Toolkit
from hydrojax.interop.saved import Saved
from hydrojax.network.network import Network

_PARTS = (
    *(restate_options, restate_steps, restate_series, restate_nodes, restate_links),
    *(restate_controls, restate_rules),
)


def from_epyt(model: Any) -> Network:
    """The network in an `epyt.epanet` object, with any changes made to it since it was loaded.

    An unchanged model gives the network that `read_inp` gives for its file. The toolkit holds the
    values to seven digits, or to all of them if the model was made with `ph=True`.
    """
    if not hasattr(getattr(model, "api", None), "ENsaveinpfile"):
        raise TypeError(f"from_epyt needs an epyt.epanet object, not {type(model).__name__}.")
    # The saved file supplies what we keep but do not use: water quality, the map and comments.
    saved = Saved("EPyT model", model.api.ENsaveinpfile)
    toolkit, origin = Toolkit(model.api), Origin(model)
    for restate in _PARTS:
        restate(saved, toolkit, origin)
    return saved.read()
