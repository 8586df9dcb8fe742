"""EPANET, as the judge of our answers."""
