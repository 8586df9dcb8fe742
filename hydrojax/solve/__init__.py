"""Newton solves, steady states, and runs through time."""
