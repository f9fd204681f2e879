"""Columns of times under any heading, in any spelling, and for each tag apart."""

import numpy as np
import pandas as pd
import pytest
from log_helpers import read
from numpy.testing import assert_array_equal

from sksysid import IdentificationWarning, logs

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
HOLED = pd.Timestamp("2025-03-14 08:00") + pd.to_timedelta([0, 1, 2, 17], "min")


def times_in(*cells, **options):
    rows = "".join(f"{cell};1,5\n" for cell in cells)
    return read(f"time;y\n{rows}", **options)[1].index


@pytest.mark.parametrize(
    "name", ["t", "Time stamp", "Date/Time", "time_utc", "", "Zeit"]
)
def test_dates_under_any_heading(name):
    frame = pd.DataFrame({"u": 1.5, "y": 2.5}, HOLED.rename(name))
    assert read(frame.to_csv())[1].index.tolist() == HOLED.tolist()
    assert read(frame.reset_index(names=name or "x").to_csv())[1].index.equals(HOLED)


@pytest.mark.parametrize(
    "name", ["t", "t [s]", "T (s)", "time_utc", "Elapsed time", ""]
)
def test_numbers_under_a_heading_of_times(name):
    assert_array_equal(
        read(f"{name},u,y\n0.0,1,2\n0.5,1,2\n9.0,1,2\n")[1].index, [0, 0.5, 9]
    )


@pytest.mark.parametrize("name, values", [("T", [20, 21, 22]), ("t", [20, 22, 21])])
def test_a_temperature_is_no_time(name, values):
    frame = pd.DataFrame({name: values, "u": 1, "y": 2})
    assert_array_equal(read(frame.to_csv(index=False))[1].index, range(3))


def test_numbered_rows_show_their_holes_and_no_sampling_time():
    index = read(pd.DataFrame({"y": 1.5}, [0, 1, 2, 9]).to_csv())[1].index
    assert index.tolist() == [0, 1, 2, 9] and index.dtype.kind == "i"


def test_dates_are_not_dropped_in_silence():
    text = "built,u,y\n2020-01-01,1,2\n2020-01-01,3,4\n"
    with pytest.warns(IdentificationWarning, match="'built' holds dates"):
        assert_array_equal(read(text)[1].index, [0, 1])
    read(text, time=False)


def test_a_date_and_a_time_of_day_under_other_headings():
    rows = "".join(f"{t:%d.%m.%Y;%H:%M};1\n" for t in HOLED)
    assert read(f"Datum;Uhrzeit;y\n{rows}")[1].index.equals(HOLED)


@pytest.mark.parametrize(
    "cells, seconds",
    [
        (["0 days 23:59:59", "1 days 00:00:00.500000"], [86399, 86400.5]),
        (["23:59:59", "1 day, 0:00:01"], [86399, 86401]),
        (["23:59:59", "24:00:00", "00:00:01"], [86399, 86400, 86401]),
        (["23:00:00", "25:00:00", "100:00:00"], [82800, 90000, 360000]),
        (["23:45", "00:00"], [85500, 86400]),
        (["59:59.5", "00:00.5"], [3599.5, 3600.5]),
    ],
)
def test_times_without_a_date(cells, seconds):
    assert_array_equal(times_in(*cells).total_seconds(), seconds)


def test_two_fields_are_what_the_user_says():
    cells = "00:59", "01:00", "75:30"
    for spelling, unit in ("%M:%S", 1), ("%H:%M", 60):
        seconds = times_in(*cells, time_format=spelling).total_seconds()
        assert_array_equal(seconds / unit, [59, 60, 4530])
    with pytest.warns(IdentificationWarning, match="minutes and seconds"):
        assert times_in("08:00", "08:15")[1] == pd.Timedelta("8h 15min")


@pytest.mark.parametrize(
    "cells, expected",
    [
        (["2025-03-14 23:59:00 UTC", "2025-03-15 00:00:00 UTC"], "2025-03-14 23:59Z"),
        (["2025-03-14 23:59:00,000", "2025-03-15 00:00:00,000"], "2025-03-14 23:59"),
        (["2025-03-14T23:59:00,0Z", "2025-03-15T00:00:00,0Z"], "2025-03-14 23:59Z"),
        (["2025-03-14 23:59:00", "2025-03-14 24:00:00"], "2025-03-14 23:59"),
        (["14/03/2025 23:59", "14/03/2025 24:00"], "2025-03-14 23:59"),
        (["30/03/2025 01:59 +01:00", "30/03/2025 03:00 +02:00"], "2025-03-30 00:59Z"),
        (["26.10.2025 02:59:00+0200", "26.10.2025 02:00:00+0100"], "2025-10-26 00:59Z"),
        (["3/14/2025 8:29 PM -03:30", "3/14/2025 8:30 PM -03:30"], "2025-03-14 23:59Z"),
        (["2025-03-14 23:59 CET", "2025-03-15 00:00 CET"], "2025-03-14 22:59Z"),
        (["2025-03-30 01:59:00 CET", "2025-03-30 03:00:00 CEST"], "2025-03-30 00:59Z"),
        (["26.10.2025 02:59 MESZ", "26.10.2025 02:00 MEZ"], "2025-10-26 00:59Z"),
        (["Nov 2, 2025 1:59 AM CDT", "Nov 2, 2025 1:00 AM CST"], "2025-11-02 06:59Z"),
        (["2025-03-14 23:59 IST", "2025-03-15 00:00 IST"], "2025-03-14 23:59"),
        (["2025-03-14 23:59 CST", "2025-03-15 00:00 CST"], "2025-03-14 23:59"),
        (["2025-03-14 23:59 GMT+1", "2025-03-15 00:00 GMT+1"], "2025-03-14 22:59Z"),
        (
            ["2025-03-14T23:59+01:00[Europe/Rome]", "2025-03-14T23:00Z"],
            "2025-03-14 22:59Z",
        ),
        (
            ["Fri Mar 14 23:59:00 CET 2025", "Sat Mar 15 00:00:00 CET 2025"],
            "2025-03-14 22:59Z",
        ),
        (
            ["Fri, 14 Mar 2025 23:59:00 GMT", "Sat, 15 Mar 2025 00:00:00 GMT"],
            "2025-03-14 23:59Z",
        ),
        (["3/14/2025 11:59\u202fPM", "3/15/2025 12:00\u202fAM"], "2025-03-14 23:59"),
        (
            ["3/14/2025\u00a011:59 p.m.", "3/15/2025\u00a012:00 a.m."],
            "2025-03-14 23:59",
        ),
        (["14MAR2025:23:59:00", "15MAR2025:00:00:00"], "2025-03-14 23:59"),
        (["2025-03-14_23-59-00", "2025-03-15_00-00-00"], "2025-03-14 23:59"),
        (["14.03.2025 23:59:00:000", "15.03.2025 00:00:00:000"], "2025-03-14 23:59"),
        (["20250314T235900+0100", "20250315T000000+0100"], "2025-03-14 22:59Z"),
        (["25/03/14 23:59", "25/03/15 00:00"], "2025-03-14 23:59"),
        (["14/03/25 23:59", "15/03/25 00:00"], "2025-03-14 23:59"),
    ],
)
def test_two_stamps_a_minute_apart(cells, expected):
    assert times_in(*cells).tolist() == [
        *pd.date_range(expected, periods=2, freq="min")
    ]


def test_a_year_of_two_digits_on_a_single_day():
    cells = "25/03/14 08:00", "25/03/14 08:01"
    with pytest.warns(IdentificationWarning, match="year may come first"):
        times_in(*cells)
    assert times_in(*cells, dayfirst=True)[0].year == 2014
    assert times_in(*cells, time_format="%y/%m/%d %H:%M")[0].year == 2025
    with pytest.raises(ValueError, match="Line 2.*does not match time_format"):
        times_in(*cells, time_format="%Y%m%d")


def test_digits_that_are_dates():
    assert times_in("090325", "100325", time_format="%d%m%y")[0] == pd.Timestamp(
        "2025-03-09"
    )


def test_zones_that_cannot_be_joined():
    with pytest.raises(ValueError, match="Line 3 .*IST.*offset"):
        times_in("2025-03-30 00:59 GMT", "2025-03-30 02:00 IST")
    with pytest.raises(ValueError, match="Line 2 .*offset"):
        times_in("2025-03-30 00:59", "2025-03-30 03:00+02:00")


def test_zones_with_a_format():
    cells = "30|03|2025 01:59 CET", "30|03|2025 03:00 CEST"
    times = times_in(*cells, time_format="%d|%m|%Y %H:%M %Z")
    assert times[1] - times[0] == pd.Timedelta("1min")


NIGHT = pd.date_range("2025-03-31 23:00", periods=250, freq="min")
DAYS = pd.date_range("2025-03-20", periods=20)
HOURS = pd.date_range("2025-03-30", periods=60, freq="h")


def spelt(stamps, spelling, header="time"):
    return f"{header};y\n" + "".join(f"{t:{spelling}};1,5\n" for t in stamps)


@pytest.mark.parametrize(
    "stamps, spelling",
    [
        *((NIGHT, f"%Y%m%d{mark}%H%M%S") for mark in ("", "T", " ", "_", "-", ";")),
        *((NIGHT, f"%Y%m%d{clock}") for clock in ("%H%M", ";%H%M", " %H:%M", ";%H:%M")),
        *((NIGHT, f"{date};%H%M%S") for date in ("%Y-%m-%d", "%d.%m.%Y")),
        *(
            (NIGHT + pd.Timedelta("250ms"), f"%Y%m%d{clock}")
            for clock in ("%H%M%S.%f", "T%H%M%S,%f", "%H%M%S250", ";%H%M%S.25")
        ),
        (NIGHT, "%Y%m%d%H%M%S.0"),
        (HOURS, "%Y%m%d%H"),
        (DAYS, "%Y%m%d"),
        (DAYS, "%Y%m%d.0"),
    ],
)
@pytest.mark.parametrize("names", [("Date", "Time"), ("Datum", "Uhrzeit")])
def test_compact_times(stamps, spelling, names):
    header = ";".join(names[: 1 + (";" in spelling)])
    assert read(spelt(stamps, spelling, header))[1].index.tolist() == stamps.tolist()


@pytest.mark.parametrize("stamps, spelling", [(NIGHT, "%H%M%S"), (HOURS, "%H%M")])
def test_a_time_of_day_that_lost_its_zeros(stamps, spelling):
    rows = "".join(f"{t:%Y%m%d},{int(f'{t:{spelling}}')},1\n" for t in stamps)
    for form in None, f"%Y%m%d {spelling}":
        assert read(f"Date,Time,y\n{rows}", time_format=form)[1].index.equals(stamps)
    with pytest.raises(ValueError, match="'200' on line 4.*time_format="):
        read("Date,Time,y\n20250314,0,1\n20250314,100,1\n20250314,200,1\n")


@pytest.mark.parametrize(
    "stamps, spelling",
    [
        *((NIGHT, form) for form in ("%H%M%S", "%H%M", "%y%m%d%H%M%S", "%y%m%d%H%M")),
        *((DAYS, form) for form in ("%y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y")),
        (NIGHT[:9], "%y%m%d%H%M%S"),
        (NIGHT[70:80], "%H%M%S"),
        (pd.date_range("2024-06", periods=12, freq="MS"), "%Y%m"),
    ],
)
def test_other_digits_are_asked_about(stamps, spelling):
    text = spelt(stamps, spelling)
    with pytest.raises(ValueError, match=f'line 2.*time_format=.*"{spelling}"'):
        read(text)
    assert_array_equal(
        np.diff(read(text, time_format=spelling)[1].index), np.diff(stamps)
    )
    numbers = read(text, time_format="number")[1].index
    assert numbers.tolist() == [float(f"{t:{spelling}}") for t in stamps]


@pytest.mark.parametrize(
    "times",
    [
        np.arange(0, 5000, 100),
        np.r_[0:60, 100:130],
        [0, 5, 10, 15, 30, 45, 100, 120, 240, 300],
        1_741_910_400 + 60 * np.arange(300),
        1_741_910_400_000 + 100 * np.arange(300),
        np.arange(1990, 2025),
        45_730 + np.arange(300) / 60,
        45_730 + np.arange(300) / 100,
        45_730 + np.arange(300),
    ],
)
def test_numbers_that_are_no_dates(times):
    _, y = read(pd.DataFrame({"time": times, "y": 1.5}).to_csv(index=False))
    np.testing.assert_allclose(y.index, times, rtol=1e-14)


def serials(stamps):
    return (stamps - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


@pytest.mark.parametrize(
    "name, stamps, decimals",
    [
        ("Date", DAYS, 0),
        ("Datum", HOURS, 3),
        ("Date/Time", NIGHT, 5),
        ("Time", NIGHT, 10),
        ("Timestamp", pd.date_range("2025-03-14", periods=300, freq="s"), 5),
        ("DateTime", pd.date_range("2025-03-14", periods=300, freq="100ms"), 10),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_a_spreadsheets_serial_dates(name, stamps, decimals, mark):
    rows = "".join(f"{day:.{decimals}f};1.5\n" for day in serials(stamps))
    y = read(f"{name};y\n{rows}".replace(".", mark))[1]
    assert y.index.tolist() == stamps.tolist()


def test_a_serial_date_beside_a_time_of_day():
    days, fractions = np.divmod(serials(NIGHT), 1)
    for clock in NIGHT.strftime("%H:%M"), fractions.round(9):
        frame = pd.DataFrame({"Date": days.astype(int), "Time": clock, "y": 1.5})
        assert read(frame.to_csv(index=False))[1].index.equals(NIGHT)


@pytest.mark.parametrize(
    "cells",
    [
        ("20250314", "20250315", "20250332"),
        ("2025-03-14", "2025-03-15", "9999-12-31"),
        ("14.03.2025 08:00", "15.03.2025 08:00", "01.01.0001 00:00"),
    ],
)
def test_an_impossible_date_is_named(cells):
    with pytest.raises(ValueError, match="Line 4 has the time"):
        times_in(*cells)


OWN_CLOCKS = "0,10,0.5,1\n4,20,1.5,2\n,,2.5,Bad\n,,3.5,4\n,,4.5,5\n"


@pytest.mark.parametrize(
    "header, time",
    [
        ("Time,valve,Time.1,level", None),
        ("Time,valve,Time,level", None),
        ("Time,valve,Time.1,level", "Time"),
        ("valve time,valve,level time,level", None),
        ("a,valve,b,level", ["a", "b"]),
    ],
)
def test_each_tag_on_its_own_clock(header, time):
    with pytest.warns(IdentificationWarning, match="1 in 'level'"):
        u, y = read(
            f"{header}\n{OWN_CLOCKS}", inputs="valve", outputs="level", time=time
        )
    assert u.valve.to_dict() == {0: 10, 4: 20}
    assert_array_equal([y.index, y.level], [np.arange(0.5, 5), [1, 2, NAN, 4, 5]])


def test_an_input_holds_on_the_times_of_another_and_an_output_does_not():
    text = "a,Time,b,Time\n1,08:00:00,5,08:00:01\n2,08:00:02,6,08:00:02\n,,7,08:00:03\n"
    y = read(text, inputs=[], outputs=["a", "b"])[1]
    assert_array_equal(y.T, [[1, NAN, 2, NAN], [NAN, 5, 6, 7]])
    text = "t,a,t,b,t,y\n0,1,1,5,0,0\n2,,2,6,1,0\n4,3,3,7,2,0\n"
    u = read(text, inputs=["a", "b"])[0]
    assert_array_equal(u.T, [[1, 1, NAN, NAN, 3], [NAN, 5, 6, 7, 7]])


def test_dated_clocks_reach_one_grid():
    valve = pd.DataFrame({"Time": HOLED[[0, 2]], "valve": [1, 2]})
    level = pd.DataFrame({"Time": HOLED[:3] + pd.Timedelta("1s"), "level": [3, 4, 5]})
    text = pd.concat([valve, level], axis=1).to_csv(index=False)
    with pytest.warns(IdentificationWarning, match="held"):
        u, y = logs.to_grid(*read(text, inputs="valve", outputs="level"))
    assert_array_equal(u.join(y).T, [[1, 1, 2], [3, 4, 5]])


def test_a_running_time_is_not_taken_for_a_second_clock():
    text = "time,u,run time,y\n0,1,100,4\n1,2,101,5\n2,3,102,6\n"
    with pytest.warns(IdentificationWarning, match="'run time' holds dates or times"):
        u, y = read(text)
    assert u.index.tolist() == y.index.tolist() == [0, 1, 2]
    u, y = read(text, time=["time", "run time"])
    assert y.index.tolist() == [100, 101, 102]


@pytest.mark.parametrize(
    "text",
    [
        "u,y,note\n1,4,start at 8:00\n2,5,\n3,6,stop at 9:00\n",
        "u,y,14/03/2025 08:00\n1,4\n2,5\n3,6\n",
    ],
)
def test_a_time_in_a_note_or_a_heading_is_no_clock(text):
    u, y = read(text)
    assert y.index.tolist() == [0, 1, 2] and y["y"].tolist() == [4, 5, 6]
