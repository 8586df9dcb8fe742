"""Figures with matplotlib, a map for a browser, and GeoJSON.

Each figure is drawn on the `ax` given, or a new one, which is returned.
`units="file"` labels and scales an axis in the units of the network's own file, not in SI.
"""

from hydrojax.plot.calibration import calibration_fit, residual_map
from hydrojax.plot.geojson import write_geojson
from hydrojax.plot.interactive import interactive_map
from hydrojax.plot.linear import conductances, demand_margins, energy_decay, spectrum
from hydrojax.plot.maps import network_map
from hydrojax.plot.page import InteractiveMap
from hydrojax.plot.series import epanet_comparison, time_series

__all__ = [
    "InteractiveMap",
    "calibration_fit",
    "conductances",
    "demand_margins",
    "energy_decay",
    "epanet_comparison",
    "interactive_map",
    "network_map",
    "residual_map",
    "spectrum",
    "time_series",
    "write_geojson",
]
