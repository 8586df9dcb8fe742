"""A network as data: topology, parameters, controls and units."""
