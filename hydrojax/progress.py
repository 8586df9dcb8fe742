"""The progress bar of the long jobs."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, unit: str, total: int | None, shown: bool) -> tqdm:
    """Live in a terminal or a notebook. In a log it appears only now and then, on long jobs."""
    if sys.stderr is None:  # as in a Windows program without a console
        return tqdm(total=total, disable=True)
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    pace: dict[str, Any] = {} if live else {"delay": 30.0, "mininterval": 30.0}
    return tqdm(
        desc=description, unit=f" {unit}", total=total, disable=not shown, leave=not live, **pace
    )
