"""`hydrojax locate`."""

EXAMPLE = ""


def locate() -> None:
    raise NotImplementedError
