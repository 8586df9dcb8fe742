"""A limit that a design does not meet, and the error for when none meets them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from hydrojax.errors import StudyError

_HOLDERS = {"pressure": ("junction", "m"), "velocity": ("pipe", "m/s"), "level": ("tank", "m")}


class Breach(NamedTuple):
    """`excess` ranks the designs that miss. `text` is a clause that names the limit and place."""

    excess: float
    text: str


def worst_breach(
    limit: str,
    values: ArrayLike,
    bound: ArrayLike,
    ids: Sequence[str],
    when: Sequence[str] | None = None,
    tolerance: float = 0.0,
) -> Breach | None:
    """Where `values` are furthest beyond a `limit`, such as "min_pressure", if they are anywhere.

    They may have a row for each phrase in `when`. A `bound` of NaN is none, but a value of NaN
    meets no bound.
    """
    side, _, quantity = limit.partition("_")
    found, bounds = np.broadcast_arrays(np.atleast_2d(np.asarray(values)), np.asarray(bound))
    excess = np.nan_to_num(bounds - found if side == "min" else found - bounds, nan=np.inf)
    excess = np.where(np.isnan(bounds), -np.inf, excess)
    if not (beyond := excess > tolerance).any():
        return None
    case, place = at = divmod(int(np.argmax(excess)), excess.shape[1])
    kind, unit = _HOLDERS[quantity]
    others = int(beyond.any(axis=0).sum()) - 1
    moment = f" {when[case]}".rstrip() if when is not None else ""
    text = (
        f"{kind} {ids[place]} has a {quantity} of {found[at]:.6g} {unit}{moment}, "
        f"{'below' if side == 'min' else 'above'} its {side}imum of {bounds[at]:.6g} {unit}"
    )
    if others:
        text += f", and {others:,} more {'miss theirs' if others > 1 else 'misses its own'}"
    return Breach(float(excess[at]), text)


def worst_of(*breaches: Breach | None) -> Breach | None:
    return max((breach for breach in breaches if breach is not None), default=None)


def infeasible(breach: Breach, remedy: str = "") -> StudyError:
    message = f"No design was found within the limits. In the nearest, {breach.text}. {remedy}"
    return StudyError(message.rstrip())
