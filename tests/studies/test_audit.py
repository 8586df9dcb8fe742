"""The audit, as users call it."""

import dataclasses

import jax
import numpy as np
import pytest
from networks import SMALL, from_text

import hydrojax as hj
from hydrojax.studies.judge.audit import AUDITED

NET = from_text(SMALL)


@pytest.fixture(scope="module")
def result():
    return hj.simulate(NET, model="quasi-steady", save=AUDITED)


def nudged(result, name, column, amount):
    table = np.array(getattr(result, name))
    table[2, column] += amount
    return dataclasses.replace(result, **{name: table})


def test_a_sound_run_and_its_last_state_pass(result):
    assert hj.audit(NET, result) == hj.audit(NET, result.final) == []


def test_a_violation_has_its_time_element_equation_and_size(result):
    found = hj.audit(NET, nudged(result, "head", NET.node_ids.index("J1"), 0.25))
    assert [violation[:3] for violation in found] == [
        (7200.0, "P1", "head loss"),
        (7200.0, "U", "pump curve"),
        (7200.0, "V", "head loss"),
    ]
    np.testing.assert_allclose([violation.size for violation in found], 0.25, atol=1e-4)
    assert str(found[0]) == "at 02:00: head loss, P1 (0.25 m)"


def test_water_from_nowhere_breaks_the_balance_unless_it_is_allowed(result):
    wrong = nudged(result, "flow", NET.link_ids.index("P2"), 1e-3)
    first = hj.audit(NET, wrong)[0]
    assert first == (7200.0, "J2", "mass balance", pytest.approx(1e-3), "m3/s")
    assert hj.audit(NET, wrong, head_tolerance=10.0, flow_tolerance=2e-3) == []


def test_a_missing_number_does_not_pass(result):
    (found,) = hj.audit(NET, nudged(result, "head", 0, np.nan))
    assert found[:3] == (7200.0, "J1", "not a number")


def test_what_cannot_be_audited_is_refused_with_the_remedy(result):
    with pytest.raises(ValueError, match=r"did not save setting\. Run it with save=\("):
        hj.audit(NET, dataclasses.replace(result, setting=None))
    with pytest.raises(ValueError, match="another network"):
        hj.audit(from_text(SMALL.replace("J2", "K")), result)
    with pytest.raises(ValueError, match="batch"):
        hj.audit(NET, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result))
