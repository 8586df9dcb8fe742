"""`hydrojax size`."""

EXAMPLE = ""


def size() -> None:
    raise NotImplementedError
