"""Files as people save them give the clean one's frames, or name the cause."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from front_helpers import DATA, ROOT
from log_helpers import read
from pandas.testing import assert_frame_equal

PLAIN = "u1,y1\n1,2.5\n-0.25,1234.5\n3,\n"
GERMAN = "u1;y1\n1;2,5\n-0,25;1234,5\n3;\n"
STAMPS = pd.date_range(
    "2025-03-12 23:00", periods=4, freq="12h", name="time", unit="ns"
)


def dated(spelling, stamps=STAMPS, header="Time"):
    return f"{header};u;y\n" + "".join(f"{t:{spelling}};1;2\n" for t in stamps)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        PLAIN.upper(),
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u202f234").replace("-", "\u2212"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        ("\nRig 4\n\n" + PLAIN).replace("\n", "\r\n"),
        '"Rig 4,\nsecond run"\n' + PLAIN,
        PLAIN.replace("\n", ",,,\n"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("3,", "3,NaN").replace(",", "   "),
        PLAIN.replace("\n", "\n\n,\n"),
        'Rig 4, 12" pipe\nOperator,Kim\nRate,10\n\n' + PLAIN,
        ("sep=;\nPrüfstand\n" + GERMAN.replace("y1\n", "y1\nV;°C\n")).encode("cp1252"),
        ("Rig 4\n\n" + PLAIN).replace("\n", "\r"),
        ("Rig 4\n" + PLAIN).replace("\n", "\r\r\n"),
        ("Prüfstand\n" + GERMAN).encode("utf-16"),
        ",u1,y1\n0,1,2.5\n1,-0.25,1234.5\n2,3,\n",
    ],
)
def test_each_spelling_gives_the_same_frames(content):
    expected = pd.DataFrame({"u1": [1, -0.25, 3], "y1": [2.5, 1234.5, np.nan]})
    assert_frame_equal(pd.concat(read(content), axis=1), expected)


@pytest.mark.parametrize("top", ["", "Run 12\n", "a,b,c\n", "a,b,c\ns,%,°C\n"])
def test_columns_by_position(top):
    u, y = read(top + "0,1,5\n0.5,0,6\n", time=0, inputs=1, outputs=[-1])
    assert [*u.index, *u.iloc[:, 0], *y.iloc[:, 0]] == [0, 0.5, 1, 0, 5, 6]
    assert [*u, *y] == (["b", "c"] if "a" in top else ["u1", "y1"])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S,%f",
        "%d %b %Y %H:%M",
        "%B %d, %Y %H:%M",
        "%Y-%m-%d %H:%M:%S,%f",
    ],
)
def test_each_spelling_of_dates(spelling):
    assert read(dated(spelling))[1].index.tolist() == STAMPS.tolist()


def test_dates_without_leading_zeros():
    rows = "3/9/2025 9:05 PM", "3/10/2025", "3/14/2025 12:30:01.5 AM"
    index = read("time,y\n" + "".join(f"{row},1\n" for row in rows))[1].index
    expected = "2025-03-09 21:05", "2025-03-10", "2025-03-14 00:30:01.5"
    assert index.tolist() == [*map(pd.Timestamp, expected)]


def test_dates_that_need_more_than_one_cell():
    assert read(dated("%d.%m.%Y;%H:%M", header="Date;Time"))[1].index.equals(STAMPS)
    night = pd.date_range("2025-03-01 23:58", periods=4, freq="min")
    for spelling in "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M":
        assert read(dated(spelling, night))[1].index.equals(night)
    assert read(dated("%d/%m/%Y", night[1:3]), dayfirst=True)[1].index[1].day == 2
    assert set(np.diff(read(dated("%H:%M:%S", night))[1].index.total_seconds())) == {60}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"PK\x03\x04\x14\0" + bytes(range(256)), "not a text file"),
        ("u1,y1\n1,2\nu1,y1\n1,2\n", "Line 3 has 'u1'"),
        ("u1,y1\n1,2\n(2.5),3\n", "Line 3 has '.2.5.'"),
        ("u1,y1\n1,High\n2,Low\n", "Line 2 has 'High'"),
        ("u1;y1\n1;995\n2;1.000\n", "'1.000' on line 3.*decimal="),
        ("u1;y1\n" + "1;995\n" * 300 + "2;1.000\n", "line 302.*decimal="),
        ("time,u,y\n00:00,1,2\n00:01,1,2\n", "'00:00' on line 2.*time_format="),
        ("time,u,y\n25/03/14,1,2\n25/03/15,1,2\n", "year may come first"),
        ("from,to,u,y\n8:00:00,9:00:00,1,2\n9:00:00,10:00:00,1,2\n", "with time="),
        ("u1 u2 y1\n1  20 3\n100 2   3\n1    3\n", "Line 4 has fewer cells"),
        ("1,2\n3,4\n", "no header.*inputs="),
        ("valve,level\n1,2\n", "'valve', 'level'.*inputs="),
        ("u1,y1,Y1\n1,2,3\n", "some repeat"),
        ("u1,y1\n1,5,2,5\n", "Line 2 has more cells"),
        ("u1,y1\n" + "1,2\n" * 300 + "1,5,2,5\n", "Line 302 has more cells"),
        ("u1;y1\n1;1,234\n", "'1,234' on line 2.*decimal="),
        ("u1;y1\n1,5;2,5\n1,5;2.5\n", "Line 3 has '2.5' in column 'y1'"),
        ("u1,y1\n1,2\n\n1,#DIV/0!\n", "Line 4 has '#DIV/0!'"),
        ("day,u1,y1\nMon,1,2\nTotal,1,2\n", "Line 3 is a total"),
        ("time,u,y\n0,1,2\n,1,2\n", "Line 3 has no time"),
        ("time,u,y\n01/03/2025,1,2\n02/03/2025,1,2\n", "line 2.*dayfirst="),
        ("time,u,y\n14/03/2025,1,2\n03/15/2025,1,2\n", "Line . has the time"),
    ],
)
def test_an_unreadable_file_gets_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_example_fits_a_hair_dryer(monkeypatch, capsys):
    path = DATA / "daisy_hair_dryer.csv"
    if not path.exists():
        pytest.skip(f"The measured record {path.name} is not in ../shared/data.")
    monkeypatch.setattr(sys, "argv", ["fit_csv.py", str(path), "--n-states", "4"])
    runpy.run_path(str(ROOT / "examples" / "fit_csv.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-2]) > 85


@pytest.mark.parametrize("top", ["", "Rig 4\n\n"])
@pytest.mark.parametrize("row", ["1,2,3", "1,2,3,4,5"])
def test_a_long_row_far_down_a_file_that_is_read_in_parts(top, row):
    rows = "0.123456789,0.987654321\n" * 300_000
    with pytest.raises(ValueError, match=f"Line {300_002 + 2 * bool(top)} has more"):
        read(f"{top}u,y\n{rows}{row}\n{rows}")
