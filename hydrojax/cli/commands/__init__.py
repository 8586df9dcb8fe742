"""A module for each command: its options, and an `EXAMPLE`. Each imports its work late."""
