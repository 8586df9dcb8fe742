"""Running a function over many scenarios."""
