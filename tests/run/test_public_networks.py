"""The public networks in ../shared/networks. `pytest -m slow` runs the longer tests."""

import numpy as np
import pytest
from networks import DAY
from survey import survey

import hydrojax as hj
from hydrojax.studies.paper import simulations

SIX = list(simulations.PUBLISHED)
# Where EPANET's own answer breaks the equations, and how.
EPANET_ERRS = {
    **dict.fromkeys(("ky5", "ky8", "ky10", "ky12"), "idle constant-power pump"),
    **dict.fromkeys(("ky7", "ky9", "wn2"), "an empty tank gives water"),
    "ky11": "pump power",
    "ky14": "mass balance",
    "controls": "tank beyond its limits",
}


@pytest.mark.parametrize("name", SIX)
def test_the_quasi_steady_model_agrees_with_epanet_on_the_papers_networks(public, name):
    assert survey(public, name).verdict == "agrees"


@pytest.mark.parametrize("name", SIX)
@pytest.mark.claim
def test_a_replayed_day_is_below_the_papers_errors(public, name):
    errors = simulations.replayed_day(hj.read_inp(public / f"{name}.inp")).errors
    print(f"{name}, 24 h: {errors}")
    np.testing.assert_array_less(errors, simulations.PUBLISHED[name][1])


@pytest.mark.parametrize("name", SIX)
@pytest.mark.slow
def test_with_its_own_controls_the_rigid_model_stays_within_5_cm(public, name):
    assert simulations.controlled_day(hj.read_inp(public / f"{name}.inp")).errors.head < 0.05


@pytest.mark.claim
@pytest.mark.parametrize("name", SIX)
def test_an_hour_of_fixed_controls_is_below_the_papers_errors(public, name):
    errors = simulations.fixed_hour(hj.read_inp(public / f"{name}.inp")).errors
    print(f"{name}, 1 h: {errors}")
    np.testing.assert_array_less(errors, simulations.PUBLISHED[name][0])


@pytest.mark.parametrize("name", EPANET_ERRS)
@pytest.mark.claim_if(name="ky7")
@pytest.mark.claim_if(name="ky8")
@pytest.mark.slow
def test_where_we_differ_epanet_breaks_the_equations_and_we_do_not(public, name):
    outcome = survey(public, name)
    assert outcome.verdict == "EPANET errs"
    assert EPANET_ERRS[name] in outcome.detail


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["L-TOWN", "d-town", "BWSN_Network_1", "Richmond_skeleton", "Net6"]
)
def test_the_rigid_model_completes_a_day_and_approaches_the_quasi_steady_one(public, name):
    net = hj.read_inp(public / f"{name}.inp")
    tanks = net.topology.tanks
    options = {"duration": DAY, "rule_step": 5.0, "save": lambda state: state.head[tanks]}
    fine = hj.simulate(net, model="quasi-steady", hydraulic_step=5.0, throw=False, **options)
    errors = []
    for shrink in (1.0, 0.03):
        shrunk = net.replace(inertance_factor=shrink)
        result = hj.simulate(shrunk, smoothing=60 * shrink, throw=False, **options)
        assert result.ok, result.failure.explain()
        errors.append(float(np.abs(result.saved - fine.saved).mean()))
    print(f"{name}: mean error in tank level {errors[0]:.1e} m, then {errors[1]:.1e} m")
    assert errors[1] < errors[0] / 3


@pytest.mark.slow
def test_prvs_in_series_with_only_a_trickle_behind_them_do_not_cycle(public):
    """With these factors, PacificCity's V2710 and V2711 lose their source in the evening."""
    net, rng = hj.read_inp(public / "PacificCity.inp"), np.random.default_rng(0)
    factors = rng.uniform(0.9, 1.1, (64, len(net.pipe_ids)))[1], rng.uniform(0.9, 1.1, 64)[1]
    net = net.replace(
        roughness=factors[0] * net.params.roughness,
        demand_multiplier=factors[1] * net.params.demand_multiplier,
    )
    assert hj.simulate(net, model="quasi-steady", duration=86400.0, throw=False).ok
