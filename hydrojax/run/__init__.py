"""The entry points, their checks, the loop over blocks, and results."""
