"""The two models' steps through time."""
