"""Every ordinary line that EPANET takes is taken, and no word is dropped in silence."""

import warnings

import jax
import numpy as np
import pytest
from alike import differences
from networks import SMALL, assert_agrees, column, from_text
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

pytestmark = pytest.mark.filterwarnings("error::hydrojax.InpWarning")
RULE = "[RULES]\nRULE 1\nIF {}\nTHEN PUMP U STATUS IS CLOSED\n"


def added(rows):
    return SMALL.replace("[END]", f"{rows}\n[END]")


def assert_means(text, plain):
    assert text != plain
    assert differences(from_text(text), from_text(plain), 1e-12) == []


@pytest.mark.parametrize(
    ("old", "new", "plain"),
    [
        ("6  10  0", '6 10 0 "" YES', "6 10 0 * YES"),
        ("6  10  0", '6 10 "" "" ""', "6 10"),
        ("5.5  day", '"" day', "0 day"),
        ("5.5  day", '5.5 ""', "5.5"),
        (" R   20", 'R 20 ""', "R 20"),
        ("150  110", '150 110 "" CV', "150 110 0 CV"),
        ("HEAD c", 'PATTERN "" HEAD c', "HEAD c"),
        ("0.8  1.2", '0.8 "" 1.2', "0.8 0 1.2"),
        ("20  30", "20 30 PUMP", "20 30"),
        ("Duration 6:00", "Duration = 7 hours", "Duration 7"),
        ("Duration 6:00", "Pattern Time Step 20 min", "Pattern Timestep 0:20"),
        ("Units LPS", "Units LPS\nPressure Exponent 0\nPrecision 3", "Units LPS"),
    ],
)
def test_a_row_means_what_its_plain_form_does(old, new, plain):
    assert_means(SMALL.replace(old, new), SMALL.replace(old, plain))


@pytest.mark.parametrize(
    ("rows", "plain"),
    [
        (RULE.format("TANK T FILLTIME < 2:30:00"), RULE.format("TANK T FILLTIME < 2.5")),
        (RULE.format("TANK T DRAINTIME < 90 MIN"), RULE.format("TANK T DRAINTIME < 1.5")),
        (RULE.format("VALVE V SETTING IS CLOSED"), RULE.format("VALVE V STATUS IS CLOSED")),
        (RULE.format("TANK T LEVEL > 3") + "DISABLED\nPRIORITY 2", ""),
        ("[ENERGY]\nGlobal Price 2\nPump U Price 5\nPump U Price 0", "[ENERGY]\nPump U Price 2"),
        ('[ENERGY]\nGlobal Pattern day\nPump U Pattern ""', "[ENERGY]\nPump U Pattern day"),
        ("[PIPES]\n7b J1 T 9 90 90\n[STATUS]\n5 10 CLOSED", "[PIPES]\n7b J1 T 9 90 90 CLOSED"),
    ],
)
def test_rows_mean_what_their_plain_forms_do(rows, plain):
    assert_means(added(rows), added(plain))


@pytest.mark.parametrize("time", ["23 MIN", "4100 SEC", "0.11 DAYS", "2:33", "49 MIN", "1:01:01"])
def test_a_control_acts_at_the_very_second_that_it_does_in_epanet(time):
    net = from_text(SMALL.replace("V 30 AT TIME 2.5", f"V CLOSED AT TIME {time}"))
    assert float(net.params.control_time[1]) in run_epanet(net).switches


@pytest.mark.parametrize("kind", ["PRV", "PSV", "PBV", "FCV", "PCV"])
def test_a_control_may_give_a_valve_a_negative_setting(kind):
    net = from_text(SMALL.replace("TCV  12", f"{kind} -3").replace("V 30", "V -3"))
    assert net.params.control_setting[1] == net.params.valve_setting[0] < 0


def test_a_negative_loss_coefficient_loses_no_head_as_in_epanet():
    with pytest.warns(hj.InpWarning, match="loses no head"):
        net = from_text(SMALL.replace("TCV  12", "TCV -12"))
    assert net.params.valve_setting[0] == 0
    head = run_epanet(net).head[0]
    assert head[0] == pytest.approx(head[1], abs=1e-4)


def test_a_pump_may_not_be_given_a_negative_speed():
    with pytest.raises(hj.InpError, match="is -1, but must be non-negative"):
        from_text(SMALL.replace("U CLOSED", "U -1"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("[CONTROLS]\nLINK U OPEN IF NODE T BELOW 4 AND NODE J1 ABOVE 2", '"AND NODE J1 ABOVE 2"'),
        ("[CONTROLS]\nLINK U OPEN UNTIL TIME 4", '"UNTIL" is skipped'),
        ("[CONTROLS]\nLINK U OPEN AT TIME 4 AM ON MONDAY", '"ON MONDAY" is skipped'),
        ("[CURVES]\nd 0 50 10 40", '"10 40" is skipped'),
        ("[PUMPS]\nW R J1 HEAD c SPEED", '"SPEED" is skipped'),
        ("[PUMPS]\nW R J1 POWER 5 HEAD c", "its POWER 5 is skipped"),
        ("[PUMPS]\nW R J1 SPEED 2 HEAD c SPEED 1", '"SPEED 2" is skipped'),
        ("[TIMES]\nDuration 1 day 6 hours", '"1 day" is skipped'),
        ("[ENERGY]\nGlobal Energy Price 0.1", '"Energy" is skipped'),
        ("[ENERGY]\nGlobal Price", "has no value"),
        ("[OPTIONS]\nSpecific Viscosity 1", '"Viscosity" is skipped'),
        ("[OPTIONS]\nDemand 2", "lacks its second word"),
        ("[OPTIONS]\nPattern Day", 'Did you mean "day"'),
        ("[STATUS]\nV OPEN 30", 'from "V" to "OPEN": no link'),
        ("[STATUS]\nP2 SETTING CLOSED", 'from "P2" to "SETTING": link P2'),
        ("[COORDINATES]\nJ7 1 2", '"J7", which is not a node'),
        ("[DEMANDS] J1 5", '"J1 5" is skipped'),
        ("[ROUGHNESS]\nP1 90", r"\[ROUGHNESS\] is skipped"),
        ("[END]\n[STATUS]\nU CLOSED", r"after \[END\]"),
        (RULE.format("TANK T LEVEL => 3"), '"=>" is read as "="'),
        (RULE.format("TANK T LEVEL > 3") + "AND PIPE P1 STATUS NOT OPEN", '"NOT" is skipped'),
    ],
)
def test_words_without_effect_are_named(rows, message):
    with pytest.warns(hj.InpWarning, match=rf"town.inp:3\d: .*{message}"):
        from_text(added(rows))


def test_a_word_put_anywhere_in_any_row_is_named_in_a_warning_or_an_error():
    lines, silent = EVERYTHING.splitlines(), []
    for number, line in enumerate(lines[2:], start=2):
        words = line.partition(";")[0].split()
        for at in range(1, len(words) + 1):
            changed = " ".join([*words[:at], "zzz", *words[at:]])
            text = "\n".join([*lines[:number], changed, *lines[number + 1 :]])
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    from_text(text)
                except hj.InpError:
                    continue
            if not any(f"town.inp:{number + 1}: " in str(w.message) for w in caught):
                silent.append(changed)
    assert silent == []


def test_a_column_too_many_in_every_row_gives_few_warnings():
    rows = "".join(f"X{i} J1 J2 10 100 100 0 OPEN PVC\n" for i in range(50))
    with pytest.warns(hj.InpWarning) as caught:
        from_text(added(f"[PIPES]\n{rows}"))
    assert len(caught) == 11
    assert "40 more" in str(caught[-1].message)


@pytest.mark.parametrize("premise", ["PUMP U STATUS = 1", "PUMP U STATUS > CLOSED"])
def test_a_premise_that_never_holds_in_epanet_never_holds_here(premise):
    with pytest.warns(hj.InpWarning, match="never holds"):
        net = from_text(added(RULE.format(premise)).replace("6:00", "1:00"))
    result = hj.simulate(net, model="quasi-steady")
    assert_agrees(net, result)
    assert column(result, "flow", "U")[-1] > 0


def with_volumes(points, level):
    rows = "".join(f"v {x} {y}\n" for x, y in points)
    text = added(f"[CURVES]\n{rows}").replace("2  0.5  6  10  0", f"{level} 0 6 10 0 v")
    return from_text(text.replace("6:00", "3:00").replace("20  30", "20  40"))


@pytest.mark.slow_if(model="rigid")
@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
def test_the_level_jumps_across_the_flat_parts_of_a_volume_curve(model):
    net = with_volumes([(0, 0), (0.5, 0), (1.5, 100), (2.5, 100), (6, 500)], level=0.2)
    expected = run_epanet(net, hydraulic_step=None if model == "quasi-steady" else 10).head[:, -1]
    assert expected[0] < 40.5 < expected[1] < 41.5 and expected[-1] > 42.5

    def heads(scale):
        changed = net.replace(base_demand=scale * net.params.base_demand)
        return hj.simulate(changed, model=model).head[:, -1]

    head, slope = jax.jvp(heads, (1.0,), (1.0,))
    np.testing.assert_allclose(head, expected, atol=1e-4 if model == "quasi-steady" else 0.01)
    np.testing.assert_allclose(slope, (heads(1.001) - heads(0.999)) / 0.002, rtol=0.01, atol=1e-6)


@pytest.mark.parametrize("points", [[(0, 9), (6, 9)], [(0, 0), (3, 90), (6, 80)], [(6, 80)]])
def test_a_volume_curve_that_falls_or_holds_nothing_is_refused(points):
    with pytest.raises(hj.InpError, match="must rise from first to last, and never fall"):
        with_volumes(points, level=2)


def test_the_case_of_a_negative_setting(cases):
    result = hj.simulate(hj.read_inp(cases / "negative_setting.inp"), model="quasi-steady")
    np.testing.assert_allclose(column(result, "head", "B"), [55, 55, 47, 47, 47], atol=1e-4)


def test_the_case_of_empty_quotes(cases):
    topology = hj.read_inp(cases / "empty_quotes.inp").topology
    assert topology.tank_overflows[0] and topology.tank_curves.points[0] == 0


def test_the_case_of_a_flat_volume_curve(cases):
    net = hj.read_inp(cases / "flat_volume_curve.inp")
    assert_agrees(net, hj.simulate(net, model="quasi-steady"))


def test_the_case_of_a_control_with_extra_words(cases):
    with pytest.warns(hj.InpWarning, match=':19: "FROM TIME 23 UNTIL TIME 6" is skipped'):
        hj.read_inp(cases / "control_with_extra_words.inp")
