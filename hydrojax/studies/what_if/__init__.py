"""Everyday questions that are asked of each junction or pipe in turn."""
