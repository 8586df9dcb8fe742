"""The public networks in ../shared/networks. `make validate` runs the slow tests too."""

import numpy as np
import pytest
from networks import DAY
from survey import survey

import hydrojax as hj
from hydrojax.network.graph import supplied
from hydrojax.studies import paper

SIX = list(paper.PUBLISHED)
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
def test_a_replayed_day_is_below_the_papers_errors(public, name):
    errors = paper.replayed_day(hj.read_inp(public / f"{name}.inp"))
    np.testing.assert_array_less(errors, paper.PUBLISHED[name][1])


@pytest.mark.parametrize("name", SIX)
def test_with_its_own_controls_the_rigid_model_stays_within_5_cm(public, name):
    assert paper.controlled_day(hj.read_inp(public / f"{name}.inp")).head < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", SIX)
def test_an_hour_of_fixed_controls_is_below_the_papers_errors(public, name):
    errors = paper.fixed_hour(hj.read_inp(public / f"{name}.inp"))
    np.testing.assert_array_less(errors, paper.PUBLISHED[name][0])


@pytest.mark.parametrize(
    "name",
    [n if n in ("ky7", "ky8") else pytest.param(n, marks=pytest.mark.slow) for n in EPANET_ERRS],
)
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
    options = {"duration": DAY, "save": ("head", "status"), "throw": False}
    fine = hj.simulate(net, model="quasi-steady", hydraulic_step=2.0, **options)
    counted = np.array([supplied(net.topology, status > 0) for status in np.asarray(fine.status)])
    errors = []
    for shrink in (1.0, 0.1, 0.01):
        result = hj.simulate(net.replace(inertance_factor=shrink), smoothing=60 * shrink, **options)
        assert result.ok, result.failure.explain()
        errors.append(float(np.abs(result.head - fine.head)[counted].mean()))
    print(name, errors)
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.01
