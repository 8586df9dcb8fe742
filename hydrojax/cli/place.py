"""`hydrojax place`."""

EXAMPLE = ""


def place() -> None:
    raise NotImplementedError
