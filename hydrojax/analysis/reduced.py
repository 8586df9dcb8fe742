"""The reduced model, an ODE on loop flows and tank heads, and its Kalman margin."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hydrojax.analysis.linear import Label, LinearModel
from hydrojax.analysis.loops import Loops
from hydrojax.analysis.pencil import Matrices, require_dense


@dataclass(frozen=True)
class ReducedModel:
    """`dz/dt = A z + B u + D d`, in NumPy: the paper's `A_red`, `B_red` and `D_red`.

    With `w = [u, d]`, the full state is `to_state z + direct w + from_rate dw/dt`. The last term is
    the head that it takes to accelerate the water as demands change.
    """

    A: np.ndarray
    B: np.ndarray
    D: np.ndarray
    to_state: np.ndarray
    direct: np.ndarray
    from_rate: np.ndarray
    from_state: np.ndarray
    labels: tuple[Label, ...]
    state_labels: tuple[Label, ...]
    input_labels: tuple[Label, ...]
    demand_labels: tuple[str, ...]

    def to_control(self) -> Any:
        """A `control.StateSpace` from `[u, d]` to the full state, less the term in `dw/dt`."""
        try:
            import control
        except ModuleNotFoundError:
            raise ModuleNotFoundError("This needs python-control: pip install control") from None

        def names(labels: tuple[Label, ...]) -> list[str]:
            return [f"{kind}_{name}".replace(".", "_") for kind, name in labels]

        demands = tuple(("demand", name) for name in self.demand_labels)
        return control.ss(
            *(self.A, np.hstack([self.B, self.D]), self.to_state, self.direct),
            states=names(self.labels),
            inputs=names(self.input_labels + demands),
            outputs=names(self.state_labels),
        )


def reduce_model(linear: LinearModel) -> ReducedModel:
    """Eliminate the constraints. The order is active links - junctions + tanks.

    Each junction whose outflow depends on pressure adds one to that, and an active regulator takes
    one away if it holds a flow. With demands unchanged, `z` is the flow in the labelled link of
    each loop, then the tanks' heads.
    """
    matrices, labels = Matrices.of(linear._pencil, "reduce_model"), linear.state_labels
    inputs = len(matrices.inputs)
    alternative = "Use the margins, modes or linear_response, or the model's `.sparse()`."
    require_dense(
        "The map from demands", len(labels), len(linear.demand_labels) + inputs, alternative
    )
    loops = Loops(matrices)
    forcing = np.hstack([matrices.B.toarray(), linear.sparse()["B_d"].toarray()])
    direct, free = loops.forced(forcing), loops.right.toarray()
    driven = loops.project(matrices.A @ direct + forcing)
    return ReducedModel(
        A=loops.A,
        B=driven[:, :inputs],
        D=driven[:, inputs:],
        to_state=loops.with_heads(free, free @ loops.A, 0.0),
        direct=loops.with_heads(direct, free @ driven, forcing),
        from_rate=loops.with_heads(np.zeros_like(direct), direct, 0.0),
        from_state=loops.project(matrices.E),
        labels=tuple(labels[i] for i in loops.coordinates),
        state_labels=labels,
        input_labels=linear.input_labels,
        demand_labels=linear.demand_labels,
    )


class KalmanMargin(NamedTuple):
    """`sigma_c`, and whether it stands clear of rounding. On real networks it seldom does."""

    value: float
    informative: bool


def kalman_margin(linear: LinearModel, horizon: int | None = None) -> KalmanMargin:
    """The least singular value of `[B, AB, ..., A^(N-1) B]`, for the pumps' speeds.

    `horizon` is `N`, by default the reduced model's order.
    """
    loops = Loops(Matrices.of(linear._pencil, "kalman_margin"))
    return kalman(loops.A, pump_inputs(loops), horizon)


def pump_inputs(loops: Loops) -> np.ndarray:
    """The columns of `B_red` for the pumps' speeds."""
    matrices = loops.matrices
    return loops.project(matrices.B[:, matrices.inputs < matrices.topology.valves.start])


def kalman(A: np.ndarray, B: np.ndarray, horizon: int | None) -> KalmanMargin:
    horizon = len(A) if horizon is None else horizon
    if not B.size or horizon * B.shape[1] < len(A):
        return KalmanMargin(0.0, False)
    require_dense("The Kalman matrix", len(A), horizon * B.shape[1], "Use pbh_margin.")
    blocks = [B]
    with np.errstate(all="ignore"):
        for _ in range(horizon - 1):
            blocks.append(A @ blocks[-1])
    if not np.isfinite(blocks[-1]).all():
        return KalmanMargin(np.nan, False)
    sigma = np.linalg.svd(np.hstack(blocks), compute_uv=False)
    return KalmanMargin(float(sigma[-1]), bool(sigma[-1] > 100 * np.finfo(float).eps * sigma[0]))
