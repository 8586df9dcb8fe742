"""Fitting a network's parameters to observations."""
