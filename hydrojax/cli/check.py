"""`hydrojax check`."""

EXAMPLE = ""


def check() -> None:
    raise NotImplementedError
