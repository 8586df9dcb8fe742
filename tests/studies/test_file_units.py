"""Parameters, and the studies' frames, in the file's own units."""

import numpy as np
import pandas as pd
import pytest
from networks import SMALL, from_text, hydrojax
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.network.conversion import parameter_units
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import element_ids
from hydrojax.network.units import Unit
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.scales import step_units, value_units
from hydrojax.studies.unknowns import choose

FOOT = 0.3048
PSI = FOOT / 0.4333
# Some of the numbers in EVERYTHING, as they stand there.
STATED = {
    ("length", "P1"): 500,
    ("diameter", "P2"): 150,
    ("roughness", "P2"): 0.2,
    ("minor_loss", "P1"): 0.5,
    ("leak_area", "P1"): 1.5,
    ("leak_expansion", "P1"): 0.02,
    ("base_demand", "B"): 3,
    ("emitter_coefficient", "B"): 0.4,
    ("required_pressure", ""): 150,
    ("tank_max_level", "T"): 6,
    ("pump_power", "U3"): 7.5,
    ("efficiency", ""): 70,
    ("valve_setting", "V1"): 25,
    ("valve_setting", "V2"): 12,
    ("valve_setting", "V5"): 3,
    ("control_threshold", "1"): 1.23456,
    ("control_threshold", "4"): 70,
    ("control_setting", "2"): -3,
    ("rule_threshold", "5"): 4,
    ("rule_setting", "2"): 0.00025,
    ("rule_setting", "3"): 0.8,
    ("rule_setting", "4"): 20,
}
US = SMALL.replace("LPS", "GPM").replace(" 200 ", " 2 ").replace(" 150 ", " 1.5 ")
US = US.replace(" 100 ", " 1 ")


@pytest.mark.filterwarnings("ignore::hydrojax.InpWarning")
@pytest.mark.parametrize("flow", ["LPS", "GPM"])
def test_in_the_files_units_a_parameter_is_the_number_in_the_file(flow):
    net = from_text(EVERYTHING.replace("LPS", flow))
    for (name, element), stated in STATED.items():
        place = element_ids(net.topology, FIELDS[name]["per"]).index(element) if element else ()
        factor = parameter_units(net.topology, name, "file")[element].factor
        assert np.asarray(getattr(net.params, name))[place] / factor == pytest.approx(stated), name
    for name in FIELDS:
        assert {u.factor for u in parameter_units(net.topology, name, "si").values()} <= {1.0}


@pytest.mark.filterwarnings("ignore::hydrojax.InpWarning")
def test_a_groups_factor_has_no_unit_and_a_mean_of_mixed_units_stays_in_si():
    net = from_text(EVERYTHING.replace("LPS", "GPM"))
    grouped = [
        hj.Parameter("diameter", groups={"P1": "mains"}),
        hj.Parameter("elevation", groups={"A": "hill"}),
        hj.Parameter("pump_curve_flow", ids="U2"),
    ]
    names = [unit.name for unit in step_units(net, choose(net, grouped, "absolute"), "file")]
    assert names == ["", "ft", "GPM", "GPM", "GPM"]
    assert set(step_units(net, choose(net, grouped, "relative"), "file")) == {Unit("")}
    labels = [("valve_setting", "V1"), ("valve_setting", "all"), ("diameter", "mains")]
    assert [unit.name for unit in value_units(net, labels, "file")] == ["kPa", "SI", "in"]
    mixed = hj.Parameter("valve_setting", groups={"V1": "all", "V5": "all"}, change="shift")
    with pytest.raises(hj.StudyError, match="mixes units"):
        step_units(net, choose(net, mixed, "absolute"), "file")


def test_a_frame_in_the_files_units_is_not_taken_for_si():
    frame = pd.DataFrame({"J1": [40.0]}, pd.Index([0.0], name="time"))
    frame.attrs["units"] = "psi"
    with pytest.raises(hj.TableError, match="--unit pressure=psi"):
        hj.read_observations(from_text(US), pressures=frame[["J1"]])
    seen = hj.read_observations(from_text(US), pressures=frame, units={"pressure": "psi"})
    assert seen.values[0, 0] == pytest.approx(40 * PSI)


@pytest.mark.slow
def test_sensitivities_are_those_of_epanets_report_to_the_numbers_in_the_file(tmp_path):
    def reported(diameter):
        """Pressure in psi, then velocity in ft/s and head loss in ft."""
        run = run_epanet(from_text(US.replace("500  2 ", f"500 {diameter} ")), duration=0)
        head, area = run.head[0] / FOOT, np.pi / 4 * (diameter / 12) ** 2
        return np.array([0.4333 * head[0], run.flow[0, 0] / FOOT**3 / area, head[0] - head[1]])

    expected = (reported(2.02) - reported(1.98)) / 0.04
    of = {"pressure": "J1", "velocity": "P1", "headloss": "P1"}
    matrix = hj.sensitivity(from_text(US), of, "diameter", units="file")
    np.testing.assert_allclose(matrix["diameter", "P1"], expected, rtol=5e-3)

    (tmp_path / "us.inp").write_text(US)
    words = "--at", "J1", "--to", "diameter", "--units", "file", "--out", tmp_path / "m.csv"
    assert "pressure of J1 (psi)" in hydrojax("sensitivity", tmp_path / "us.inp", *words).stdout
    row = pd.read_csv(tmp_path / "m.csv").iloc[0]
    assert row["unit"] == "psi" and row["diameter P1 (in)"] == pytest.approx(expected[0], rel=5e-3)


@pytest.mark.slow
def test_a_calibration_finds_the_inches_of_the_true_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = run_epanet(from_text(US.replace(" 1.5 ", " 1.2 ")))
    psi = pd.Series((truth.head[:, 1] - 12.5 * FOOT) / PSI, truth.time, name="J2 (psi)")
    psi.rename_axis("time (s)").to_csv("p.csv")
    (tmp_path / "us.inp").write_text(US)
    (tmp_path / "g.csv").write_text("pipe,group\nP2,outlet\n")
    words = "calibrate us.inp --pressures p.csv --fit diameter --groups g.csv --units file"
    words += " --noise pressure=1e-3 --table t.csv --out fit.inp --report r.html"
    for _ in range(2):  # the second time over its own files
        done = hydrojax(*words.split())
        assert done.exit_code == 0 and "(psi)" in done.stdout
    row = pd.read_csv("t.csv").iloc[0]
    assert (row["unit"], row["initial"]) == ("in", 1.5)
    assert row["value"] == pytest.approx(1.2, rel=0.01)
    assert "error at sensor (psi)" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_the_analysis_gives_flows_and_heads_in_the_files_units():
    net = from_text(US)
    swept = hj.demand_sweep(net, [2.0], units="file")
    assert swept["demand"].item() == pytest.approx(2 * (0.8 * 5.5 + 3))
    table = hj.equilibrium_sensitivity(net, hj.steady_state(net), "base_demand", units="file")
    # What J2 draws comes out of what would have gone on to the tank, or from the pump.
    flows = table.loc["flow"]["base_demand", "J2"]
    assert flows["U"] - flows["P2"] == pytest.approx(3.0)


@pytest.mark.slow
def test_a_sweep_of_one_demand_gives_epanets_psi(tmp_path):
    (tmp_path / "us.inp").write_text(US)
    words = "--scenarios", 2, "--roughness", 0, "--demand", 0, "--units", "file", "--out"
    done = hydrojax("sweep", tmp_path / "us.inp", *words, tmp_path / "p.csv")
    assert "Lowest pressure (psi)" in done.stdout
    lowest = (run_epanet(from_text(US)).head[:, 0].min() - 10 * FOOT) / PSI
    found = pd.read_csv(tmp_path / "p.csv")["lowest pressure 50% (psi)"][0]
    assert found == pytest.approx(lowest, abs=1e-3)
