"""`hydrojax schedule`."""

EXAMPLE = ""


def schedule() -> None:
    raise NotImplementedError
