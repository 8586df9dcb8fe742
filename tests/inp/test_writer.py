import dataclasses
import shutil
import warnings

import jax
import numpy as np
import pytest
from networks import SMALL, from_text, town

import hydrojax as hj
from hydrojax.inp.examples import example_path
from hydrojax.inp.reader import parse
from hydrojax.studies.judge.epanet import run_epanet


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.inp"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_changed_number_is_rewritten(path, encoding):
    text = SMALL.replace("the first", "café").replace("\n", "\r\n")
    net = from_text(text, encoding)
    hj.write_inp(net, path)
    assert path.read_bytes() == text.encode(encoding)
    hj.write_inp(net.replace(diameter=np.array([0.25, 0.15])), path)
    assert path.read_bytes() == text.replace("500  200", "500  250").encode(encoding)


def test_every_public_file_comes_back_byte_for_byte(public, path):
    for source in public.glob("*.inp"):
        if source.stem not in ("Net1broken", "simplenet") and source.stat().st_size < 300_000:
            with warnings.catch_warnings(action="ignore"):
                hj.write_inp(hj.read_inp(source), path)
            assert path.read_bytes() == source.read_bytes()


@pytest.mark.parametrize("make", [town, lambda: from_text(SMALL), lambda: hj.example("Net3")])
def test_every_parameter_that_a_file_can_hold_is_read_back(path, make):
    net, rng = make().replace(tank_demand=0.0), np.random.default_rng(0)
    changes = {}
    for field in dataclasses.fields(net.params):
        value = np.asarray(getattr(net.params, field.name))
        if "inertance" not in field.name:
            changes[field.name] = value * rng.uniform(1.001, 1.01, value.shape)
    changes["tank_area"] = np.where(net.topology.tank_curves.points, net.params.tank_area, 99.0)
    changes["minor_loss"] = changes["minor_loss"] + 0.25  # a column that some rows leave out
    changes["patterns"] = np.where(net.params.patterns == 1, 1.0, changes["patterns"])
    for name in ("control_time", "rule_threshold"):
        changes[name] = np.round(changes[name])
    changed = net.replace(**changes)
    hj.write_inp(changed, path)
    back = hj.read_inp(path)
    assert back.topology == net.topology
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11), back.params, changed.params
    )


def test_a_pump_that_parts_from_a_shared_curve_gets_its_own(path):
    net = from_text(SMALL.replace(" U   R   J1  HEAD c", " U R J1 HEAD c\n W R J1 HEAD c"))
    heads = net.params.pump_curve_head.at[1, 0].set(33.0)
    hj.write_inp(net.replace(pump_curve_head=heads), path)
    back = hj.read_inp(path)
    np.testing.assert_allclose(back.params.pump_curve_head, heads)
    flows = run_epanet(back).flow[0]
    assert flows[3] > 1.05 * flows[2]


def test_what_a_file_cannot_hold_is_refused_and_nothing_is_lost(path):
    net = from_text(SMALL)
    path.write_text("precious")
    for change, message in (
        ({"tank_demand": 0.1}, 'no place for the `tank_demand` of "T"'),
        ({"length": np.nan}, '`length` of pipe "P1" must be finite'),
        ({"tank_initial_level": 9.0}, "`tank_initial_level` .* within"),
        ({"demand_multiplier": -1.0}, "multiplier is -1, but must be positive"),
    ):
        with pytest.raises(hj.InpError, match=message):
            hj.write_inp(net.replace(**change), path)
    assert path.read_text() == "precious"
    assert list(path.parent.iterdir()) == [path]
    with pytest.warns(hj.InpWarning, match="inertance_factor"):
        hj.write_inp(net.replace(inertance_factor=2.0), path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_text("precious")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"out\.inp"):
        hj.write_inp(from_text(SMALL), path)
    assert path.read_text() == "precious"
    assert list(path.parent.iterdir()) == [path]


def test_the_builder_takes_si_and_checks_like_the_reader():
    builder = hj.NetworkBuilder(headloss="D-W")
    builder.add_pipe("main line", "R", "J", length=500, diameter=0.2, roughness=1e-4)
    builder.add_reservoir("R", head=50)
    with pytest.raises(hj.InpError, match='ends at "J", which is not a node'):
        builder.build()
    net = builder.add_junction("J", elevation=10, demand=0.02).build()
    assert net.link_ids == ("main line",)
    values = net.params.diameter, net.params.roughness, net.params.base_demand
    np.testing.assert_allclose(np.concatenate(values), [0.2, 1e-4, 0.02])
    assert parse("again", net.source.data).topology == net.topology


def test_from_wntr_takes_the_model_as_changed():
    wntr = pytest.importorskip("wntr")
    model = wntr.network.WaterNetworkModel(str(example_path("Net1")))
    model.get_link("10").diameter = 0.5
    original = hj.example("Net1")
    expected = run_epanet(original.replace(diameter=original.params.diameter.at[0].set(0.5)))
    np.testing.assert_allclose(run_epanet(hj.from_wntr(model)).head, expected.head, atol=1e-4)


def test_from_epyt_takes_the_model_as_changed(tmp_path):
    from epyt import epanet

    model = epanet(str(shutil.copy(example_path("Net1"), tmp_path)), display_msg=False)
    try:
        model.setLinkRoughnessCoeff(1, 77.0)
        net = hj.from_epyt(model)
    finally:
        model.unload()
    original = hj.example("Net1")
    expected = run_epanet(original.replace(roughness=original.params.roughness.at[0].set(77.0)))
    np.testing.assert_allclose(run_epanet(net).head, expected.head, atol=1e-4)
