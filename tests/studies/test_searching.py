"""What the design searches share."""

import os

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import hydrojax as hj
from hydrojax.studies.design import highs
from hydrojax.studies.design.breaches import Breach, worst_breach
from hydrojax.studies.design.searching import Search

KNAPSACK = np.array([-5.0, -4, -3]), [LinearConstraint([[4, 3, 2]], ub=5)]


def test_the_cheapest_feasible_design_is_kept():
    with (search := Search("Trying", progress=False)):
        offers = [("a", 3), ("b", 1, Breach(1, "")), ("c", 2), ("d", np.nan), ("e", 2)]
        assert [search.offer(*offer) for offer in offers] == [True, False, True, False, False]
    assert (search.result(), search.ended) == ("c", "finished")


def test_the_time_limit_leaves_the_block_with_the_best_so_far():
    with (search := Search("Trying", time_limit=1e-9, progress=False)):
        search.offer("a", 3)
        search.count(4)
        search.offer("b", 1)
    search.count(1)
    with pytest.warns(hj.StudyWarning, match="time limit"):
        assert (search.result(), search.solves) == ("a", 5)


def test_ctrl_c_with_nothing_to_keep_is_still_an_interruption():
    with (search := Search("Trying", progress=False)):
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        search.result()


def test_the_error_for_nothing_feasible_names_the_nearest_miss():
    search, when = Search("Trying", remedy="Add sizes."), ["at 01:00", "at 02:00"]
    for speeds in ([[9, 1], [9, 5]], [[9, 1], [9, 3]], [[9, np.nan], [9, 1]]):
        search.offer("a", 1, worst_breach("max_velocity", speeds, [np.nan, 2], ["P", "Q"], when))
    message = "pipe Q has a velocity of 3 m/s at 02:00, above its maximum of 2 m/s. Add sizes."
    with pytest.raises(hj.StudyError, match=message):
        search.result()


def test_highs_solves_linear_and_integer_programmes_or_says_that_it_cannot():
    search = Search("Trying")
    assert highs.minimise(search, *KNAPSACK, bounds=(0, 2)) == pytest.approx([0, 1 / 3, 2])
    assert list(highs.minimise(search, *KNAPSACK, integrality=1)) == [0, 1, 1]
    assert highs.minimise(search, *KNAPSACK, bounds=(1, 1)) is None


def test_what_highs_prints_is_not_shown(capfd, monkeypatch):
    solve = highs.milp
    monkeypatch.setattr(highs, "milp", lambda *a, **k: os.write(1, b"noise") and solve(*a, **k))
    highs.minimise(Search("Trying"), *KNAPSACK)
    os.write(1, b"after")
    assert capfd.readouterr().out == "after"
