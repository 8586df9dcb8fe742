"""Why `hydrojax validate` says that the answers part, and what it does not blame."""

import dataclasses
import re

import numpy as np
import pytest
from networks import from_text, hydrojax

import hydrojax as hj
from hydrojax.run.result import QUANTITIES
from hydrojax.studies.judge.explanation import explain
from hydrojax.studies.judge.suspects import suspects

FACTORS = [f"{0.5 + (period * 7 % 12) / 10:.1f}" for period in range(45)]
SPLIT = f" use {' '.join(FACTORS[:20])}\n use {' '.join(FACTORS[20:])}"
# Three suspects stand by and do no harm: the constant-power pump never runs, the control on the
# reservoir is met anyway, and the disabled one never is. Every variant has this shape.
TOWN = f"""\
[JUNCTIONS]
 A 0 0
 B 5 12 use
[RESERVOIRS]
 Well 15 tide
[TANKS]
 Tower 35 4 0 30 14 0
[PIPES]
 Main A B 600 200 110
 Riser B Tower 400 200 110
 Spare A B 600 150 110
[PUMPS]
 Duty Well A HEAD lift
 Boost Well A POWER 6
[STATUS]
 Boost CLOSED
[CURVES]
 lift 25 32
[PATTERNS]
 tide 1 1 1 1.1
{SPLIT}
[CONTROLS]
 LINK Boost OPEN AT TIME 99
 LINK Spare CLOSED IF NODE Well ABOVE -1
 LINK Duty CLOSED IF NODE B ABOVE 900 DISABLED
[RULES]
RULE top
IF TANK Tower LEVEL ABOVE 29
THEN PUMP Duty STATUS IS CLOSED
[TIMES]
 Duration 44
[OPTIONS]
 Units LPS
[END]
"""
# For each kind: a change to the town, when the answers then part, and the reason.
KINDS = {
    "kilowatts": ("TIME 99", "TIME 5", "05:00", "kilowatts twice, so pump Boost gets 8.046 kW"),
    "words": (SPLIT, f" use {' '.join(FACTORS)}", "39:00", "only 39 of the 45 multipliers"),
    "letters": (SPLIT, SPLIT.replace(" 0.5", " 0.5" + " " * 1100, 1), "01:00", "cuts line 21"),
    "disabled": ("ABOVE 900", "ABOVE 9", "00:00", "obeys the DISABLED control of link Duty"),
    "reservoir": ("ABOVE -1", "ABOVE 1", "00:00", "link Spare by Well above 1 always fires"),
    "heading": ("[STATUS]", "[STAT]", "00:00", "heading [STAT] on line 15"),
    "order": ("[JUNCTIONS]", "[DEMANDS]\n B 20 use\n[JUNCTIONS]", "00:00", "[DEMANDS] on line 1"),
    "option": ("[TIMES]", "[DEMANDS]\nMULTIPLY 1.5\n[TIMES]", "00:00", "demand multiplier as 1,"),
    "time": ("Duration 44", "Duration 44\nPattern Timestep 2 hr", "01:00", "pattern step as 3600"),
}
RULE_AT_WORK = "ABOVE 29", "ABOVE 4.6"


@pytest.fixture
def validate(tmp_path):
    def run(*changes, options=()):
        text = TOWN
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "town.inp").write_text(text, encoding="utf-8")
        return hydrojax("validate", tmp_path / "town.inp", *options)

    return run


def reasons(result):
    """The lines between where the answers part and how the amended run ends."""
    assert result.exit_code == 1, result.output
    parting, *causes, ending = result.stdout.partition("EPANET disagree")[2].splitlines()[1:]
    assert "the answers agree up to" in ending, result.stdout
    return parting, causes


def test_suspects_that_do_no_harm_are_not_mentioned(validate):
    assert len(suspects(from_text(TOWN))) == 3
    result = validate()
    assert result.exit_code == 0 and result.stdout.endswith("\n\nhydrojax agrees with EPANET.\n")


@pytest.mark.parametrize("kind", KINDS)
def test_the_cause_is_named_and_nothing_else(validate, kind):
    old, new, time, reason = KINDS[kind]
    parting, (cause,) = reasons(validate((old, new)))
    assert re.search(f"first part at {time}, where the (head at node|flow in link) [A-Z]", parting)
    assert reason in cause


def test_a_pattern_cut_short_is_not_blamed_in_a_run_that_ends_before_the_cut(validate):
    changes = KINDS["words"][:2], KINDS["kilowatts"][:2]
    _, (cause,) = reasons(validate(*changes, options=("--duration", "30h")))
    assert "kilowatts" in cause


def test_a_cause_that_hides_behind_another_is_named_too(validate):
    _, causes = reasons(validate(KINDS["words"][:2], KINDS["reservoir"][:2]))
    assert len(causes) == 2 and "only 39" in causes[0] and "always fires" in causes[1]


def test_a_control_that_epanet_refuses_is_shown_in_its_words_and_blamed(validate):
    result = validate(("TIME 99", "TIME 5 HR"))
    assert re.search(r"Error 213: .* LINK Boost OPEN AT TIME 5 HR", result.stdout)
    assert "does not read the control of link Boost at 05:00" in reasons(result)[1][-1]


def test_a_rule_that_epanet_drops_is_blamed_only_if_it_would_have_acted(validate):
    renamed = "RULE top", "RULE tower is full"
    result = validate(renamed)
    assert result.exit_code == 0 and "Input Error 201" in result.stdout
    _, (cause,) = reasons(validate(renamed, RULE_AT_WORK, options=("--duration", "6h")))
    assert "rule on line 28" in cause


@pytest.mark.slow
def test_what_cannot_be_tried_is_only_offered(validate):
    result = validate(("TANK Tower LEVEL ABOVE 29", "SYSTEM TIME > 2 HR"), ("n 44", "n 4"))
    assert "pump Duty is open in EPANET, and closed in hydrojax" in result.stdout
    assert "This may be why: EPANET has 0 of the rules in force" in result.stdout


@pytest.mark.parametrize(
    ("heading", "lost"),
    # Left to run, EPANET would crash on a demand whose pattern it has not read.
    [("[PATTERNS]", "did not read pattern"), ("[CURVES]", "no head curve")],
)
def test_a_file_that_epanet_cannot_run_gets_epanets_reasons(validate, heading, lost):
    result = validate((heading, heading.replace("S]", "]")))
    assert result.exit_code == 1
    assert "Error 299" in result.stderr and lost in result.stderr


@pytest.mark.parametrize(("times", "report_step"), [("", "15min"), ("Report Timestep 0:10", "1h")])
def test_both_sides_check_the_rules_at_the_same_times(validate, times, report_step):
    options = "--report-step", report_step, "--duration", "1h"
    narrow = "0 30 14 0", "0 30 6 0"  # so that a few minutes show in its level
    result = validate(RULE_AT_WORK, narrow, ("[TIMES]", f"[TIMES]\n{times}"), options=options)
    assert result.exit_code == 0, result.stdout


def test_a_step_that_epanet_cannot_take_is_refused(validate):
    result = validate(options=("--report-step", "90.5"))
    assert result.exit_code == 1 and "whole seconds" in result.stderr


def test_a_wrong_answer_of_ours_is_laid_at_our_door():
    net = from_text(TOWN)
    result = hj.simulate(net, model="quasi-steady", save=tuple(QUANTITIES))
    head = np.array(result.head)
    head[3, 0] += 0.5
    why = explain(net, dataclasses.replace(result, head=head))
    assert not why.causes and not why.epanet_fault and not why.epanet_errs
    assert why.reasons() == ["hydrojax fails the audit at 03:00: head loss, Main (0.5 m)."]


def test_a_difference_without_a_known_cause_is_not_given_one():
    net = from_text(TOWN)
    other = net.replace(tank_area=1.2 * net.params.tank_area)
    why = explain(net, hj.simulate(other, model="quasi-steady", save=tuple(QUANTITIES)))
    assert not why.epanet_errs
    assert why.reasons() == [
        "Both answers pass the audit there.",
        "No known quirk of EPANET accounts for it.",
    ]


@pytest.mark.parametrize("name", ["Net1", "Net3", "L-TOWN"])
def test_epanet_reads_an_ordinary_file_as_we_do(name):
    assert suspects(hj.example(name)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("rule_step", ("--report-step", "15min"), None),
        ("short_section", (), "heading [CONTROL] on line 15"),
        ("metric_power", (), "kilowatts twice"),
        ("long_pattern_line", (), None),
        ("long_pattern_line", ("--duration", "48h"), "only 39 of the 48"),
        ("disabled_pressure_control", (), "obeys the DISABLED"),
        ("reservoir_control", (), "always fires"),
    ],
)
def test_each_shared_case_agrees_or_gets_its_reason(cases, name, options, reason):
    result = hydrojax("validate", cases / f"{name}.inp", *options)
    if reason is None:
        assert result.exit_code == 0
    else:
        _, (cause,) = reasons(result)
        assert reason in cause
