"""The EPANET .inp format."""
