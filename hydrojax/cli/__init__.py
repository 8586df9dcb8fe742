"""A module for each command, with an `EXAMPLE`. JAX is imported late, so that `--help` is quick."""
