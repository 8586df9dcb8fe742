"""Margins, their derivatives, and the paper's two procedures."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from networks import regulated

import hydrojax as hj
from hydrojax.analysis import spectrum
from hydrojax.studies.paper import theory

NET = regulated()
VARIED = (
    "roughness",
    "diameter",
    "valve_setting",
    "pump_curve_head",
    "pump_curve_flow",
    "tank_area",
)
SIZES = [len(getattr(NET.params, name)) for name in VARIED]
DIRECTION = np.random.default_rng(0).uniform(-1, 1, sum(SIZES))


@pytest.fixture(scope="module")
def point():
    return hj.equilibrium(NET)


def varied(theta):
    """The network, its equilibrium and its linear model, all made afresh."""
    factors = np.split(1 + theta, np.cumsum(SIZES)[:-1])
    changes = {n: (getattr(NET.params, n).T * f).T for n, f in zip(VARIED, factors, strict=True)}
    net = NET.replace(**changes)
    state = hj.equilibrium(net)
    return net, state, hj.linearize(net, state)


def position(state):
    return np.concatenate([state.flow, np.delete(state.head, NET.topology.reservoirs)])


def central(quantity, direction=DIRECTION, step=1e-5):
    return (quantity(*varied(step * direction)) - quantity(*varied(-step * direction))) / (2 * step)


@pytest.mark.parametrize(
    ("name", "links", "stability", "kappa", "residuals", "direct", "total"),
    [
        ("Anytown", 41, 3.668e-3, 693.5, (2.7e-3, 0.109), "6 4 2", "6 2 4"),
        ("Net3", 118, 1.215e-5, 73.29, (3.57e-3, 0.145), "169 221 122", "169 221 145"),
    ],
)
@pytest.mark.slow_if(name="Net3")
def test_the_papers_table_of_procedure_quantities(
    name, links, stability, kappa, residuals, direct, total
):
    """The expected values are from an independent NumPy calculation."""
    study = theory.procedures(*theory.operating_point(name))
    assert len(study.linear.kappa) == links
    assert study.stability == pytest.approx(stability, rel=5e-4)
    assert study.linear.kappa.max() == pytest.approx(kappa, rel=5e-4)
    assert (study.residual / study.shift)[0] == pytest.approx(residuals[0], abs=2e-5)
    assert (study.residual / study.shift)[-1] == pytest.approx(residuals[1], abs=5e-4)
    assert list(study.direct.index[:3]) == direct.split()
    assert list(study.total.index[:3]) == total.split()
    if name == "Anytown":
        assert study.pbh == pytest.approx(7.497e-5, rel=5e-4)
        assert study.linear.kappa.min() == pytest.approx(1.294, rel=5e-4)
    else:
        assert not hj.kalman_margin(study.linear).informative


def test_the_controllability_measures_follow_their_definitions(point, monkeypatch):
    linear = hj.linearize(NET, point)
    E, A, B = map(np.asarray, (linear.E, linear.A, linear.B_u))
    reduced = hj.reduce_model(linear)
    pbh = min(
        scipy.linalg.svdvals(np.hstack([s * E - A, B]))[-1] for s in np.linalg.eigvals(reduced.A)
    )
    assert hj.pbh_margin(linear) == pytest.approx(pbh, rel=1e-7)
    monkeypatch.setattr(spectrum, "_DENSE_SVD_STATES", 1000)
    assert hj.pbh_margin(linear) == pytest.approx(pbh, rel=1e-6)

    powers = [
        np.linalg.matrix_power(reduced.A, k) @ reduced.B[:, :1] for k in range(len(reduced.A))
    ]
    assert hj.kalman_margin(linear).value == pytest.approx(
        scipy.linalg.svdvals(np.hstack(powers))[-1], rel=1e-2
    )

    phi, gamma = (np.linalg.solve(E - 300 * A, right) for right in (E, 300 * B[:, :1]))
    reach = np.hstack([np.linalg.matrix_power(phi, k) @ gamma for k in range(24)])
    scale = np.array([[1.0 if kind == "flow" else 10.0] for kind, _ in linear.state_labels])
    assert hj.pump_authority(linear) == pytest.approx(np.linalg.norm(reach / scale, 2), rel=1e-6)


@pytest.mark.slow
def test_the_margins_derivatives_match_central_differences_for_every_parameter():
    def margins(params):
        net = hj.Network(NET.topology, params, NET.source)
        linear = hj.linearize(net, hj.equilibrium(net))
        return jnp.stack(
            [hj.stability_margin(linear), hj.pbh_margin(linear), hj.pump_authority(linear)]
        )

    jacobian, moving = jax.jit(jax.jacrev(margins))(NET.params), set()
    nominal = margins(NET.params)
    for name, value in vars(NET.params).items():
        if name == "in_service":  # at its upper bound, where there is no central difference
            continue
        change = value * np.random.default_rng(1).uniform(0.5, 1.5, value.shape)
        up, down = (
            margins(dataclasses.replace(NET.params, **{name: value + h * change}))
            for h in (1e-5, -1e-5)
        )
        derivative = jnp.tensordot(getattr(jacobian, name), change, value.ndim) / nominal
        np.testing.assert_allclose(
            derivative, (up - down) / 2e-5 / nominal, rtol=1e-5, atol=1e-6, err_msg=name
        )
        moving |= {name} if abs(derivative[0]) > 1e-6 else set()
    assert moving >= {
        *VARIED,
        "base_demand",
        "emitter_coefficient",
        "inertance_factor",
        "pump_speed",
    }


@pytest.mark.slow
def test_the_sensitivities_match_central_differences(point):
    S = hj.equilibrium_sensitivity(NET, point, VARIED)
    assert S.columns[0] == ("roughness", "rising") and S.index[-1] == ("head", "tank")
    np.testing.assert_allclose(
        S @ DIRECTION, central(lambda n, s, m: position(s)), rtol=1e-5, atol=1e-9
    )

    total = hj.matrix_sensitivity(NET, point, VARIED)
    np.testing.assert_allclose(
        np.diag(total.A @ DIRECTION), central(lambda n, s, m: m.A), rtol=1e-5, atol=1e-8
    )
    np.testing.assert_allclose(
        np.diag(total.E @ DIRECTION), central(lambda n, s, m: m.E), rtol=1e-5
    )
    ranking = hj.rank_parameters(NET, point, VARIED)
    np.testing.assert_allclose(ranking[total.A.columns], total.A.abs().max())

    # With flows held, a valve's setting is part of the point, so leave those alone.
    pipes = DIRECTION * (np.arange(len(DIRECTION)) < 2 * SIZES[0])
    held = central(lambda net, *_: hj.linearize(net, point).A, pipes)
    direct = hj.matrix_sensitivity(NET, point, VARIED, total=False)
    np.testing.assert_allclose(np.diag(direct.A @ pipes), held, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_both_quadratic_error_bounds_hold_and_are_sharp(point):
    unit = DIRECTION / np.linalg.norm(DIRECTION)
    along = hj.validity_radius(NET, point, VARIED, direction=unit)
    worst = hj.validity_radius(NET, point, VARIED)
    assert worst.L_x > along.L_x and worst.L_A > along.L_A and worst.radius < along.radius
    S, dA = (
        hj.equilibrium_sensitivity(NET, point, VARIED),
        hj.matrix_sensitivity(NET, point, VARIED).A,
    )
    A = hj.linearize(NET, point).A

    def curvatures(theta):
        _, state, linear = varied(theta)
        errors = position(state) - position(point) - S @ theta, linear.A - A - np.diag(dA @ theta)
        return np.array([2 * np.linalg.norm(error, 2) / (theta @ theta) for error in errors])

    np.testing.assert_allclose(curvatures(1e-3 * unit), [along.L_x, along.L_A], rtol=0.01)
    for axis in np.eye(len(unit)):
        assert (curvatures(1e-3 * axis) <= 1.01 * np.array([worst.L_x, worst.L_A])).all()


@pytest.mark.slow
def test_procedure_1_keeps_the_model_within_the_radius_and_remakes_it_beyond(point):
    unit = DIRECTION / np.linalg.norm(DIRECTION)
    options = {"parameters": VARIED, "tolerance": 1e-4}
    radius = hj.validity_radius(NET, point, direction=unit, **options).radius
    nominal = hj.linearize(NET, point).A
    near = hj.screen_linearization(NET, point, 0.99 * radius * unit, **options)
    assert near.accepted
    np.testing.assert_array_equal(near.linear.A, nominal)
    assert near.matrix_error == pytest.approx(0.99**2 * 1e-4 * np.linalg.norm(nominal, 2))
    far = hj.screen_linearization(NET, point, 2 * radius * unit, **options)
    assert not far.accepted
    np.testing.assert_allclose(far.linear.A, varied(2 * radius * unit)[2].A, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_procedure_2_has_exact_derivatives_and_safe_bounds(point):
    screening = hj.screen_margins(NET, point, 1e-7, VARIED)
    assert screening.informative
    assert not hj.screen_margins(NET, point, 1e12, VARIED).informative
    labels = hj.equilibrium_sensitivity(NET, point, VARIED).columns
    for label in (
        ("roughness", "north"),
        ("diameter", "zone"),
        ("pump_curve_head", "pump"),
        ("tank_area", "tank"),
    ):
        row, axis = screening.table.loc[label], np.eye(len(labels))[labels.get_loc(label)]
        dA = central(lambda n, s, linear: hj.reduce_model(linear).A, axis)
        dB = central(lambda n, s, linear: hj.reduce_model(linear).B[:, :1], axis)
        assert row["g_A"] == pytest.approx(np.linalg.norm(dA, 2), rel=1e-5)
        assert row["g_B"] == pytest.approx(np.linalg.norm(dB, 2), rel=1e-5, abs=1e-10)
        slope = float(central(lambda n, s, linear: hj.stability_margin(linear), axis))
        assert row["derivative"] == pytest.approx(slope, rel=1e-5, abs=1e-12)
        assert row["stability_left"] <= screening.stability - 1e-7 * abs(slope)
    ranked = hj.margin_derivatives(NET, point, VARIED)
    assert ranked.index[0] == screening.table["derivative"].abs().idxmax()


@pytest.mark.slow
def test_the_demand_sweep_equals_single_points_and_flags_a_failure():
    sweep = hj.demand_sweep(NET, [0.5, np.nan, 1.2], at_rest=True)
    assert list(sweep["ok"]) == [True, False, True]
    assert sweep.iloc[1].drop("ok").isna().all()
    net = NET.replace(demand_multiplier=1.2)
    linear = hj.linearize(net, hj.equilibrium(net))
    single = hj.stability_margin(linear), hj.pbh_margin(linear), hj.pump_authority(linear)
    np.testing.assert_allclose(sweep[["stability", "pbh", "authority"]].iloc[2], single, rtol=1e-6)


def test_a_point_that_is_not_at_rest_has_no_total_derivative(point):
    with pytest.raises(hj.AnalysisError, match="not at rest"):
        hj.rank_parameters(NET, point.replace(flow=point.flow))
    with pytest.raises(ValueError, match='Did you mean "roughness"'):
        hj.rank_parameters(NET, point, "rougness")
