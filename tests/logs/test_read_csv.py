"""Files as people save them give the clean one's frames, or name the cause."""

import runpy
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from front_helpers import DATA, ROOT
from log_helpers import read
from pandas.testing import assert_frame_equal

from sksysid import IdentificationWarning
from sksysid.logs import read_csv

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
        PLAIN + "\nEnd of report\n# 3 rows, 2 columns\n",
        "u1,y1,\n1,2.5,0\n-0.25,1234.5,1\n3,,2\n",
        GERMAN.replace("1234", "1\u2019234"),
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
        ("u1,y1\n1,2\ny1,u1\n1,2\n", "Line 3 has 'y1'"),
        ("u1,y1\n1,2\nu1,y1\n1,(2)\n", "Line 4 has '.2.'"),
        ('u1,y1\n1,2\n"1,2\n3,4\n', "quotation mark"),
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
@pytest.mark.filterwarnings("ignore:The header comes again")
def test_an_unreadable_file_gets_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "name", ["Δp", "θ", "°C", "µm", "温度", "Höhe", "Level – tank"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("n_rows", [1, 20, 500])
@pytest.mark.filterwarnings("error")
def test_unicode_files_of_any_length(name, encoding, n_rows):
    raw = (f"u,{name}\n" + "1,\u22122.5\n" * n_rows).encode(encoding)
    for column in name, 1:
        assert read(raw, outputs=column)[1][name].tolist() == [-2.5] * n_rows


@pytest.mark.parametrize(
    "name, encoding",
    [
        ("温度", "shift_jis"),
        ("流量、", "cp932"),
        ("Průtok", "cp1250"),
        ("y", "utf-16-le"),
    ],
)
def test_any_other_encoding_is_asked_for(name, encoding):
    raw = f"u,{name}\n1,2.5\n".encode(encoding)
    assert read(raw, outputs=name, encoding=encoding)[1][name].tolist() == [2.5]
    with pytest.raises(ValueError, match="encoding="):
        read(raw, outputs=name)


def test_a_name_in_an_assumed_encoding_is_not_passed_on_in_silence():
    with pytest.warns(IdentificationWarning, match="Windows-1252.*encoding="):
        read("u,Průtok\n1,2.5\n".encode("cp1250"), outputs=1)
    with pytest.raises(ValueError, match="not a text file in utf-8.*encoding="):
        read("u,y °C\n1,2.5\n".encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize("name", ["Höhe – tank", "höhe - tank", "Höhe\u00a0— tank"])
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_name_in_any_typography(name, form):
    text = unicodedata.normalize(form, "u,Höhe – tank\n1,2.5\n")
    assert read(text, outputs=name)[1][name].tolist() == [2.5]


@pytest.mark.parametrize(
    "top",
    [
        "time;u;y\n",
        "\ufefftime;u;y\n",
        '"time";"u";"y"\n',
        "Run {0}\nRate;10;Hz\n\ntime;u;y\ns;%;m\n",
    ],
)
@pytest.mark.parametrize("n_rows", [1, 3, 300])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.filterwarnings("error")
def test_a_header_that_comes_again(top, n_rows, end):
    rows = [f"{k};1;{k},5\n" for k in range(3 * n_rows)]
    pages = [top.format(k) + "".join(rows[k * n_rows :][:n_rows]) for k in range(3)]
    _, y = read("".join(pages).replace("\n", end))
    assert y.y.to_dict() == {k: k + 0.5 for k in range(3 * n_rows)}


def test_without_times_a_second_header_may_start_another_experiment():
    with pytest.warns(IdentificationWarning, match="comes again on line 3"):
        assert read("u1,y1\n1,2\nu1,y1\n3,4\n")[1].y1.tolist() == [2, 4]


@pytest.mark.parametrize("blank", ["", "NaN"])
def test_a_first_sample_with_a_blank_is_no_title(blank):
    _, y = read(f"{blank},2.5,3\n1,2,4\n1,2,5\n", inputs=0, outputs=2)
    assert y.y1.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    "name, value",
    [("encoding", "klingon"), ("encoding", 8), ("inputs", [None]), ("time_format", 1)],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        read(PLAIN, **{name: value})
    with pytest.raises(ValueError, match="path must be"):
        read_csv(None)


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
