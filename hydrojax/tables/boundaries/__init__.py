"""Measured boundaries: what loggers say of a network's sources, demands, pumps and valves."""

from hydrojax.tables.boundaries.reading import Boundaries as Boundaries
from hydrojax.tables.boundaries.reading import read_boundaries as read_boundaries
