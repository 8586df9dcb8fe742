"""Logger files and spreadsheets, as they come."""

import re
import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import HOUR, SMALL, from_text

import hydrojax as hj
from hydrojax.tables.groups import read_groups
from hydrojax.tables.writing import write_csv

NET = from_text(SMALL)
NET1 = hj.example("Net1")
LATE = from_text(SMALL.replace("[TIMES]", "[TIMES]\n Start ClockTime 6 am"))
TIMES, VALUES = [0, 5400, 90000], [[41.25, 1040.5], [np.nan, 40.0], [-2.5, 39.75]]


@pytest.fixture
def read(tmp_path):
    def read(text, quantity="heads", net=NET, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return hj.read_observations(net, **{quantity: tmp_path / "log.csv"}, **options)

    return read


FORMS = {
    "plain": "time,J1,J2\n0,41.25,1040.5\n5400,,40\n90000,-2.5,39.75\n",
    "semicolons and decimal commas": (
        "\ufeffZeit;J1;J2\r\n0;41,25;1.040,5\r\n5400;;40\r\n90000;\u22122,5;39,75\r\n"
    ),
    "a title, a row of units and a footer": (
        "Logger export,,\nDate,2024-03-04,\n\ntime,J1,J2\nh,m,m\n0,41.25,1040.5\n1.5,NaN,40\n"
        ",,\n25,-2.5,39.75\nEnd of file\n"
    ),
    "tabs, and units in the header": (
        "time [min]\tJ1 (m)\tJ2 (cm)\n0\t41.25\t104050\n90\t#N/A\t4000\n1500\t-2.5\t3975\n"
    ),
    "a declared separator": "sep=|\ntime|J1|J2\n0|41.25|1040.5\n5400|-9999|40\n90000|-2.5|39.75\n",
    "remarks": "time,J1,J2,Remarks\n5400,,40,new battery\n0,41.25,1040.5,\n90000,-2.5,39.75",
    "spaces": "time  J1   J2\n0  41.25  1040.5\n5400  -  40\n90000  -2.5  39.75\n",
    "quoted thousands": 'time,J1,J2\n0,41.25,"1,040.5"\n5400,,40\n90000,-2.5,39.75\n',
    "elapsed hours": "time,J1,J2\n0:00,41.25,1040.5\n1:30,,40\n25:00:00,-2.5,39.75\n",
    "ISO dates, newest first, without a heading": (
        ",J1,J2\n2024-03-05T01:00,-2.5,39.75\n2024-03-04 01:30:00,,40\n2024-03-04,41.25,1040.5\n"
    ),
    "the day first": (
        "date,J1,J2\n12/03/2024 00:00,41.25,1040.5\n"
        "12/03/2024 01:30,,40\n13/03/2024 01:00,-2.5,39.75"
    ),
    "the month first, in two columns": (
        "Date,Time,J1,J2\n3/12/24,12:00 AM,41.25,1040.5\n"
        "3/12/24,1:30 AM,,40\n3/13/24,1:00 AM,-2.5,39.75"
    ),
    "named months": (
        "time,J1,J2\n4 Mar 2024 0:00,41.25,1040.5\n4 Mar 2024 1:30,,40\n5 Mar 2024 1:00,-2.5,39.75"
    ),
    "summer time beginning": (
        "time,J1,J2\n2024-03-31T00:00+01:00,41.25,1040.5\n2024-03-31T01:30+01:00,,40\n"
        "2024-04-01T02:00+02:00,-2.5,39.75\n"
    ),
    "packed dates": "date,J1,J2\n20240304,41.25,1040.5\n202403040130,,40\n202403050100,-2.5,39.75",
    "offsets after UTC": (
        "time,J1,J2\n2024-03-31 00:00 UTC+1,41.25,1040.5\n2024-03-31 01:30 UTC+1,,40\n"
        "2024-04-01 02:00 UTC+2,-2.5,39.75\n"
    ),
    "spreadsheet dates": (
        "date,J1,J2\n45355,41.25,1040.5\n45355.0625,,40\n45356.0416667,-2.5,39.75\n"
    ),
    "long": (
        "Sensor ID,time,quality,value,unit\nJ1,0,good,41.25,m\nJ1,90000,good,-2500,mm\n"
        "J2,0,good,1040.5,m\nJ2,5400,fair,40,m\nJ2,90000,good,39.75,m\nJ2,90000,good,39.75,m\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_readings(read, form):
    seen = read(FORMS[form])
    assert seen.sensors == (("head", "J1"), ("head", "J2"))
    np.testing.assert_array_equal(seen.time, TIMES)
    np.testing.assert_allclose(seen.values, VALUES)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_other_encodings_are_read(read, encoding):
    net = from_text(SMALL.replace("J2", "Église"))
    seen = read(
        "Relevé du réseau\n" + FORMS["plain"].replace("J2", "Église"), net=net, encoding=encoding
    )
    assert seen.sensors[1].id == "Église"


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(TIMES, name="time"),
        pd.Index(TIMES, dtype=float),
        pd.to_timedelta(TIMES, unit="s"),
        pd.Timestamp("2024-03-04", tz="Europe/Paris") + pd.to_timedelta(TIMES, unit="s"),
    ],
)
def test_frames_are_read_wide_or_long_and_are_si(index):
    wide = pd.DataFrame(VALUES, index, ["P1", "P2"])
    long = wide.rename_axis("time").reset_index().melt("time", var_name="link")
    for frame in (wide, long):
        seen = hj.read_observations(NET, flows=frame)
        np.testing.assert_array_equal(seen.time, TIMES)
        np.testing.assert_allclose(seen.to_pandas()["flow"], VALUES)


def test_a_frames_index_is_its_times_only_where_no_column_is():
    filtered = pd.DataFrame({"time": [0, 60, 120, 150], "J1": [1, np.nan, 3, 4]}).dropna()
    ranged = pd.DataFrame({"J1": [1, 3]}, range(0, 240, 120))
    spans = pd.DataFrame({"hours": pd.to_timedelta([0, 2], unit="min"), "J1": [1, 3]})
    for frame in (filtered, ranged, spans):
        assert list(hj.read_observations(NET, heads=frame).time[:2]) == [0, 120]
    groups = pd.DataFrame({"id": ["10", "11"], "group": "old"}, [12, 21])
    assert read_groups(groups, NET1.link_ids) == {"10": "old", "11": "old"}
    with pytest.raises(hj.TableError, match="decimals or thousands"):
        hj.read_observations(NET, heads=pd.DataFrame({"time": [0], "J1": ["8,191"]}))


def test_sensors_that_take_turns_share_their_midnights(read):
    seen = read("time,id,value\n23:00,J1,1\n00:00,J2,2\n00:00,J1,3\n01:00,J2,4\n")
    assert list(seen.time / HOUR) == [23, 24, 25]
    assert list(read("time,J1\n12:00,1\n00:00,2\n12:00,3\n00:00,4\n").values[:, 0]) == [1, 2, 3, 4]


def test_a_frame_without_times_is_refused():
    with pytest.raises(hj.TableError, match='Head the columns "time"'):
        hj.read_observations(NET, heads=pd.DataFrame(VALUES, columns=["J1", "J2"]))


def test_tables_share_one_start_and_are_converted_to_si(tmp_path):
    (tmp_path / "p.csv").write_text("time,10 (psi),11 (bar)\n2024-03-05 06:00,100,1\n")
    (tmp_path / "q.csv").write_text("time,10\n2024-03-04 23:00,1000\n")
    levels = pd.Series([3.0], pd.Index([60], name="time"), name="2")
    seen = hj.read_observations(
        NET1,
        pressures=tmp_path / "p.csv",
        flows=tmp_path / "q.csv",
        levels=levels,
        units={"flow": "gpm"},
    )
    np.testing.assert_array_equal(seen.time, [60, 23 * HOUR, 30 * HOUR])
    np.testing.assert_allclose(
        np.nanmax(seen.values, axis=0), [70.344, 10.2025, 0.06309, 3], rtol=1e-4
    )
    assert "4 readings from 4 sensors" in repr(seen)


def test_times_of_day_pass_midnight_and_count_from_the_networks_start(read):
    rows = ",J1\n18:00,1\n23:30,2\n00:30,3\n07:00,4\n"
    for seen in (read("clock" + rows, net=LATE), read("time" + rows, net=LATE, start="06:00")):
        np.testing.assert_array_equal(seen.time / HOUR, [12, 17.5, 18.5, 25])
    with pytest.raises(hj.TableError, match="starts at 06:00, so these times could count from"):
        read("time" + rows, net=LATE)


def test_readings_before_a_stated_start_are_left_out_with_a_warning(read):
    with pytest.warns(hj.StudyWarning, match="2 readings from before"):
        seen = read(FORMS["named months"], start="2024-03-04T01:00")
    np.testing.assert_array_equal(seen.time, [1800, 86400])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,J1\n03/04/2024 10:00,1\n", {}, ':2: the date "03/04/2024" could have its day'),
        ("time,J1\n13/04/2024,1\n04/14/2024,1\n", {}, ':3: the time is "04/14/2024"'),
        ("time,J1,j2\n0,1,2\n", {}, ':1: "j2" is not a node of the network. Did you mean "J2"?'),
        ("time,id,value\n0,J1,1\n0,J7,1\n", {}, ':3: "J7" is not a node'),
        ("time,J1\n0,1\n", {"quantity": "levels"}, '"J1" is not a tank'),
        ("time,J1\n0,1\n60,err\n", {}, ':3: "J1" has "err", which is not a number'),
        ("time;J1\n0;1,5\n60;2.5\n", {}, ':3: "J1" has "2.5"'),
        ("time,J1\n0,1\nnoon,2\n", {}, ':3: the time is "noon"'),
        ("time,J1\n0,1\n0,2\n", {}, ':3: "J1" already has a different reading at 0'),
        ('time,J1\n0,"1,234"\n', {}, ':2: the "," in "1,234" could mark decimals or thousands'),
        ("time;J1\n0;987\n60;1.234\n", {}, ':3: the "." in "1.234" could mark'),
        ("day,hour,J1\n1,6,2\n", {}, '"day" and "hour" each hold times'),
        ("time,J1,time,J2\n3600,2,3630,6\n", {}, "each hold times"),
        ("time,id,pressure_bar\n0,J1,3.1\n", {"quantity": "pressures"}, '"J1" has no unit'),
        ("Heads in ft\ntime,J1\n0,3.1\n", {}, '"J1" has no unit'),
        ("time,J1\n0630,1\n1230,2\n", {}, '"0630" may be a time of day'),
        ("time;J1\n06.00;1,5\n", {}, '"06.00" may be a time of day'),
        ("time,J1\n24-03-13 06:00,1\n24-03-14 06:00,2\n", {}, "may have its year first"),
        ("time,J1\n2024-03-31 1:00 CLT,1\n2024-03-31 3:00 CLST,2\n", {}, "beside CLST"),
        ("time,J1\n0,41,25\n", {}, ':2: "25" is in a column with no heading'),
        ("time,P1\n0,1\n", {"quantity": "flows"}, '"P1" has no unit'),
        ("time,10\n0,1\n", {"net": NET1}, '"10" has no unit'),
        ("time,J1 (psi)\n0,1\n", {}, '"psi" is not a unit of head'),
        ("time,J1 (m)\n0,1\n", {"units": {"head": "ft"}}, "is in m, but ft was stated"),
        ("time (ms),J1\n0.0,1\n", {}, '"ms" is not a unit of time'),
        ("time,J1\n1709510400,1\n", {}, "looks like a Unix time"),
        ("0,1\n60,2\n", {}, "there is no header"),
        ("time,J1\n0,\n", {}, "no readings|no header"),
        ("\n\n", {}, "the file is empty"),
        ("PK\x03\x04\x00\x00abc", {}, "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, options, message):
    with pytest.raises(hj.TableError, match=re.escape(message).replace(r"\|", "|")):
        read(text, **options)


def test_stating_the_order_or_the_mark_settles_it(read):
    text = 'time,J1\n03/04/2024,"1,234"\n04/04/2024,2\n'
    seen = read(text, day_first=True, decimal=",")
    assert (seen.time[1], seen.values[0, 0]) == (24 * HOUR, 1.234)
    seen = read(text, day_first=False, decimal=".")
    assert (seen.time[1], seen.values[0, 0]) == (31 * 24 * HOUR, 1234)


@settings(max_examples=60)
@given(
    st.lists(st.integers(0, 400_000), min_size=1, max_size=8, unique=True).map(sorted),
    st.lists(st.integers(-90_000, 90_000), min_size=8, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ",")]),
    st.sampled_from([None, "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]),
    st.sampled_from(["", "\ufeff", "District 4; March, 2024\r\n\r\n"]),
)
def test_any_dialect_gives_back_what_was_written(tmp_path_factory, times, cents, marks, dates, top):
    begins, rows = datetime(2024, 3, 13), [f"time{marks[0]}J1"]
    times = [time - times[0] // 86400 * 86400 for time in times]
    for time, value in zip(times, cents, strict=False):
        when = (begins + timedelta(seconds=time)).strftime(dates) if dates else time
        rows.append(f"{when}{marks[0]}" + f"{value / 100:.2f}".replace(".", marks[1]))
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_text(top + "\r\n".join(rows), encoding="utf-8", newline="")
    seen = hj.read_observations(NET, heads=path)
    np.testing.assert_array_equal(seen.time, times)
    np.testing.assert_allclose(seen.values[:, 0], np.array(cents[: len(times)]) / 100)


@settings(max_examples=300)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 200),
    st.integers(0, 9),
    st.text(',;"\n:/.-( 19eT', max_size=4),
)
def test_a_damaged_file_gives_readings_or_a_table_error(tmp_path_factory, text, at, cut, insert):
    path, at = tmp_path_factory.getbasetemp() / "damaged.csv", at % len(text)
    path.write_text(text[:at] + insert + text[at + cut :], encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            seen = hj.read_observations(NET, heads=path)
    except hj.TableError as error:
        assert "damaged.csv" in str(error)
    else:
        assert (np.diff(seen.time) > 0).all() and np.isfinite(seen.values).any()


@pytest.mark.parametrize("top", ["", "\ufeffpipe;group\n", "Pipes by age\npipe;group\n"])
def test_groups_are_read_with_or_without_a_header(tmp_path, top):
    (tmp_path / "groups.csv").write_text(top + "P1;old\nP2;new\n", encoding="utf-8")
    assert read_groups(tmp_path / "groups.csv", NET.link_ids) == {"P1": "old", "P2": "new"}


def test_groups_name_the_ids_that_are_not_in_the_network():
    with pytest.warns(hj.StudyWarning, match='1 of its 2 ids are left out. "p2" is not'):
        assert read_groups({"P1": 7, "p2": 8}, NET.link_ids)["P1"] == "7"
    with pytest.raises(hj.TableError, match='"X" is not in the network'):
        read_groups({"X": 7}, NET.link_ids)


def test_ids_stay_text_in_a_spreadsheet_and_are_read_back(tmp_path):
    ids = ["=1+1", "-A", "007", "1E5", "3/4", "MAR1", "12", "J1"]
    write_csv(tmp_path / "groups.csv", ["id", "@group"], [(name, -1.5) for name in ids])
    first = [line.split(",")[0] for line in (tmp_path / "groups.csv").read_text().splitlines()]
    assert first[1:] == ["'=1+1", "'-A", "'007", "'1E5", "'3/4", "'MAR1", "12", "J1"]
    assert read_groups(tmp_path / "groups.csv", ids) == dict.fromkeys(ids, "-1.5")
