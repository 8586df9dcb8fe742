"""Searches for the best design within limits: sizes of pipes, a day's pumping, and margins."""
