"""Sparse solves with weighted graph Laplacians. Knows nothing of water."""
