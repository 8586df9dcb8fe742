"""The `hydrojax` command."""
