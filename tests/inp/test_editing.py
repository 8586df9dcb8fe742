import difflib
import warnings

import jax
import numpy as np
import pytest
from alike import differences
from edited import MAPPED, epanet_on_file, opens_in_epanet, random_edits
from networks import DAY, SMALL, assert_agrees, from_text
from samples import EVERYTHING

import hydrojax as hj
from hydrojax.inp.writer import rewritten
from hydrojax.network.params import FIELDS
from hydrojax.studies.judge.epanet import input_errors, run_epanet

NET = from_text(MAPPED)
SIZE = {"length": 250.0, "diameter": 0.15, "roughness": 100.0}


def text_of(net):
    return rewritten(net, "out.inp").decode(net.source.encoding)


def changes(before, after):
    """The lines that went, and those that came, each with single spaces."""
    lines = list(difflib.ndiff(before.splitlines(True), after.splitlines(True)))
    return ([" ".join(x[2:].split()) for x in lines if x[0] == sign] for sign in "-+")


def one_of_each(builder, roughness):
    builder.add_pattern("new", [1.0, 1.4]).add_reservoir("lake", head=35, pattern="new")
    for name in "abcdefg":
        builder.add_junction(name, elevation=3, demand=0.002, pattern="new", position=(1, 2))
    builder.add_junction("h", elevation=2, emitter=4e-4)
    builder.add_tank("can", elevation=60, level=2, min_level=0.3, max_level=9, diameter=14)
    builder.add_tank("vat", elevation=59, level=3, max_level=8, volume_curve=[(0, 0), (9, 900)])
    builder.add_pump("lift", "lake", "a", curve=[(0.03, 30)], speed=1.1)
    builder.add_pump("idle", "lake", "a", power=4000, status="closed")
    size = SIZE | {"roughness": roughness}
    builder.add_pipe("up", "a", "can", **size, minor_loss=2, leak_area=2e-8, leak_expansion=1e-9)
    builder.add_pipe("over", "a", "vat", **size, status="cv").add_pipe("on", "b", "h", **size)
    builder.add_valve("prv", "a", "b", kind="PRV", diameter=0.1, setting=25, minor_loss=1)
    builder.add_valve("fcv", "a", "c", kind="FCV", diameter=0.1, setting=0.001)
    builder.add_valve("tcv", "a", "c", kind="TCV", diameter=0.05, setting=30)
    builder.add_valve("gpv", "a", "d", kind="GPV", diameter=0.1, curve=[(0, 0), (0.01, 6)])
    builder.add_valve("pbv", "a", "e", kind="PBV", diameter=0.1, setting=4)
    pcv = {"setting": 40, "minor_loss": 9, "curve": [(50, 30)]}
    builder.add_valve("pcv", "a", "f", kind="PCV", diameter=0.05, **pcv)
    builder.add_valve("psv", "a", "g", kind="PSV", diameter=0.1, setting=12)
    builder.add_control("LINK prv 18 IF NODE can BELOW 1.9\nLINK fcv 0.0005 AT TIME 2")
    builder.add_control("LINK tcv 80 IF NODE a ABOVE 62")
    builder.add_rule(
        "RULE late\nIF SYSTEM TIME > 3\nAND LINK on FLOW > 0.001\nAND NODE b PRESSURE < 30\n"
        "AND TANK vat LEVEL > 1\nTHEN VALVE pbv SETTING IS 7"
    )
    return builder.build()


@pytest.mark.parametrize("law", ["H-W", "D-W"])
@pytest.mark.parametrize("units", ["GPM", "MGD\n Specific Gravity 1.1", "CMH\n Pressure KPA"])
def test_arguments_are_si_whatever_the_files_units(units, law):
    roughness = {"H-W": 100.0, "D-W": 2e-4}[law]
    text = "[JUNCTIONS]\n J 0\n[RESERVOIRS]\n R 9\n[PIPES]\n P R J 9 9 1\n[TIMES]\n Duration 6\n"
    host = from_text(f"{text}[OPTIONS]\n Units {units}\n Headloss {law}\n")
    alone = one_of_each(hj.NetworkBuilder(headloss=law, duration=6 * 3600), roughness)
    emptied = hj.NetworkBuilder(host).remove_link("P").remove_node("J").remove_node("R")
    within = one_of_each(emptied, roughness)
    unit_bound = {"rules.tolerance", "required_pressure"}
    assert {d for d in differences(within, alone, 1e-12) if "units." not in d} <= unit_bound
    assert input_errors(within) == []
    heads = [run_epanet(net, accuracy=1e-4).head for net in (within, alone)]
    assert len(heads[0]) == 7
    np.testing.assert_allclose(*heads, atol=0.02)


def test_a_disabled_control_is_given_in_si_too():
    builder = hj.NetworkBuilder(from_text(SMALL.replace("LPS", "GPM")))
    builder.add_control("LINK U OPEN IF NODE T BELOW 3.048 DISABLED ; spare")
    assert "BELOW 10 DISABLED ; spare\n" in text_of(builder.build())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_adding_a_pipe_adds_one_line_and_leaves_the_network_alone(tmp_path, encoding, newline):
    text = SMALL.replace("the first", "café").replace("[END]", "[MINE]\n x y\n[END]")
    with pytest.warns(hj.InpWarning, match="unknown section"):
        net = from_text(text.replace("\n", newline), encoding)
    with warnings.catch_warnings(action="error"):
        hj.write_inp(
            hj.NetworkBuilder(net).add_pipe("é", "J1", "T", **SIZE).build(), tmp_path / "a"
        )
    wanted = text.replace("[PUMPS]", " é J1 T 250 150 100 0 OPEN\n[PUMPS]")
    assert (tmp_path / "a").read_bytes() == wanted.replace("\n", newline).encode(encoding)
    assert net.pipe_ids == ("P1", "P2")


def test_no_edit_gives_the_same_file():
    assert hj.NetworkBuilder(NET).build().source == NET.source


def test_new_rows_go_where_epanet_has_read_what_they_name():
    text = (
        "[COORDINATES]\n[STATUS]\n[PUMPS]\n[JUNCTIONS]\n A 0 1\n[RESERVOIRS]\n R 50\n[PIPES]\n"
        " P R A 100 10 100\n[JUNCTIONS]\n B 0 1\n[PIPES]\n Q A B 100 10 100\n[TANKS]\n;none\x1a"
    )
    builder = hj.NetworkBuilder(from_text(text)).split_pipe("P", junction="M", pipe="N")
    builder.add_tank("T", elevation=9, level=1, max_level=5, diameter=9, position=(3, 4))
    builder.add_pump("U", "B", "T", curve=[(0.01, 9)], status="closed")
    net = builder.add_pipe("S", "M", "T", **SIZE).build()
    assert input_errors(net) == []
    assert run_epanet(net).flow[0, -1] == 0


def test_a_byte_order_mark_stays_first():
    net = from_text("[PIPES]\n P R T 9 9 9\n[RESERVOIRS]\n R 9\n T 8\n", "utf-8-sig")
    split = hj.NetworkBuilder(net).split_pipe("P", junction="M", pipe="Q").build()
    assert split.source.text.startswith("\ufeff[JUNCTIONS]\n M 8 0\n\n[PIPES]\n")


def test_a_split_pipe_shares_out_what_it_had():
    net = hj.NetworkBuilder(NET).split_pipe("P1", junction="M", pipe="Q", fraction=0.75).build()
    gone, come = changes(MAPPED, text_of(net))
    assert gone == ["P1 A B 400 200 120 2 Open ;the main", "P1 30 40"]
    assert come == [
        *("M 16 0", "P1 A M 300 200 120 1.5 Open ;the main", "Q M B 100 200 120 0.5 OPEN"),
        *("Q 1.5 0.02", "M 0.5", "BULK Q -0.3", "WALL Q -1", "LINKS Q", "LINK Q iron"),
        *("M 20 40", "Q 30 40"),
    ]


@pytest.mark.parametrize("pipe", ["P2", "P3", "P4", "P5", "P6"])
def test_a_split_changes_nothing_in_epanet(pipe):
    """Those have a check valve, a closed status with a control, a rule, a tank and a reservoir."""
    builder = hj.NetworkBuilder(NET).split_pipe(pipe, junction="M", pipe="Q", fraction=0.3)
    net = builder.split_pipe("Q", junction="N", pipe="S").build()
    before, after = run_epanet(NET), run_epanet(net)
    old = [net.link_ids.index(name) for name in NET.link_ids]
    assert np.abs(before.flow[:, NET.link_ids.index(pipe)]).max() > 1e-4
    np.testing.assert_allclose(after.flow[:, old], before.flow, atol=2e-6)


def test_a_junction_beside_a_reservoir_is_not_lifted_to_its_head():
    net = hj.NetworkBuilder(NET).split_pipe("P6", junction="M", pipe="Q").build()
    assert net.params.elevation[-1] == NET.params.elevation[NET.node_ids.index("C")]


def test_a_removed_element_takes_its_rows_from_every_section():
    builder = hj.NetworkBuilder(NET).remove_node("1").remove_link("1").remove_link("U2")
    with pytest.warns(hj.InpWarning, match="trace"):
        net = builder.remove_node("W").remove_link("P7").build()
    gone, come = changes(MAPPED, text_of(net))
    assert come == ["NODES A", "LINKS P1", '5 5 "The works"']
    assert len(gone) == MAPPED.count(";goes") + 3
    assert input_errors(net) == []
    assert run_epanet(net).unbalanced_at is None


def test_a_node_and_a_link_with_one_id_are_told_apart():
    builder = hj.NetworkBuilder(NET).remove_link("1").add_pipe("new", "B", "1", **SIZE)
    gone, _ = changes(MAPPED, text_of(builder.build()))
    assert "LINK 1 lead ;goes" in gone
    assert "NODE 1 east ;goes" not in gone


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda b: b.remove_link("P3"), 'Link "P3" .* the control "LINK P3 OPEN AT TIME 2" uses'),
        (lambda b: b.remove_link("P4"), 'Link "P4" cannot be removed: rule "night" uses it'),
        (lambda b: b.remove_link("V"), 'Link "V" cannot be removed: rule "spare" uses it'),
        (lambda b: b.remove_node("T").remove_link("P5"), '"T" .* "LINK U CLOSED IF NODE T ABOVE'),
        (lambda b: b.remove_node("B"), 'Node "B" cannot be removed: it is an end of links P2, '),
        (lambda b: b.remove_link("1"), 'No link is left at junction "1"'),
        (lambda b: b.remove_link("p1"), 'no link "p1". Did you mean "P1"'),
        (lambda b: b.remove_node("P1"), '"P1" is a link, not a node'),
        (lambda b: b.remove_rule("nigth"), 'no rule "nigth". Did you mean "night"'),
        (lambda b: b.remove_control("LINK P3 OPEN AT TIME 3"), 'mean "LINK P3 OPEN AT TIME 2"'),
        (lambda b: b.split_pipe("U", junction="M", pipe="Q"), '"U" is a pump'),
        (lambda b: b.split_pipe("P1", junction="A", pipe="Q"), 'already has a node "A"'),
        (lambda b: b.split_pipe("P1", junction="M", pipe="Q", fraction=1), "between 0 and 1"),
        (lambda b: b.add_pipe("P1", "A", "B", **SIZE), r"town.inp \(edited\):\d+: duplicate id"),
        (lambda b: b.add_pipe("Q", "A", "b", **SIZE), 'ends at "b", .* Did you mean "B"'),
        (lambda b: b.add_pattern("day", [1]), 'already has a pattern "day"'),
        (lambda b: b.add_junction("x" * 32), "EPANET takes 31 characters"),
    ],
)
def test_a_bad_edit_is_refused_by_name(edit, message):
    with pytest.raises(ValueError, match=message):
        edit(hj.NetworkBuilder(NET)).build()


def test_what_cannot_be_edited_is_refused():
    with pytest.raises(TypeError, match=r"`duration` cannot be given.*with_options"):
        hj.NetworkBuilder(NET, duration=0)
    with pytest.raises(TypeError, match="not a str"):
        hj.NetworkBuilder("town.inp")
    with pytest.raises(hj.InpError, match="batch"):
        hj.NetworkBuilder(jax.tree.map(lambda x: np.stack([x, x]), NET))
    with pytest.raises(TypeError, match="concrete"):
        jax.eval_shape(hj.NetworkBuilder, NET)
    with pytest.raises(hj.InpError, match='saved as cp1252, which has no "ł"'):
        net = from_text(SMALL.replace("first", "café"), "cp1252")
        hj.NetworkBuilder(net).add_pipe("ł", "J1", "T", **SIZE).build()


def test_a_link_can_go_with_its_logic_or_hand_it_to_another_of_its_id():
    builder = hj.NetworkBuilder(NET).remove_link("P3").remove_control("link P3 open at time 2")
    net = builder.remove_link("P4").remove_rule("night").build()
    assert len(net.topology.rules.priority) == 0
    assert input_errors(net) == []
    old = NET.replace(pump_speed={"U": 0.5})
    net = hj.NetworkBuilder(old).remove_link("U").add_pump("U", "R", "A", power=9000).build()
    assert net.params.pump_speed[-1] == 1
    assert net.link_ids[net.topology.controls.link[0]] == "U"


def test_a_new_link_or_pattern_does_not_fall_under_the_files_defaults():
    net = from_text(SMALL.replace("[PATTERNS]", "[STATUS]\n P1 V Closed\n[PATTERNS]"))
    builder = hj.NetworkBuilder(net).add_pattern("1", [7.0]).add_pipe("Q", "R", "J2", **SIZE)
    run = run_epanet(builder.add_pump("S", "R", "J1", curve=[(0.01, 9)]).build())
    assert (run.flow[0, [2, 4]] > 1e-3).all()
    np.testing.assert_allclose(run.demand[0, 1], 0.003)


def test_present_values_and_options_are_carried_over():
    net, rng = from_text(EVERYTHING), np.random.default_rng(0)
    values = {k: v + rng.uniform(0.1, 0.2, v.shape) for k, v in vars(net.params).items()}
    old = net.replace(**values).with_options(duration=DAY, emitter_exponent=0.9)
    builder = hj.NetworkBuilder(old).add_junction("X", emitter=0.003).add_pattern("long", [1] * 9)
    builder.add_pipe("Y", "A", "X", **SIZE).add_control("LINK Y CLOSED AT TIME 1")
    builder.remove_control("LINK V1 -3 AT TIME 100:20:07").remove_rule("first")
    new = (
        builder.remove_link("V2")
        .remove_node("D")
        .remove_control("LINK V2 CLOSED AT TIME 3")
        .build()
    )

    assert (new.topology.options, new.topology.times) == (old.topology.options, old.topology.times)
    went = {"control": [1, 5], "premise": [0, 1, 2], "action": [0, 1, 2], "demand": [3, 4]}
    went |= {"junction": [3], "valve": [1], "link": [7]}
    came = {"link": [3]} | {per: [-1] for per in ("junction", "demand", "emitter", "pipe")}
    came |= {"control": [-1], "pattern": [-1]}
    for key, field in FIELDS.items():
        now, then = (np.atleast_1d(getattr(n.params, key)) for n in (new, old))
        then = np.delete(then, went.get(field["per"], []), axis=0)
        now = np.delete(now, came.get(field["per"], []), axis=0)[..., : then.shape[-1]]
        np.testing.assert_array_equal(now, then, key)
    np.testing.assert_allclose(new.params.emitter_coefficient[-1], 0.003)
    assert (new.params.in_service[3], new.params.extra_demand[-1]) == (1, 0)


def test_a_split_goes_by_present_values():
    old = NET.replace(length={"P1": 1000}, roughness={"P1": 77}, elevation={"A": 38})
    old = old.replace(in_service={"P1": 0}, leak_area={"P1": 3e-9})
    net = hj.NetworkBuilder(old).split_pipe("P1", junction="M", pipe="Q", fraction=0.25).build()
    parts, params = np.array([0, len(NET.pipe_ids)]), net.params
    np.testing.assert_allclose(params.length[parts], [250, 750])
    np.testing.assert_allclose(params.roughness[parts], 77)
    np.testing.assert_allclose(params.in_service[parts], [0, 1])
    np.testing.assert_allclose(params.leak_area[np.array([1, 2])], 3e-9)
    np.testing.assert_allclose(params.elevation[-1], 33)


@pytest.mark.filterwarnings("ignore::hydrojax.InpWarning")
@pytest.mark.parametrize("seed", range(12))
def test_epanet_reads_any_edits_as_we_do(seed):
    net = from_text(MAPPED.replace("LPS", ["LPS", "GPM", "CMD"][seed % 3]))
    for turn in range(2):
        net = random_edits(net, np.random.default_rng([seed, turn]), 6, prefix=f"n{turn}")
        epanet_on_file(net)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hydrojax.InpWarning")
def test_epanet_reads_edits_of_the_public_networks_as_we_do(public):
    for path in sorted(public.glob("*.inp")):
        if path.stem not in ("Net1broken", "simplenet") and path.stat().st_size < 150_000:
            net = hj.read_inp(path)
            if net.pipe_ids and net.junction_ids and opens_in_epanet(net):
                epanet_on_file(random_edits(net, np.random.default_rng(len(net.link_ids)), 5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hydrojax.InpWarning", "ignore::hydrojax.HydraulicWarning")
@pytest.mark.parametrize(
    ("name", "ends", "closed", "hydrant"),
    [("Net3", ("15", "35"), "116", "123"), ("L-TOWN", ("n111", "n600"), "p100", "n400")],
)
def test_what_ifs_agree_with_epanet_on_the_written_file(
    public, tmp_path, name, ends, closed, hydrant
):
    net = hj.read_inp(public / f"{name}.inp").with_options(duration=DAY)
    added = hj.NetworkBuilder(net).add_pipe("new", *ends, **SIZE).build()
    assert (
        np.abs(run_epanet(added, duration=0, accuracy=1e-6).flow[:, len(net.pipe_ids)]).max() > 1e-3
    )
    for changed in (
        added,
        added.replace(in_service={closed: 0}),
        added.replace(extra_demand={hydrant: 0.01}),
    ):
        hj.write_inp(changed, tmp_path / "out.inp")
        result = hj.simulate(changed, model="quasi-steady")
        assert_agrees(hj.read_inp(tmp_path / "out.inp"), result, accuracy=1e-6)
