"""The cheapest day's pumping: `beam` chooses on a grid, and `timing` moves times and speeds."""
