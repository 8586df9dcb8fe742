import warnings

import numpy as np
import pytest
from alike import differences
from edited import epanet_on_file
from networks import SMALL, column, from_text
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

pytestmark = pytest.mark.filterwarnings("error::hydrojax.InpWarning")
POWERED = SMALL.replace("HEAD c", "POWER 10")
CLOSED = SMALL.replace("HEAD c", "HEAD c SPEED 0.9").replace("[END]", "[STATUS]\nU CLOSED\n[END]")


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Opens a copy of some text or bytes. EPyT litters, and holds one model at a time."""
    from epyt import epanet

    def load(content, **options):
        if models:
            models.pop().unload()
        path = tmp_path / "town.inp"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(action="ignore"):
            models.append(epanet(str(path), display_msg=False, display_warnings=False, **options))
        return models[0]

    models = []
    monkeypatch.chdir(tmp_path)
    yield load
    if models:
        models.pop().unload()


@pytest.mark.parametrize("ph", [False, True])
@pytest.mark.parametrize(
    ("flow", "pressure"), [("LPS", "KPA"), ("GPM", "PSI"), ("CMS", "BAR"), ("MGD", "METERS")]
)
def test_every_kind_of_row_comes_through_as_read_inp_gives_it(load, flow, pressure, ph):
    text = EVERYTHING.replace("LPS", flow).replace("KPA", pressure)
    net = hj.from_epyt(load(text, ph=ph))
    assert differences(net, from_text(text), 1e-9 if ph else 1e-6) == []


def test_the_result_is_written_as_a_file_that_epanet_runs_alike(load, tmp_path):
    text = EVERYTHING.replace("[END]", "[QUALITY]\nA 0.75\n[VERTICES]\nP1 3 4\n[END]")
    net = hj.from_epyt(load(text))
    changed = net.replace(length=2 * net.params.length, emitter_coefficient=1e-4)
    hj.write_inp(changed, tmp_path / "out.inp")
    assert differences(hj.read_inp(tmp_path / "out.inp"), changed, 1e-10) == []
    written = (tmp_path / "out.inp").read_text()
    assert all(kept in written for kept in (";by the church", ";Weekdays", "0.750000", "3.000000"))
    assert differences(hj.from_epyt(load(written)), changed, 1e-6) == []


def test_changes_come_through(load):
    model = load(SMALL)
    model.setLinkRoughnessCoeff(1, 77.0)
    model.setNodeEmitterCoeff([0.5, 0, 0, 0])
    model.setLinkInitialStatus(2, 0)
    model.setPatternValue(1, 2, 1.5)
    model.setTimeHydraulicStep(600)
    model.addControls("LINK U 0.8 AT TIME 4:00")
    model.addRules("RULE r\nIF TANK T DRAINTIME < 2\nTHEN PUMP U STATUS IS OPEN")
    model.setRuleThenAction(1, 1, "THEN PUMP U SETTING IS 0.7")
    text = SMALL.replace("120", "77").replace("110", "110 CLOSED").replace("0.8  1.2", "0.8 1.5")
    more = (
        "[EMITTERS]\nJ1 0.5\n[TIMES]\nHydraulic Timestep 0:10\nRule Timestep 0:06\n"
        "[CONTROLS]\nLINK U 0.8 AT TIME 4\n"
        "[RULES]\nRULE r\nIF TANK T DRAINTIME < 2\nTHEN PUMP U SETTING IS 0.7\n"
    )
    assert differences(hj.from_epyt(model), from_text(text.replace("[END]", more)), 1e-6) == []


def test_added_and_deleted_elements_come_through(load):
    model = load(SMALL)
    model.addNodeJunction("J3", [0, 0], 7, 2)
    model.addLinkPipe("P3", "J2", "J3", 250, 100, 130)
    model.addLinkValvePRV("W", "J1", "J3")
    model.deleteLink("V")
    net = hj.from_epyt(model)
    assert net.link_ids == ("P1", "P2", "P3", "U", "W")
    model.api.ENopenH(), model.api.ENinitH(0), model.api.ENrunH()
    np.testing.assert_allclose(run_epanet(net).head[0], model.getNodeHydraulicHead(), atol=0.01)


def test_a_pumps_power_is_the_files_or_the_users(load):
    model = load(POWERED)
    assert hj.from_epyt(model).params.pump_power[0] == pytest.approx(10e3)
    model.saveInputFile(model.TempInpFile)
    model.reloadNetwork()
    assert hj.from_epyt(model).params.pump_power[0] == pytest.approx(10e3)
    model.setLinkPumpPower(12)
    assert hj.from_epyt(model).params.pump_power[0] == pytest.approx(12e3)


def test_a_change_of_units_changes_nothing(load):
    model = load(POWERED.replace("LPS", "GPM"))
    before = hj.from_epyt(model)
    model.api.ENsetflowunits(5)
    after = hj.from_epyt(model)
    assert after.topology.units.flow_name == "LPS"
    assert [name for name in differences(after, before) if not name.startswith("units")] == []


def test_without_the_file_a_doubtful_power_is_warned_of(load, tmp_path):
    model = load(POWERED)
    (tmp_path / "town.inp").unlink()
    assert hj.from_epyt(model).params.pump_power[0] == pytest.approx(10e3)  # from EPyT's copy
    (tmp_path / "town.inp").write_text("something else")
    with pytest.warns(hj.InpWarning, match="1.341 times too large"):
        hj.from_epyt(model)


def test_a_closed_pump_keeps_its_speed_for_when_it_is_opened(load):
    model = load(CLOSED)
    assert differences(hj.from_epyt(model), from_text(CLOSED), 1e-6) == []
    model.setLinkInitialStatus(3, 1)
    with pytest.warns(hj.InpWarning, match="has been opened"):
        net = hj.from_epyt(model)
    assert differences(net, from_text(CLOSED.replace("U CLOSED\n", "")), 1e-6) == []


def test_ids_in_a_code_page_come_through(load):
    model = load(SMALL.replace("J2", "Château").encode("cp1252"), loadfile=True)
    with pytest.warns(hj.InpWarning, match="cp1252"):
        assert hj.from_epyt(model).node_ids[1] == "Château"


@pytest.mark.parametrize(
    "name",
    ["emitter_in_kpa", "metric_power", "missing_default_pattern", "fill_time", "closed_pump"],
)
def test_the_cases_that_epanets_writer_changes(cases, load, name):
    path = cases / f"{name}.inp"
    assert differences(hj.from_epyt(load(path.read_bytes())), hj.read_inp(path), 1e-6) == []


@pytest.mark.slow
def test_a_schedule_opens_the_closed_pump(cases, load):
    net = hj.from_epyt(load((cases / "closed_pump.inp").read_bytes()))
    schedule = hj.Schedule([0.0], status={"U": [1.0]})
    result = hj.simulate(net, model="quasi-steady", duration=0, schedule=schedule)
    assert column(result, "flow", "U")[0] == pytest.approx(0.0365, abs=1e-4)


# What EPANET misreads: the parts that then differ, or the words of our refusal.
MISREAD = {
    "long_pattern_line": ("pattern",),
    "short_section": ("control",),
    "13_Morley": ("coordinates",),
    "4_Alvisi": ("rule",),
    "exnet": ("times.clock_start",),
    **dict.fromkeys(("GOY", "OBCL-1", "wolf-output-fig"), "needs a HEAD curve or a POWER"),
}


@pytest.mark.slow
def test_every_shared_file_comes_through_as_read_inp_gives_it(public, cases, load):
    warnings.simplefilter("ignore")
    found = {}
    for path in sorted([*public.glob("*.inp"), *cases.glob("*.inp")]):
        if path.stem in ("Net1broken", "simplenet"):  # which `read_inp` refuses
            continue
        model = load(path.read_bytes(), loadfile=True)
        if isinstance(misread := MISREAD.get(path.stem, ()), str):
            with pytest.raises(hj.InpError, match=misread):
                hj.from_epyt(model)
            continue
        differing = differences(hj.from_epyt(model), hj.read_inp(path))
        if bool(differing) != bool(misread) or not all(n.startswith(misread) for n in differing):
            found[path.stem] = differing
    assert found == {}


def test_a_model_that_was_handed_over_can_be_edited(load):
    builder = hj.NetworkBuilder(hj.from_epyt(load(SMALL.replace("LPS", "GPM"))))
    net = builder.split_pipe("P1", junction="M", pipe="Q", fraction=0.2).remove_link("P2").build()
    np.testing.assert_allclose(net.params.length, [100 * 0.3048, 400 * 0.3048], rtol=1e-6)
    epanet_on_file(net)
