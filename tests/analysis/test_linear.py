"""The linear model: its matrices, its reduction and its response."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from networks import HOUR, regulated

import hydrojax as hj
from hydrojax.analysis import pencil


@pytest.fixture(scope="module")
def net3():
    net = hj.example("Net3")
    point = hj.steady_state(net)
    return net, point, hj.linearize(net, point)


@pytest.fixture(scope="module")
def valved():
    net = regulated()
    point = hj.equilibrium(net)
    assert (point.status[net.topology.valves] == hj.Status.ACTIVE).all()
    return net, point, hj.linearize(net, point)


def incidence(net, links, nodes):
    matrix = np.zeros((len(net.node_ids), len(net.link_ids)))
    matrix[net.topology.start, np.arange(len(net.link_ids))] = 1
    matrix[net.topology.end, np.arange(len(net.link_ids))] = -1
    return matrix[
        np.ix_([net.node_ids.index(n) for n in nodes], [net.link_ids.index(k) for k in links])
    ]


def test_the_three_node_matrices_are_those_of_the_papers_appendix():
    b = hj.NetworkBuilder().add_reservoir("1", head=0).add_junction("2", demand=0.01)
    b.add_tank("8", elevation=30, level=2, max_level=6, diameter=20)
    b.add_pipe("1", "2", "8", length=300, diameter=0.3, roughness=100)
    net = b.add_pump("9", "1", "2", curve=[(0, 60), (0.04, 50), (0.08, 20)]).build()
    point = hj.steady_state(net)
    linear = hj.linearize(net, point)
    pipe, pump = point.flow
    kappa_pipe, kappa_pump = 1.852 * (point.head[0] - 32) / pipe, 2 * 6250 * pump
    inertance = 300 / (9.81 * np.pi * 0.15**2)

    labels = [("flow", "9"), ("flow", "1"), ("head", "2"), ("head", "8")]
    order = np.ix_(*[[linear.state_labels.index(label) for label in labels]] * 2)
    appendix = np.array(
        [[-kappa_pump, 0, -1, 0], [0, -kappa_pipe, 1, -1], [-1, 1, 0, 0], [0, 1, 0, 0]]
    )
    np.testing.assert_allclose(
        np.array([[1], [1], [-1], [1]]) * linear.A[order], appendix, rtol=1e-6
    )
    np.testing.assert_allclose(linear.E[order], np.diag([inertance, inertance, 0, np.pi * 100]))
    np.testing.assert_allclose(linear.B_u[:, 0], [0, 2 * 60, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(linear.B_d, [[0, 0], [0, 0], [-1, 0], [0, -1]])
    assert linear.input_labels == (("speed", "9"),)


def test_autodiff_gives_the_block_form_and_the_laplacian(net3):
    net, _, linear = net3
    assert set(net.link_ids) - set(linear.link_ids) == {"10", "330"}
    N = incidence(net, linear.link_ids, linear.demand_labels)
    np.testing.assert_array_equal(
        linear.A, np.block([[-linear.K, N.T], [-N, np.zeros((len(N),) * 2)]])
    )
    N = incidence(net, linear.link_ids, linear.node_ids)
    np.testing.assert_allclose(linear.laplacian, N / linear.kappa @ N.T, rtol=1e-12)
    for name, matrix in linear.sparse().items():
        np.testing.assert_allclose(matrix.toarray(), getattr(linear, name), rtol=1e-12)


def test_the_schur_complement_does_not_exist_and_loops_reduce_the_model(net3):
    _, _, linear = net3
    algebraic = np.diag(linear.E) == 0
    assert not np.asarray(linear.A)[np.ix_(algebraic, algebraic)].any()
    assert len(hj.reduce_model(linear).A) == 117 - 92 + 3


@pytest.mark.parametrize("case", ["net3", "valved"])
@pytest.mark.slow_if(case="valved")
def test_the_reduced_eigenvalues_are_the_pencils_finite_ones(request, case):
    linear = request.getfixturevalue(case)[2]
    pencil = scipy.linalg.eigvals(linear.A, linear.E)
    finite, reduced = pencil[np.abs(pencil) < 1e4], np.linalg.eigvals(hj.reduce_model(linear).A)
    assert len(finite) == len(reduced)
    assert (np.abs(finite[:, None] / reduced - 1).min(axis=1) < 1e-6).all()
    assert hj.stability_margin(linear) == pytest.approx(-finite.real.max(), rel=1e-6)
    assert len(hj.modes(linear).eigenvalues) == (reduced.imag >= 0).sum()


@pytest.mark.parametrize("case", ["net3", "valved"])
def test_the_reduced_model_has_the_daes_transfer_function(request, case):
    linear = request.getfixturevalue(case)[2]
    reduced, s = hj.reduce_model(linear), 0.003 + 0.02j
    full = np.linalg.solve(s * linear.E - linear.A, np.hstack([linear.B_u, linear.B_d]))
    ours = reduced.to_control()(s) + s * reduced.from_rate
    np.testing.assert_allclose(ours, full, atol=1e-8 * np.abs(full).max())
    np.testing.assert_allclose(
        reduced.from_state @ reduced.to_state, np.eye(len(reduced.A)), atol=1e-9
    )
    rows = [reduced.state_labels.index(label) for label in reduced.labels]
    np.testing.assert_allclose(reduced.to_state[rows], np.eye(len(rows)), atol=1e-12)


def test_the_energy_identity_holds_to_rounding(net3):
    net, _, linear = net3
    reduced = hj.reduce_model(linear)
    z = np.random.default_rng(0).normal(size=len(reduced.A))
    x, rate = reduced.to_state @ z, reduced.to_state @ reduced.A @ z
    flow = x[: len(linear.kappa)]
    assert x @ linear.E @ rate == pytest.approx(float(-flow @ linear.K @ flow), rel=1e-12)

    flows = np.zeros(len(net.link_ids))
    flows[[net.link_ids.index(link) for link in linear.link_ids]] = flow
    heads = np.concatenate([np.zeros(94), x[-3:]])
    response = hj.linear_response(linear, np.linspace(0, 100, 401), flow=flows, head=heads)
    assert (np.diff(response.energy) < 0).all()
    assert response.dissipation[0] == pytest.approx(float(flow @ linear.K @ flow), rel=1e-4)
    lost = scipy.integrate.simpson(response.dissipation, x=response.time)
    assert response.energy[0] - response.energy[-1] == pytest.approx(lost, rel=1e-6)
    exact = reduced.to_state @ scipy.linalg.expm(100 * reduced.A) @ z
    np.testing.assert_allclose(response.head[-1, -3:], exact[-3:], rtol=1e-5)


def test_an_active_prv_is_a_constraint_or_the_papers_surrogate(valved):
    net, point, linear = valved
    row, held = (linear.state_labels.index(label) for label in (("flow", "PRV"), ("head", "low")))
    np.testing.assert_array_equal(linear.A[row], -np.eye(len(linear.A))[held])
    assert linear.E[row, row] == 0
    assert linear.B_u[row, linear.input_labels.index(("setting", "PRV"))] == 1

    surrogate, frames = hj.linearize(net, point, regulators="open"), point.to_pandas()
    drop = frames["head"]["main"] - frames["head"]["low"]
    assert surrogate.kappa[row] == pytest.approx(2 * drop / frames["flow"]["PRV"], rel=1e-5)
    assert surrogate.E[row, row] > 0


@pytest.mark.slow
def test_the_linear_response_matches_the_simulation_to_second_order(valved):
    """With a PRV, a PSV and an FCV active, an emitter, and a demand that is not met in full."""
    net, point, linear = valved
    time = np.linspace(0, 600, 601)
    tank = np.arange(len(net.node_ids)) == net.node_ids.index("tank")
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)

    def changes(time):
        wave = jnp.sin(jnp.pi * time / 400) ** 2
        return {"speed": {"pump": 0.5 * wave}, "setting": {"PRV": 20 * wave, "FCV": 0.005 * wave}}

    @jax.jit
    def simulated(size):
        def schedule(time):
            nominal = {"speed": {"pump": 1.0}, "setting": {"PRV": 20.0, "FCV": 0.005}}
            return jax.tree.map(lambda a, b: a + size * b, nominal, changes(time))

        options = {"duration": 600.0, "report_step": 60.0, "stepsize_controller": controller}
        initial = point.replace(head=point.head + 10 * size * tank)
        result = hj.simulate(net, initial=initial, schedule=schedule, **options)
        return result.head - point.head, result.flow - point.flow

    response = hj.linear_response(linear, time, head=10.0 * tank, substeps=2, **changes(time))
    for quantity, predicted in enumerate((response.head[::60], response.flow[::60])):
        errors = [
            np.abs(simulated(size)[quantity] - size * predicted).max() for size in (0.02, 0.01)
        ]
        assert errors[1] < 0.05 * 0.01 * np.abs(predicted).max()
        assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_demand_columns_give_the_steady_change(valved):
    net, point, linear = valved
    junction = net.demand_ids.index("hill")
    more = net.replace(base_demand=net.params.base_demand.at[junction].add(1e-7))
    moved = (hj.equilibrium(more).head - point.head) / 1e-7
    response = hj.linear_response(linear, np.linspace(0, 200 * HOUR, 50), demand={"hill": 1.0})
    np.testing.assert_allclose(response.head[-1], moved, rtol=1e-4, atol=1e-3)
    steady = -np.linalg.solve(linear.A, linear.B_d[:, linear.demand_labels.index("hill")])
    assert steady[-1] == pytest.approx(float(moved[-1]), rel=1e-4)


def test_modes_name_what_takes_part(net3):
    found = hj.modes(net3[2], count=3)
    np.testing.assert_allclose(found.participation.sum(axis=1), 1)
    assert found.leaders(0).index[0] == ("tank", "3")
    assert found.time_constants[0] == pytest.approx(1 / float(hj.stability_margin(net3[2])))


def test_a_dense_quantity_of_too_large_a_network_is_refused_with_the_alternative(net3, monkeypatch):
    linear = net3[2]
    expected = hj.modes(linear, 2).eigenvalues
    monkeypatch.setattr(pencil, "LARGEST_DENSE", 3000)
    with pytest.raises(hj.AnalysisError, match=r"dense 212 x 212 .* Use `.sparse\(\)`"):
        _ = linear.A
    with pytest.raises(hj.AnalysisError, match=r"Use modes\(linear, count=...\)"):
        hj.stability_margin(linear)
    monkeypatch.setattr("hydrojax.analysis.modes._DENSE_ORDER", 10)
    np.testing.assert_allclose(hj.modes(linear, 2).eigenvalues, expected, rtol=1e-7)


@pytest.mark.slow
def test_failed_assumptions_are_named_in_the_networks_ids(valved):
    net = valved[0]
    status = dict.fromkeys(("pump", "spur", "PSV", "FCV"), 0)
    point = hj.steady_state(net, status=status, throw=False)
    found = {finding.assumption: finding.ids for finding in hj.check_assumptions(net, point)}
    assert found["index"] == ("spare",)
    assert found["reservoir"] == ("tank",)
    assert found["passive"] == ("PRV",)
    assert "draw" in found["slope"]
    assert hj.stability_margin(hj.linearize(net, point), skip_neutral=True) > 0

    low = net.replace(tank_max_level=4.1)
    (finding,) = (f for f in hj.check_assumptions(low, valved[1]) if f.assumption == "rest")
    assert finding.ids == ("tank",) and "above the top" in finding.message


@pytest.mark.slow
def test_tanks_without_a_reservoir_have_no_equilibrium_and_no_margin():
    b = hj.NetworkBuilder().add_tank("T", elevation=30, level=2, max_level=6, diameter=20)
    b.add_junction("J", demand=0.01).add_pipe(
        "P", "T", "J", length=300, diameter=0.3, roughness=100
    )
    net = b.build()
    with pytest.raises(hj.SimulationError, match="tank T cannot come to rest"):
        hj.equilibrium(net)
    failed = hj.linearize(net, hj.equilibrium(net, throw=False))
    assert np.isnan(hj.stability_margin(failed))
    assert hj.stability_margin(hj.linearize(net, hj.steady_state(net))) == 0
