"""A look at logger data, before anything is fitted to them."""
