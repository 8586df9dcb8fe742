"""`improve_margin`: which pipes to replace, so that a margin gains most within a budget."""
