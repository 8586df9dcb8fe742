"""Labelled Jacobians, against central differences on EPANET and on each other."""

import numpy as np
import pytest
from networks import HOUR, SMALL, from_text, town

import hydrojax as hj
from hydrojax.studies.experiment import Experiment
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.unknowns import choose
from hydrojax.tables.observations import Sensor

NET = hj.example("Net1")
TIMES = np.array([0.0, 10.0, 12.75, 12.9, 18.0, 24.0]) * HOUR  # the pump stops at 12:33
OUTPUTS = {"level": None, "flow": ["10"]}
GROUPED = [
    hj.Parameter("roughness", groups=dict.fromkeys(NET.pipe_ids[:5], "west")),
    "demand_multiplier",
    "tank_initial_level",
]


def test_a_steady_matrix_is_labelled_and_matches_epanet():
    matrix = hj.sensitivity(
        NET, {"pressure": ["22", "32"], "flow": "111"}, ["roughness", "base_demand"]
    )
    assert list(matrix.index) == [("pressure", "22"), ("pressure", "32"), ("flow", "111")]
    assert matrix.shape == (3, 12 + 9)
    for name, element, step in (("roughness", "111", 0.5), ("base_demand", "23", 2e-4)):
        ids = NET.pipe_ids if name == "roughness" else NET.demand_ids
        change = step * (np.array(ids) == element)
        up, down = (
            run_epanet(NET.replace(**{name: getattr(NET.params, name) + h}), duration=0)
            for h in (change, -change)
        )
        heads = (up.head - down.head)[0, [NET.node_ids.index(n) for n in ("22", "32")]]
        flow = (up.flow - down.flow)[0, NET.link_ids.index("111")]
        np.testing.assert_allclose(
            matrix[name, element], np.append(heads, flow) / (2 * step), rtol=2e-3
        )


def test_both_modes_agree_over_time_across_a_switch_and_off_the_grid():
    reverse = hj.sensitivity(NET, OUTPUTS, GROUPED, report_times=TIMES, mode="reverse", memory=1)
    forward = hj.sensitivity(NET, OUTPUTS, GROUPED, report_times=TIMES, mode="forward", memory=8e3)
    np.testing.assert_allclose(reverse, forward, rtol=1e-7, atol=1e-12)
    level = reverse.xs("level", level="quantity").droplevel("id")
    np.testing.assert_array_equal(level.index, TIMES)
    # From central differences on EPANET.
    np.testing.assert_allclose(
        level["demand_multiplier"].iloc[[1, 4, 5]], [-15.6, 25.2, -26.4], atol=0.05
    )
    assert level["tank_initial_level", "2"].iloc[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
def test_both_modes_agree_on_settings_and_costs_with_every_device(model):
    net, options = town(), {"model": model, "duration": 2 * HOUR}
    outputs, parameters = {"cost": ["one"], "pressure": ["low"]}, ["valve_setting", "pump_speed"]
    reverse = hj.sensitivity(net, outputs, parameters, mode="reverse", **options)
    forward = hj.sensitivity(net, outputs, parameters, mode="forward", **options)
    np.testing.assert_allclose(reverse, forward, rtol=1e-6, atol=1e-8)
    assert reverse.loc[(HOUR, "pressure", "low"), ("valve_setting", "PRV")] > 0.5


@pytest.mark.parametrize(
    ("sensors", "parameter", "time", "options", "way"),
    [
        (2, "roughness", 0.0, {}, "reverse"),
        (9, "demand_multiplier", 0.0, {}, "forward"),
        (2, "roughness", None, {"model": "quasi-steady"}, "chained"),
        (2, "roughness", None, {"model": "rigid"}, "forward"),
        (1, "roughness", None, {"model": "rigid", "report_times": [HOUR]}, "reverse"),
        (1, ["roughness", "pump_speed"], None, {"model": "quasi-steady"}, "forward"),
    ],
)
def test_the_mode_follows_the_shape_and_the_width_the_memory(
    sensors, parameter, time, options, way
):
    unknowns = choose(NET, parameter, "absolute")
    heads = [Sensor("head", name) for name in NET.junction_ids[:sensors]]
    experiment = Experiment(NET, unknowns, heads, time, options)
    assert experiment.sweeps(len(unknowns.table), "auto", 1e9).way == way
    assert experiment.sweeps(len(unknowns.table), "auto", 1e3).width == 1


def test_each_entry_of_a_pattern_a_curve_or_a_demand_has_a_label():
    net = from_text(SMALL.replace("[PATTERNS]", "[DEMANDS]\n J1 2\n J1 3\n[PATTERNS]"))
    table = choose(net, ["patterns", "base_demand", "pump_curve_head"], "absolute").table
    assert list(table.index.get_level_values("id")) == [
        "day[1]",
        "day[2]",
        "day[3]",
        "J1[1]",
        "J1[2]",
        "J2",
        "U",
    ]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["presure"], {}, 'no output "presure". Did you mean "pressure"'),
        ([{"level": ["10"]}], {}, '"10" is not a tank'),
        (["head", "rughness"], {}, 'no parameter "rughness". Did you mean "roughness"'),
        (["head", "valve_setting"], {}, "There is no valve"),
        (["head", hj.Parameter("roughness", ids=["9"])], {}, '"9" has no `roughness`'),
        (["head", ["roughness", "roughness"]], {}, "named twice"),
        ([], {"model": "rigid"}, "applies only over time"),
        ([], {"time": 0, "duration": 1}, "for a steady state"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused_by_name(arguments, options, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.sensitivity(NET, *arguments, **options)
