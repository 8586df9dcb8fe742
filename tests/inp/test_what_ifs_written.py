"""`in_service`, `extra_demand` and `with_options`, as EPANET finds them in the written file."""

import ctypes

import numpy as np
import pytest
from alike import differences
from edited import MAPPED
from networks import HOUR, SMALL, assert_agrees, from_text
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.inp import writer
from hydrojax.studies.judge.epanet import input_errors, run_epanet
from hydrojax.studies.judge.toolkit import Time, loaded

NET = from_text(MAPPED)
pytestmark = pytest.mark.filterwarnings("ignore::hydrojax.InpWarning")


@pytest.fixture
def saved(tmp_path):
    def save(net):
        hj.write_inp(net, tmp_path / "out.inp")
        return hj.read_inp(tmp_path / "out.inp")

    return save


@pytest.mark.parametrize("link", ["P1", "P2", "P3", "P4", "U", "U2", "V"])
def test_nothing_opens_a_link_that_is_out_of_service(saved, link):
    at, back = NET.link_ids.index(link), saved(NET.replace(in_service={link: 0}))
    assert input_errors(back) == []
    assert run_epanet(NET).flow[:, at].any()
    assert not run_epanet(back).flow[:, at].any()


def test_what_would_open_a_link_stays_as_a_comment_and_is_warned_of(saved):
    with pytest.warns(hj.InpWarning) as caught:
        back = saved(NET.replace(in_service={"P2": 0, "U": 0, "U2": 0}))
    assert str(caught[0].message).endswith(
        "the check valve of link P2, and the speed pattern of link U2, and the controls of link U, "
        "and the actions in rules of link U."
    )
    kept = {line.removeprefix(";out of service:").strip() for line in back.source.text.splitlines()}
    assert kept >= {line.strip() for line in MAPPED.splitlines()}
    assert run_epanet(back).status[[0, -1], NET.link_ids.index("P4")].tolist() == [1, 0]


@pytest.mark.parametrize("text", [MAPPED, MAPPED.replace("LPS", "MGD"), SMALL])
def test_an_extra_demand_follows_no_pattern_or_multiplier(saved, text):
    net = from_text(
        text.replace(" D 0.2\n", "").replace(" 1 0.1 ;", ";").replace("P1 1.5 0.02", "")
    )
    net = net.replace(leak_area=0.0, demand_multiplier=0.7)
    extra = np.linspace(-1e-4, 3e-3, len(net.junction_ids))
    once = saved(net.replace(extra_demand=extra))
    twice = saved(once.replace(extra_demand=extra))
    assert twice.pattern_ids == once.pattern_ids
    more = run_epanet(twice).demand - run_epanet(net).demand
    np.testing.assert_allclose(more[:, : len(extra)] - 2 * extra, 0, atol=1e-9)


@pytest.mark.parametrize("text", [SMALL.replace("LPS", "GPM"), EVERYTHING.replace("LPS", "GPM")])
@pytest.mark.parametrize(
    "options",
    [
        {"pressure_driven": True, "minimum_pressure": 3.0, "required_pressure": 31.0},
        {"pressure_driven": False, "pressure_exponent": 0.7, "emitter_backflow": True},
        {"emitter_exponent": 1.1, "emitter_backflow": False},
        {"headloss": "D-W", "roughness": 3e-4},
        {"headloss": "C-M", "roughness": 0.012},
        {"duration": 100 * HOUR + 7, "hydraulic_step": 601, "pattern_step": 7200},
        {"pattern_start": 61, "report_step": 900, "rule_step": 33, "clock_start": 13.5 * HOUR},
    ],
)
def test_options_and_times_are_written(saved, text, options):
    net = from_text(text).with_options(**options)
    back = saved(net)
    assert differences(back, net, 1e-11) == []
    with loaded(back.source) as project:
        assert project.complaints() == []
        for key in (key for key in options if key.upper() in Time.__members__):
            assert project.get("timeparam", Time[key.upper()], to=ctypes.c_long) == options[key]


def test_a_zero_that_stood_for_a_default_does_not_follow_a_change(saved):
    text = SMALL.replace("[OPTIONS]", " Report Timestep 0\n Rule Timestep 0:02\n[OPTIONS]")
    net = from_text(text.replace("LPS", "LPS\n Pressure Exponent 0"))
    net = net.with_options(pattern_step=7200, pressure_driven=True, rule_step=None)
    assert differences(saved(net), net) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.replace(in_service={"P1": 0.5}), "pipe P1 is throttled"),
        (lambda net: net.replace(in_service={"P1": 2}), "between 0 and 1"),
        (lambda net: net.replace(in_service={"V": 0}), "TCV V .* a rule looks at its setting"),
        (lambda net: net.with_options(hydraulic_step=0.5), "EPANET counts whole seconds"),
        (
            lambda net: net.with_options(pressure_driven=True, required_pressure=0.05),
            "`required_pressure` more than 0.1 m above",
        ),
    ],
)
def test_what_epanet_would_answer_otherwise_is_refused(tmp_path, change, message):
    net = from_text(MAPPED.replace("SYSTEM TIME >= 3", "VALVE V SETTING > 3"))
    with pytest.raises(hj.InpError, match=message):
        hj.write_inp(change(net), tmp_path / "out.inp")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", ["hold_shut", "add_demands", "restate_options"])
def test_reading_back_notices_a_change_that_was_not_written(saved, monkeypatch, step):
    monkeypatch.setattr(writer, step, lambda *arguments: None)
    net = NET.replace(in_service={"P3": 0}, extra_demand={"A": 1e-3}).with_options(duration=0)
    with pytest.raises(hj.InpError, match=r"differently|cannot hold"):
        saved(net)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hydrojax.HydraulicWarning")
def test_epanet_gives_our_answer_for_the_written_file(saved):
    builder = hj.NetworkBuilder(NET).split_pipe("P1", junction="M", pipe="Q", demand=1e-3)
    net = builder.remove_link("1").remove_node("1").build()
    net = net.with_options(pressure_driven=True, required_pressure=33, pattern_start=HOUR)
    for link in ("P1", "P2", "P3", "P4", "U", "U2", "V"):
        changed = net.replace(in_service={link: 0}, extra_demand={"M": 4e-3, "D": 2e-3})
        assert_agrees(saved(changed), hj.simulate(changed, model="quasi-steady"))
