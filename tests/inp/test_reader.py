import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import SMALL, from_text, town

import hydrojax as hj
from hydrojax.inp.reader import parse
from hydrojax.studies.judge import audit
from hydrojax.studies.judge.epanet import run_epanet


def assert_same(net, other):
    assert net.topology == other.topology
    jax.tree.map(np.testing.assert_array_equal, net.params, other.params)


def test_values_are_si_and_in_the_order_of_the_ids():
    net = from_text(SMALL)
    assert net.node_ids == ("J1", "J2", "R", "T")
    assert net.link_ids == ("P1", "P2", "U", "V")
    assert net.pipe_ids == ("P1", "P2")
    np.testing.assert_allclose(net.params.diameter, [0.2, 0.15])
    np.testing.assert_allclose(net.params.base_demand, [0.0055, 0.003])
    np.testing.assert_allclose(net.params.tank_area, [np.pi * 25])
    np.testing.assert_allclose(net.params.patterns, [[0.8, 1.2, 1.0]])
    np.testing.assert_allclose(net.params.control_time, [0, 9000])
    np.testing.assert_array_equal(net.topology.coordinates[0], [1.5, 2])
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(net))


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        *[
            ("CFS", 0.0283168466),
            ("GPM", 6.30901964e-5),
            ("MGD", 0.0438126364),
            ("IMGD", 0.0526167824),
        ],
        *[("AFD", 0.0142764102), ("LPS", 1e-3), ("LPM", 1.66666667e-5), ("MLD", 0.0115740741)],
        *[("CMH", 2.77777778e-4), ("CMD", 1.15740741e-5), ("CMS", 1.0)],
    ],
)
@pytest.mark.parametrize(("headloss", "roughness"), [("H-W", 110), ("D-W", 0.4), ("C-M", 0.012)])
def test_every_flow_unit_means_what_it_does_to_epanet(unit, size, headloss, roughness):
    diameter = 8 if unit in ("CFS", "GPM", "MGD", "IMGD", "AFD") else 200
    net = from_text(
        f"[JUNCTIONS]\nA 0 0\nB 0 {0.05 / size}\n[RESERVOIRS]\nR 300\n"
        f"[PIPES]\nP R A 2000 {diameter} {roughness} 3\n[VALVES]\nV A B {diameter} PRV 30\n"
        f"[EMITTERS]\nB {0.001 / size}\n"
        f"[OPTIONS]\nUNITS {unit}\nHEADLOSS {headloss}\nSPECIFIC GRAVITY 1.1"
    )
    np.testing.assert_allclose(net.params.base_demand[1], 0.05, rtol=1e-8)
    run = run_epanet(net)
    assert run.head[0, 1] == pytest.approx(float(net.params.valve_setting[0]), abs=1e-4)
    assert audit.violations(net, audit.epanets(net, run, 0), 0.0, 1e-4, 1e-7) == []


@pytest.mark.parametrize("unit", ["PSI", "KPA", "BAR", "METERS", "FEET"])
def test_every_pressure_unit_means_what_it_does_to_epanet(unit):
    net = from_text(
        "[JUNCTIONS]\nA 0\nB 0 5\n[RESERVOIRS]\nR 90\n[PIPES]\nP R A 100 200 100\n[VALVES]\n"
        f"V A B 200 PRV 3\n[OPTIONS]\nUNITS LPS\nPRESSURE {unit}\nSPECIFIC GRAVITY 0.9"
    )
    assert run_epanet(net).head[0, 1] == pytest.approx(float(net.params.valve_setting[0]), rel=1e-6)


def test_demand_categories_replace_the_junctions_own_demand():
    net = from_text(SMALL.replace("[END]", "[DEMANDS]\nJ1 1 day ;homes\nJ1 2 ;works\n[END]"))
    assert net.demand_ids == ("J1", "J1", "J2")
    assert net.topology.demand_categories == ("homes", "works", "")
    np.testing.assert_allclose(net.params.base_demand, [0.001, 0.002, 0.003])
    np.testing.assert_allclose(run_epanet(net).demand[0, :2], [0.0028, 0.003])


@pytest.mark.parametrize(
    ("spelled", "seconds"),
    [
        *[("6", 21600), ("6.5", 23400), ("6:30", 23400), ("06:30:15", 23415), ("90 min", 5400)],
        *[
            ("90 MINUTES", 5400),
            ("45 SEC", 45),
            ("2 days", 172800),
            ("6 Hours", 21600),
            ("6hrs", 21600),
        ],
        *[
            ("12 am", 0),
            ("12:30 AM", 1800),
            ("12 pm", 43200),
            ("6:30PM", 66600),
            ("6:30 HOURS", 23400),
        ],
    ],
)
def test_every_spelling_of_a_time(spelled, seconds):
    net = from_text(SMALL.replace("6:00", spelled).replace("TIME 2.5", f"TIME {spelled}"))
    assert net.topology.times.duration == seconds
    assert net.params.control_time[1] == pytest.approx(seconds, abs=1)


def reversed_sections(text):
    return "".join(reversed(re.split(r"(?m)^(?=\[)", text.replace("[END]\n", ""))))


@pytest.mark.parametrize(
    "data",
    [
        *(
            SMALL.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(SMALL.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n")),
        re.sub(r"\[\w+\]|HEAD|LINK|TCV|CLOSED|LPS", lambda m: m[0].lower(), SMALL).encode(),
        reversed_sections(SMALL).encode(),
        SMALL.replace(" J2  12.5", "[JUNCTIONS]\n J2  12.5").encode(),
        SMALL.replace("[END]\n", "").encode() + b"\x1a\0\0\0",
        SMALL.replace("J2", '"J2"').replace("  ", "\t").encode(),
        SMALL.replace("[CONTROLS]", "[CONTROL]").encode(),
        SMALL.replace("the first", "café").encode("cp1252"),
        (SMALL + ";anything at all").encode(),
    ],
    ids=lambda _: "",
)
def test_a_file_means_the_same_however_it_was_saved(data):
    assert_same(parse("town.inp", data), from_text(SMALL))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Château", "cp1252"), ("Estação", "cp1252"), ("水厂一号", "gbk"), ("Водозабор", "cp1251")],
)
def test_ids_in_windows_code_pages_are_read_with_a_warning(name, encoding):
    with pytest.warns(hj.InpWarning, match=name):
        assert from_text(SMALL.replace("J2", name), encoding).node_ids[1] == name
    assert from_text(SMALL.replace("J2", name), "utf-8").node_ids[1] == name


def test_a_stray_byte_does_not_spoil_a_utf8_file(tmp_path):
    data = SMALL.replace("J2", "Château").encode().replace(b"the first", b"caf\xe9")
    with pytest.warns(hj.InpWarning, match="utf-8"):
        net = parse("town.inp", data)
    assert net.node_ids[1] == "Château"
    hj.write_inp(net.replace(length=np.array([501.0, 300.0])), tmp_path / "out.inp")
    assert (tmp_path / "out.inp").read_bytes() == data.replace(b"500", b"501")


def test_an_encoding_can_be_given(tmp_path):
    path = tmp_path / "town.inp"
    path.write_bytes(SMALL.replace("J2", "Łódź").encode("cp1250"))
    assert hj.read_inp(path, encoding="cp1250").node_ids[1] == "Łódź"
    with pytest.raises(hj.InpError, match=r"town.inp:6: the text is not utf-8"):
        hj.read_inp(path, encoding="utf-8")


def test_a_quoted_id_may_hold_spaces():
    assert from_text(SMALL.replace("J2", '"High Street"')).node_ids[1] == "High Street"


def test_without_options_units_are_epanets_defaults():
    net = from_text(SMALL.replace("[OPTIONS]\n Units LPS\n", ""))
    np.testing.assert_allclose(net.params.length, [152.4, 91.44])


def test_older_forms_are_read_with_a_warning():
    old = SMALL.replace("HEAD c", "40 30 20 10 35 50").replace("[COORDINATES]", "[COORDS]")
    old = old.replace("[END]", "[DEMANDS]\nMULTIPLY .75\n[TIMES]\nStart ClockTime 20 PM\n[END]")
    with pytest.warns(hj.InpWarning) as caught:
        net = from_text(old)
    assert len(caught) == 4
    np.testing.assert_allclose(net.params.pump_curve_head, [[40, 30, 10]])
    np.testing.assert_allclose(net.params.pump_curve_flow, [[0, 0.02, 0.035]])
    assert net.params.demand_multiplier == 0.75
    assert net.topology.times.clock_start == 72000


def test_a_demand_on_a_tank_is_not_passed_over_in_silence():
    with pytest.warns(hj.InpWarning, match="tank_demand"):
        from_text(SMALL.replace("[END]", "[DEMANDS]\nT 4\n[END]"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "P2  J2  T ",
            "P2  J-2  T ",
            r'13: pipe "P2" starts at "J-2", which is not a node. Did you mean "J2"\?',
        ),
        ("12.5 3", "12,5 3", r'6: the elevation of junction "J2" is "12,5", .*decimal comma'),
        ("500  200", "500  0", r'12: the diameter of pipe "P1" is 0, but must be positive'),
        ("500  200", "nan  200", r'12: the length of pipe "P1" is "nan", which is not a finite'),
        ("500  200", "1e999  200", r"12: the length .* too large"),
        (" R   20", " R   20\n J1  30", r'9: duplicate id: node "J1" is already defined on line 5'),
        ("5.5  day", "5.5  dya", r'5: junction "J1" uses "dya", which is not a pattern'),
        (
            "40  2  0.5",
            "40  7  0.5",
            r'10: the initial level of tank "T" is 7, but must lie between',
        ),
        ("HEAD c", "", r'15: pump "U" needs a HEAD curve or a POWER'),
        (" c  20  30", " c  20  30\n c  30  40", r'15: the curve of pump "U" must .* fall'),
        ("TCV", "XYZ", r'17: the type of valve "V" is "XYZ", but must be one of PRV'),
        ("LINK U CLOSED", "LINK U\xa0CLOSED", r"24: .* no-break"),
        ("[PUMPS]", "[PUPMS]", r"14: unknown section \[PUPMS\]. Did you mean \[PUMPS\]"),
        ("Units LPS", "Units litres", r'29: option Units is "litres", but must be one of'),
        ("Duration 6:00", "Duration 6 weeks", r'27: Duration is "6 weeks"'),
        ("[END]", "[RULES]\nRULE 1\nTHEN PUMP U STATUS IS OPEN", r"34: THEN is out of place"),
        ("[END]", "[RULES]\nRULE 1\nIF TANK T LEVEL > 3", r'33: rule "1" has no THEN'),
    ],
)
def test_an_error_gives_the_file_the_line_and_the_cause(old, new, message):
    with pytest.raises(hj.InpError, match=f"town.inp:{message}"):
        from_text(SMALL.replace(old, new))


def test_all_of_a_files_errors_come_at_once():
    broken = SMALL.replace("12.5", "x").replace("300", "-3").replace("LINK V", "LINK W")
    with pytest.raises(hj.InpError) as caught:
        from_text(broken)
    assert re.findall(r"town.inp:(\d+)", str(caught.value)) == ["6", "13", "25"]


def test_what_is_not_a_network_is_refused(tmp_path):
    for name, data in {"empty.inp": b"", "picture.inp": bytes(range(256)) * 9}.items():
        (tmp_path / name).write_bytes(data)
        with pytest.raises(hj.InpError, match=f"{name}: no network found"):
            hj.read_inp(tmp_path / name)
    with pytest.raises(hj.InpError, match=r"absent.inp: cannot be read"):
        hj.read_inp(tmp_path / "absent.inp")
    with pytest.raises(hj.InpError, match='Did you mean "Net3"'):
        hj.example("Nett3")


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.inp").open("wb") as stream:
        stream.truncate(512 * 2**20 + 1)
    with pytest.raises(hj.InpError, match="512 MB"):
        hj.read_inp(tmp_path / "huge.inp")


def read_and_judge(path):
    return [run_epanet(hj.read_inp(path)).head for _ in range(20)]


@pytest.mark.slow
def test_two_processes_open_one_file_at_once_and_leave_no_trace(tmp_path):
    path = tmp_path / "town.inp"
    path.write_text(SMALL)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        first, second = pool.map(read_and_judge, [path, path])
    np.testing.assert_array_equal(first, second)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == SMALL


TOKENS = [re.split(r"(\s+)", text) for text in (SMALL, town().source.data.decode())]
ODD = [
    "",
    "0",
    "-1",
    "1e400",
    "1e-320",
    "nan",
    "1,5",
    '"',
    ";",
    "[",
    "*",
    "\n",
    "²",
    "9" * 400,
    "1:2:3:4",
]


@settings(max_examples=500)
@given(st.data())
def test_a_mutated_file_gives_a_network_or_an_inp_error(data):
    tokens = list(data.draw(st.sampled_from(TOKENS)))
    replacement = st.sampled_from(ODD) | st.sampled_from(tokens) | st.text(max_size=3)
    for _ in range(data.draw(st.integers(1, 4))):
        tokens[data.draw(st.integers(0, len(tokens) - 1))] = data.draw(replacement)
    raw = "".join(tokens).encode("utf-8", "replace")
    cut = data.draw(st.none() | st.integers(0, len(raw)))
    raw = raw if cut is None else raw[:cut] + data.draw(st.binary(max_size=3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.InpWarning)
        try:
            net = parse("town.inp", raw)
        except hj.InpError as error:
            assert str(error).startswith("town.inp:")
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(net))
            assert len(net.params.length) == len(net.pipe_ids)


def test_the_public_files_that_epanet_refuses(public):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(hj.read_inp(public / "BELL_CL1.inp").link_ids) == 169
    for name in ("13_Morley", "exnet", "OBCL-1", "GOY", "wolf-output-fig"):
        with pytest.warns(hj.InpWarning):
            hj.read_inp(public / f"{name}.inp")
    for name, cause in (("Net1broken", "24: duplicate id"), ("simplenet", "not a link")):
        with pytest.raises(hj.InpError, match=cause):
            hj.read_inp(public / f"{name}.inp")
