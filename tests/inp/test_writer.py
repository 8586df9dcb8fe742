import dataclasses
import warnings

import jax
import numpy as np
import pytest
from alike import differences
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import SMALL, from_text, town
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.inp.reader import parse
from hydrojax.inp.writer import rewritten
from hydrojax.network.params import FIELDS, NEUTRAL
from hydrojax.studies.judge.epanet import run_epanet

READ = [from_text(SMALL), from_text(EVERYTHING), from_text(EVERYTHING.replace("LPS", "GPM"))]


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
        if "inertance" not in field.name and field.name not in NEUTRAL:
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


def test_a_free_pump_stays_free_under_a_global_price(cases, path):
    hj.write_inp(hj.read_inp(cases / "global_price.inp").replace(pump_price=0.0), path)
    assert hj.read_inp(path).params.pump_price == 0


def test_other_pumps_keep_the_global_price_when_one_is_made_free(path):
    net = from_text(EVERYTHING)
    np.testing.assert_allclose(net.params.pump_price, [0.12345678, 0.3, 0.12345678])
    prices = net.params.pump_price.at[0].set(0.0)
    hj.write_inp(net.replace(pump_price=prices), path)
    np.testing.assert_array_equal(hj.read_inp(path).params.pump_price, prices)


def test_a_pumps_new_curve_does_not_change_a_valve_that_shared_it(path):
    text = SMALL.replace("TCV  12", "GPV c").replace(" c  20  30", " c 20 30\n c 40 10")
    net = from_text(text.replace("LINK V 30", "LINK V OPEN"))
    changed = net.replace(pump_curve_head=1.5 * net.params.pump_curve_head)
    hj.write_inp(changed, path)
    assert differences(hj.read_inp(path), changed, 1e-11) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"viscosity": 1e-10}, "cannot hold 1e-10 as the `viscosity`. It would be read back as"),
        ({"control_time": 90000.0}, "`control_time` of control 3. It would be read back as 3600"),
        ({"valve_setting": -0.002}, "is -2, but must be non-negative.\n.* nothing is written"),
    ],
)
def test_a_value_that_would_read_back_as_another_is_refused(path, change, message):
    with pytest.raises(hj.InpError, match=message):
        hj.write_inp(from_text(EVERYTHING).replace(**change), path)
    assert not path.exists()


def test_a_value_with_no_effect_and_no_place_is_not_dropped_in_silence(path):
    with pytest.warns(hj.InpWarning, match='`pump_power` of "U" has no effect'):
        hj.write_inp(from_text(SMALL).replace(pump_power=500.0), path)


def test_a_fill_time_is_written_in_hours_which_is_all_that_epanet_reads(path):
    net = from_text(EVERYTHING.replace("FILLTIME < 2.5", "FILLTIME < 150 MIN"))
    hj.write_inp(net.replace(rule_threshold=net.params.rule_threshold.at[0].set(5400.0)), path)
    assert "FILLTIME < 1.5\n" in path.read_text()


@settings(max_examples=400)
@given(st.data())
def test_any_change_reads_back_or_is_refused_or_is_warned_of(data):
    net = data.draw(st.sampled_from(READ))
    names = [name for name in FIELDS if name not in NEUTRAL and getattr(net.params, name).size]
    widths = dict.fromkeys(("pump_curve_flow", "pump_curve_head"), net.topology.pump_points)
    widths["patterns"] = net.topology.pattern_length
    changes = {}
    for name in data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=3, unique=True)):
        values = changes[name] = np.array(getattr(net.params, name))
        place = tuple(data.draw(st.integers(0, size - 1)) for size in values.shape)
        if name in widths and place[1] >= widths[name][place[0]]:
            continue  # padding
        near = st.floats(0.5, 2).map(lambda factor, old=values[place]: factor * old)
        value = data.draw(near | st.sampled_from([0.0, -1.0, 1.0, 1e-9, 1e5, -values[place]]))
        values[place] = round(value) if name in ("control_time", "rule_threshold") else value
    changed = net.replace(**changes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            written = rewritten(changed, "out.inp")
        except hj.InpError as error:
            assert str(error).startswith("out.inp:")
            return
    with warnings.catch_warnings(action="ignore"):
        differing = differences(parse("out.inp", written), changed, 1e-10)
    assert all(any(f"`{name}`" in str(w.message) for w in caught) for name in differing)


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
