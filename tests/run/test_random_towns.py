"""Both models run seeded random towns to the end, wherever EPANET does so with a valid answer."""

from collections import Counter

import numpy as np
import pytest
from random_towns import drawn, layout

import hydrojax as hj
from hydrojax.errors import EpanetError
from hydrojax.studies.judge.audit import AUDITED, epanets, violations
from hydrojax.studies.judge.audit.water import created_water
from hydrojax.studies.judge.epanet import run_epanet


def epanet_finishes(net, **options):
    """With every step solved, every equation kept, and no water made up."""
    try:
        run = run_epanet(net, accuracy=1e-5, every_step=True, **options)
    except EpanetError:
        return False
    if (
        run.unbalanced_at is not None
        or np.abs(run.head).max() > 1e4
        or list(created_water(net, run))
    ):
        return False
    instants = ((epanets(net, run, row), time) for row, time in enumerate(run.time))
    return not any(violations(net, at, time, 0.02, 1e-4) for at, time in instants)


def outcome(net, model):
    """A true shortage is the only way to fail, and where EPANET has none, not even that.

    Long steps of explicit Euler can miss a shortage, so the rigid model is held to short ones.
    """
    result = hj.simulate(net, model=model, save=AUDITED, throw=False)
    if not result.ok:
        assert result.failure.reason == hj.Reason.CUT_OFF, result.failure.explain()
        steps = {"hydraulic_step": 10.0, "rule_step": 10.0} if model == "rigid" else {}
        assert not epanet_finishes(net, **steps), result.failure.explain()
    elif model == "quasi-steady":
        assert hj.audit(net, result) == []
    assert result.steps < 15_000
    return "finishes" if result.ok else "runs short"


def survey(seed, model, draws):
    found = Counter(outcome(drawn(layout(seed), draw), model) for draw in range(draws))
    print(f"layout {seed}, {model}: {dict(found)}")
    return found


@pytest.mark.parametrize(
    ("seed", "model"), [(1, "quasi-steady"), (2, "quasi-steady"), (2, "rigid")]
)
@pytest.mark.claim_if(model="rigid")
def test_a_sample_of_towns_runs_to_the_end(seed, model):
    assert survey(seed, model, 12)["finishes"] >= 8


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=pytest.mark.xdist_group(f"town-{n}")) for n in range(20)]
)
def test_a_thousand_towns_run_to_the_end(seed, model):
    assert survey(seed, model, 50)["finishes"] >= 10


@pytest.mark.claim
def test_sixty_households_with_tanks_of_their_own_converge():
    net = drawn(layout(6, households=60), 0)
    result = hj.simulate(net, model="quasi-steady", save=AUDITED, throw=False)
    assert result.ok and hj.audit(net, result) == []
