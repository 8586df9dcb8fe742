"""Several files, tags, workbooks and time zones."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import HOUR, SMALL, from_text

import hydrojax as hj

NET, NET1 = from_text(SMALL), hj.example("Net1")
pytestmark = pytest.mark.filterwarnings("error::hydrojax.StudyWarning")


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def file(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return name

    return file


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


def hours(file, *times, heading="time", **options):
    rows = "".join(f"{when},{number}\n" for number, when in enumerate(times))
    seen = hj.read_observations(NET, heads=file("a.csv", f"{heading},J1\n{rows}"), **options)
    return list(seen.time[np.argsort(seen.values[:, 0])] / HOUR)


def test_tables_are_joined_by_time_and_by_sensor(file):
    later = file("b.csv", "time;J1 (cm);J2\n05.03.2024 00:00;200;\n05.03.2024 01:00;300;7,5\n")
    earlier = file("a.csv", "time,J1\n2024-03-04 23:00,1\n2024-03-05 00:00,2\n")
    frame = pd.DataFrame({"T": [9.0]}, pd.to_datetime(["2024-03-05"]))
    seen = hj.read_observations(NET, heads=[later, earlier, frame])
    assert [sensor.id for sensor in seen.sensors] == ["J1", "J2", "T"]
    assert (seen.start, list(seen.time / HOUR)) == (datetime(2024, 3, 4), [23, 24, 25])
    np.testing.assert_allclose(seen.values, [[1, np.nan, np.nan], [2, np.nan, 9], [3, 7.5, np.nan]])


def test_tables_that_disagree_are_both_named(file):
    files = [file("a.csv", "time,J1\n0,1\n60,2\n"), file("b.csv", "time,J1\n60,3\n")]
    with pytest.raises(hj.TableError, match=r'b.csv:2: "J1" already .* at 60, in a.csv:3'):
        hj.read_observations(NET, heads=files)


@pytest.mark.parametrize(
    "text",
    [
        "time,PT-7 (m),PT-7 (V),Battery,Logger,J2\n0,31,3.6,low,5512,32\n",
        "time,tag,value,unit\n0,PT-7,31,m\n0,PT-7,3.6,V\n0,Battery,low,\n0,J2,32,m\n",
    ],
)
def test_tags_stand_for_ids_and_what_is_left_out_is_reported(file, text):
    with pytest.warns(hj.StudyWarning, match=r'left out.*"PT-7 \(V\)"'):
        seen = hj.read_observations(NET, heads=file("a.csv", text), columns={"PT-7": "J1"})
    assert seen.to_pandas()["head"].iloc[0].to_dict() == {"J1": 31, "J2": 32}


def test_one_file_serves_two_quantities_whose_ids_are_alike(file):
    both = file("a.csv", "time,P (psi),Q (gpm),Battery\n0,100,1000,3.6\n")
    columns = {"P": 10, "Q (gpm)": "10", "Battery": None}
    seen = hj.read_observations(NET1, pressures=both, flows=both, columns=columns)
    assert seen.sensors == (("pressure", "10"), ("flow", "10"))
    np.testing.assert_allclose(seen.values, [[70.344, 0.06309]], rtol=1e-4)


def test_a_file_may_be_named_for_its_logger(file):
    files = [
        file(f"{name}.csv", f"time,Pressure (m)\n0,{n}\n") for n, name in enumerate(["A", "J2"])
    ]
    seen = hj.read_observations(NET, pressures=files, columns={"A": "J1"})
    assert seen.to_pandas()["pressure"].iloc[0].to_dict() == {"J1": 0, "J2": 1}


@pytest.mark.parametrize(
    "mapping",
    [
        "A,J1,11.5\nB,J2\n",
        "Loggers\nheading;id;Elevation (cm)\nA;J1;1150,0\nB;J2;\n",
        "elevation,id,tag\ncm,,\n1150,J1,A\n,J2,B\n",
        "node,tag,site,elevation\nJ1,A,High Street,11.5\nJ2,B,Mill Lane,\n",
    ],
)
def test_a_pressure_is_moved_from_its_loggers_elevation_to_its_nodes(file, mapping):
    log = file("a.csv", "time,A,B\n0,30,30\n")
    by_name = {"columns": {"A": "J1", "B": "J2"}, "elevations": {"A": 11.5}}
    for options in ({"columns": file("map.csv", mapping)}, by_name):
        seen = hj.read_observations(NET, pressures=log, heads=log, **options)
        np.testing.assert_allclose(seen.values, [[30, 30, 31.5, 30]])


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ("A,J9\nB,J2\n", 'a.csv:1: "A" stands for "J9", which is not a node'),
        ("A,J1\nA,J2\n", 'map.csv:2: "A" already stands for "J1"'),
        ("C,J1\n", 'gives no node for heading "A"'),
        ("A,X\n", "no row has an id of the network"),
        ("A,J1,high\n", 'map.csv:1: "A" has "high"'),
    ],
)
def test_a_faulty_mapping_is_named(file, mapping, message):
    log = file("a.csv", "time,A\n0,30\n")
    with pytest.raises(hj.TableError, match=re.escape(message)):
        hj.read_observations(NET, pressures=log, columns=file("map.csv", mapping))


def test_a_sensor_without_readings_is_reported(file):
    with pytest.warns(hj.StudyWarning, match='no readings for id "J2"'):
        assert (
            len(hj.read_observations(NET, heads=file("a.csv", "time,J1,J2\n0,1,\n")).sensors) == 1
        )


@pytest.mark.parametrize(
    "times",
    [
        [["time"], [datetime(2024, 3, 4)], [datetime(2024, 3, 5, 1, 29, 59, 996000)]],
        [["Date", "Time"], [date(2024, 3, 4), time(0)], [date(2024, 3, 5), time(1, 30)]],
        [["time"], [timedelta(0)], [timedelta(hours=25.5)]],
        [["time (h)"], [0], [25.5]],
        [["date"], ["04.03.2024 00:00"], ["05.03.2024 01:30"]],
    ],
)
def test_a_workbooks_dates_and_numbers_are_read_under_its_titles(workbook, times):
    rows = [[None, *when, cell] for when, cell in zip(times, [10, 1.234, "2,5"], strict=True)]
    path = workbook(Notes=[["Read me"]], Export=[["District 4"], [], *rows])
    seen = hj.read_observations(NET1, heads=path, units={"head": "m"})
    assert (list(seen.time / HOUR), list(seen.values[:, 0])) == ([0, 25.5], [1.234, 2.5])


def test_a_sheet_is_chosen_and_never_guessed(workbook):
    path = workbook(
        A=[["time", "J1"], [0, 1]], B=[["time", "J2"], [0, 2]], Levels=[["t", "T"], [0, 3]]
    )

    def values(**options):
        return list(hj.read_observations(NET, **options).values[0])

    assert values(heads=path, sheet="B") == [2]
    assert values(heads=path, sheet=["A", "b"]) == [1, 2]
    assert values(heads=path, levels=path, sheet={"head": "A"}) == [1, 3]
    with pytest.raises(hj.TableError, match='could be in any of "A", "B", "Levels"'):
        values(heads=path)
    with pytest.raises(hj.TableError, match='no sheet "C"'):
        values(heads=path, sheet=["A", "C"])


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", r'xlsx\[A\]:3: "J1" has "#DIV/0!"'), ("=B2+1", "formulas have no results")],
)
def test_a_faulty_cell_is_not_taken_for_a_gap(workbook, cell, message):
    with pytest.raises(hj.TableError, match=message):
        hj.read_observations(NET, heads=workbook(A=[["time", "J1"], [0, 1], [60, cell]]))


def test_a_workbook_that_cannot_be_read_says_how_to_save_it(workbook):
    path = workbook(A=[["time", "J1"], [0, 1]])
    for data in (path.read_bytes()[:900], b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99)):
        path.write_bytes(data)
        with pytest.raises(hj.TableError, match=r"Save it as \.xlsx"):
            hj.read_observations(NET, heads=path)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_names_of_zones_are_respected(file, zone):
    assert hours(file, "2024-03-31 00:00 GMT", "2024-03-31 02:00 BST", timezone=zone) == [0, 1]
    assert hours(file, "27/10/2024 01:30 BST", "27/10/2024 01:30 GMT", timezone=zone) == [1.5, 2.5]
    files = [
        file("a.csv", "time,J1\n2024-04-01 01:00 BST,1\n"),
        file("b.csv", "time,J1\n2024-03-30 00:00 GMT,1\n"),
    ]
    assert list(hj.read_observations(NET, heads=files, timezone=zone).time / HOUR) == [0, 48]


def test_a_zone_in_the_heading_outranks_the_local_one(file):
    assert hours(file, "2024-07-01 00:00", heading="Time (UTC)", timezone="Europe/Berlin") == [2]


@settings(max_examples=15)
@given(
    st.sampled_from(["Europe/London", "America/Chicago", "Australia/Lord_Howe"]),
    st.sampled_from([(3, 9), (3, 30), (4, 5), (10, 4), (10, 26), (11, 2)]),
    st.sampled_from([15, 30]),
    st.sampled_from([1, -1]),
)
def test_local_times_give_even_steps_through_a_change_of_the_clocks(name, day, minutes, order):
    zone, count = ZoneInfo(name), 72 * 60 // minutes
    start = datetime(2024, *day, tzinfo=zone)
    steps = [start.astimezone(UTC) + timedelta(minutes=minutes * n) for n in range(count)]
    local = [step.astimezone(zone).replace(tzinfo=None) for step in steps]
    wide = pd.DataFrame({"time": local, "J1": range(count), "J2": 1.0})[::order]
    for frame in (wide, wide.melt("time", var_name="id")):
        seen = hj.read_observations(NET, heads=frame, timezone=name)
        np.testing.assert_array_equal(seen.time, 60 * minutes * seen.values[:, 0])
        assert (seen.start, len(seen.time)) == (start, count)


def test_the_repeated_and_the_missing_hour_are_never_settled_silently(file):
    autumn = [f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)]
    assert hours(file, *autumn, timezone="Europe/Berlin") == [1, 2, 3, 4]
    with pytest.raises(hj.TableError, match="If the clocks went back then, give timezone="):
        hours(file, *autumn)
    with pytest.warns(hj.StudyWarning, match=':3: "2024-10-27 02:00" came twice'):
        assert hours(file, *autumn[:2], autumn[3], timezone="Europe/Berlin") == [1, 2, 4]
    with pytest.raises(hj.TableError, match=':2: there was no "2024-03-31 02:30" in Europe'):
        hours(file, "2024-03-31 02:30", timezone="Europe/Berlin")
    with pytest.raises(hj.TableError, match=r'not a time zone.* Did you mean "Europe/Berlin"'):
        hours(file, *autumn, timezone="berlin")


def test_two_tags_for_one_id_that_differ_are_both_named(file):
    log = file("log.csv", "time,east (m),west (m)\n0,1,2\n")
    with pytest.raises(hj.TableError, match='"east" and "west" both stand for "11"'):
        hj.read_observations(NET1, heads=log, columns={"east": "11", "west": "11"})


def test_a_mapping_that_pandas_wrote_with_a_gap_keeps_its_whole_number_ids(file):
    pd.DataFrame({"heading": ["east", "volts"], "id": [11, None]}).to_csv("tags.csv", index=False)
    log = file("log.csv", "time,east (m),volts\n0,1,2\n")
    assert hj.read_observations(NET1, heads=log, columns="tags.csv").sensors == (("head", "11"),)
