"""`hydrojax improve`."""

EXAMPLE = ""


def improve() -> None:
    raise NotImplementedError
