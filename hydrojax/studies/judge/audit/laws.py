"""The laws of EPANET's manual. Heads come back in metres."""

import numpy as np
from jaxtyping import Float

from hydrojax.network.topology import Headloss, PumpKind
from hydrojax.studies.judge.audit.scene import FT, Scene

PerPipe = Float[np.ndarray, " pipe"]


def velocity_head(cfs: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """The loss for a coefficient of one, with the sign of the flow."""
    return 0.02517 * cfs * np.abs(cfs) / (diameter / FT) ** 4 * FT


def pipe_loss(scene: Scene, cfs: PerPipe) -> PerPipe:
    params, formula = scene.params, scene.topology.options.headloss
    length, bore, rough = params["length"] / FT, params["diameter"] / FT, params["roughness"]
    if formula == Headloss.HAZEN_WILLIAMS:
        loss = 4.727 * length / rough**1.852 / bore**4.871 * np.abs(cfs) ** 1.852
    elif formula == Headloss.CHEZY_MANNING:
        loss = (4 * rough / (1.49 * np.pi * bore**2)) ** 2 * (bore / 4) ** -1.333 * length * cfs**2
    else:
        reynolds = np.maximum(4 * np.abs(cfs) / (np.pi * bore * params["viscosity"] / FT**2), 1e-9)
        friction = _friction_factor(reynolds, rough / FT / bore / 3.7)
        loss = friction * length / bore * (cfs / (np.pi * bore**2 / 4)) ** 2 / 64.4
    return np.sign(cfs) * loss * FT + params["minor_loss"] * velocity_head(cfs, params["diameter"])


def _friction_factor(reynolds: PerPipe, grain: PerPipe) -> PerPipe:
    """Laminar flow, then Dunlop's cubic, then Swamee and Jain's formula."""
    y2 = grain + 5.74 / 4000**0.9
    y3 = -2 * np.log10(y2)
    fa, r = y3**-2, reynolds / 2000
    fb = fa * (2 - 0.00514215 / (y2 * y3))
    x = 7 * fa - fb, 0.128 - 17 * fa + 2.5 * fb, -0.128 + 13 * fa - 2 * fb
    cubic = x[0] + r * (x[1] + r * (x[2] + r * (0.032 - 3 * fa + 0.5 * fb)))
    turbulent = 0.25 / np.log10(grain + 5.74 / reynolds**0.9) ** 2
    return np.select([reynolds < 2000, reynolds < 4000], [64 / reynolds, cubic], turbulent)


def curve_lift(scene: Scene, pump: int, flow: float, speed: float) -> float:
    kind, points = scene.topology.pump_kind[pump], scene.topology.pump_points[pump]
    x, y = (scene.params[f"pump_curve_{name}"][pump, :points] for name in ("flow", "head"))
    if kind == PumpKind.MULTI_POINT:
        return speed**2 * min(y[0] if x[0] > 0 else np.inf, extended(flow / speed, x, y))
    if kind == PumpKind.ONE_POINT:
        x, y = [0, x[0], 2 * x[0]], [1.33334 * y[0], y[0], 0]
    exponent = np.log((y[0] - y[2]) / (y[0] - y[1])) / np.log(x[2] / x[1])
    return speed**2 * (y[0] - (y[0] - y[1]) * (max(flow, 0) / speed / x[1]) ** exponent)


def power_lift(watts: float, cfs: float, speed: float) -> float:
    return 8.814 * watts / 745.7 * speed**3 / max(cfs, 1e-12) * FT


def extended(at: float, x: Float[np.ndarray, " point"], y: Float[np.ndarray, " point"]) -> float:
    """A curve of straight pieces, whose first and last go on for ever."""
    k = int(np.clip(np.searchsorted(x, at), 1, len(x) - 1))
    return y[k - 1] + (y[k] - y[k - 1]) * (at - x[k - 1]) / (x[k] - x[k - 1])
