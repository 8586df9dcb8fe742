import warnings

import numpy as np
import pytest
from alike import differences
from edited import epanet_on_file
from networks import SMALL, from_text

import hydrojax as hj

wntr = pytest.importorskip("wntr")
controls = wntr.network.controls
pytestmark = pytest.mark.filterwarnings("error::hydrojax.InpWarning")
# WNTR's own defaults: a node without a place is at 0, 0, and rules are checked every 6 minutes.
DEFAULTS = {"coordinates", "times.rule_step"}


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "town.inp").write_text(text)
        return wntr.network.WaterNetworkModel(str(tmp_path / "town.inp"))

    return load


@pytest.mark.parametrize("units", ["LPS", "GPM", "MGD"])
@pytest.mark.parametrize(
    "rows",
    [
        "[PATTERNS]\nday 0.0000125",
        "[CURVES]\nc 20.0000004 0.0000125",
        "[CONTROLS]\nLINK U OPEN AT TIME 100:20:00\nLINK U CLOSED AT CLOCKTIME 1:20 PM",
        "[ENERGY]\nGlobal Price 0.00012\nPump U Price 0.12345678",
        "[OPTIONS]\nDemand Model PDA\nMinimum Pressure 1.234\nRequired Pressure 14.222",
        "[DEMANDS]\nJ2 4 day ;homes",
        "[PUMPS]\nW R J1 HEAD c SPEED 2\n[STATUS]\nW 1",
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME < 24\nTHEN PUMP U STATUS IS OPEN",
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME < 12:00 PM\nTHEN PUMP U STATUS IS OPEN",
    ],
)
def test_what_wntrs_writer_loses_comes_through(load, rows, units):
    text = SMALL.replace("LPS", units).replace("[END]", f"{rows}\n[END]")
    assert set(differences(hj.from_wntr(load(text)), from_text(text), 1e-8)) <= DEFAULTS


def test_changes_come_through_and_can_be_written(load, tmp_path):
    model = load(SMALL)
    model.get_link("P1").diameter = 0.5
    model.add_pattern("1", [0.1, 0.2])  # which is not the model's default
    model.add_pattern("fire", wntr.network.Pattern("fire", [0.0, 1.0], wrap=False))
    net = hj.from_wntr(model)
    np.testing.assert_allclose(net.params.diameter, [0.5, 0.15])
    np.testing.assert_array_equal(net.topology.demand_pattern, [0, -1])
    np.testing.assert_array_equal(net.params.patterns[2], [0, 1, 0, 0, 0, 0, 0])
    hj.write_inp(changed := net.replace(length=9.0), tmp_path / "out.inp")
    assert differences(hj.read_inp(tmp_path / "out.inp"), changed, 1e-10) == []


def test_a_control_that_wntrs_writer_would_alter_is_refused(load):
    model = load(SMALL)
    tank, pump = model.get_node("T"), model.get_link("U")
    close = controls.ControlAction(pump, "status", 0)
    high = controls.ValueCondition(tank, "level", ">", 4)
    both = controls.AndCondition(high, controls.SimTimeCondition(model, ">", 60))
    for control, message in (
        (controls.Control(controls.ValueCondition(tank, "head", ">", 44), close), "not a Rule"),
        (controls.Control(controls.SimTimeCondition(model, "=", 60, True), close), "repeats"),
        (controls.Control(high, controls.ControlAction(tank, "max_level", 5)), "max_level"),
        (controls.Rule(controls.OrCondition(both, high), [close]), "AND inside an OR"),
    ):
        model.add_control("odd", control)
        with pytest.raises(ValueError, match=f'Control "odd" .*{message}'):
            hj.from_wntr(model)
        model.remove_control("odd")


# What WNTR misreads or does not hold, and the parts that then differ.
MISREAD = {
    "disabled_pressure_control": ("control",),
    "cheung": ("emitter",),
    "benchmark": ("times",),
}


@pytest.mark.slow
def test_every_shared_file_that_wntr_opens_comes_through_as_read_inp_gives_it(public, cases):
    warnings.simplefilter("ignore")
    found, compared = {}, 0
    for path in sorted([*public.glob("*.inp"), *cases.glob("*.inp")]):
        try:
            expected, model = hj.read_inp(path), wntr.network.WaterNetworkModel(str(path))
        except Exception:  # WNTR raises many kinds
            continue
        compared += 1
        differing = set(differences(hj.from_wntr(model), expected)) - DEFAULTS
        misread = MISREAD.get(path.stem, ())
        if bool(differing) != bool(misread) or not all(n.startswith(misread) for n in differing):
            found[path.stem] = differing
    assert found == {}
    assert compared > 100


def test_a_model_that_was_handed_over_can_be_edited(load):
    builder = hj.NetworkBuilder(hj.from_wntr(load(SMALL.replace("LPS", "GPM"))))
    net = builder.split_pipe("P1", junction="M", pipe="Q", fraction=0.2).remove_link("P2").build()
    np.testing.assert_allclose(net.params.length, [100 * 0.3048, 400 * 0.3048], rtol=1e-6)
    epanet_on_file(net)
