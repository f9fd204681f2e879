"""The CSV example reads files as people save them, or names the cause."""

import runpy
import sys

import pytest
from front_helpers import DATA, ROOT
from numpy.testing import assert_array_equal

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "fit_csv.py"))
PLAIN = "u1,y1\n1,2.5\n-0.25,1234.5\n3,\n"
GERMAN = "u1;y1\n1;2,5\n-0,25;1234,5\n3;\n"


def load(tmp_path, content, **options):
    path = tmp_path / "record.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return EXAMPLE["load"](path, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("3,", "3,NaN").replace(",", "   "),
        PLAIN.replace("\n", "\n\n,\n"),
        "Rig 4, run 12\nOperator,Kim\n\n" + PLAIN,
        ("sep=;\nPrüfstand\n" + GERMAN.replace("y1\n", "y1\nV;°C\n")).encode("cp1252"),
        ",u1,y1\n0,1,2.5\n1,-0.25,1234.5\n2,3,\n",
    ],
)
def test_each_spelling_gives_the_same_numbers(tmp_path, content):
    u, y = load(tmp_path, content)
    assert_array_equal(u["u1"], [1, -0.25, 3])
    assert_array_equal(y["y1"], [2.5, 1234.5, float("nan")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        ("valve,level\n1,2\n", "--inputs"),
        ("u1,y1\n1,5,2,5\n", "Line 2 has more cells"),
        ("u1;y1\n1;1,234\n", "'1,234' on line 2.*--decimal"),
        ("u1;y1\n1,5;2,5\n1,5;2.5\n", "Line 3 has '2.5' in column 'y1'"),
        ("u1,y1\n1,2\n\n,3\n", "Line 4 has no value for the input 'u1'"),
        ("u1,y1\n1,2\n1,#DIV/0!\n", "Line 3 has '#DIV/0!'"),
        ("day,u1,y1\nMon,1,2\nTotal,1,2\n", "Line 3 is a total"),
    ],
)
def test_unreadable_file_gets_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_named_columns_and_times(tmp_path):
    content = (
        "stamp;valve;level\n2024-01-31 12:00:00;1;1,234\n2024-01-31 12:00:05;0;2\n"
    )
    names = {"inputs": ["valve"], "outputs": ["level"], "time": "stamp"}
    _, y = load(tmp_path, content, decimal=",", **names)
    assert list(y["level"]) == [1.234, 2]
    assert (y.index[1] - y.index[0]).total_seconds() == 5


def test_hair_dryer(monkeypatch, capsys):
    path = DATA / "daisy_hair_dryer.csv"
    if not path.exists():
        pytest.skip(f"The measured record {path.name} is not in ../shared/data.")
    monkeypatch.setattr(sys, "argv", ["fit_csv.py", str(path), "--n-states", "4"])
    EXAMPLE["main"]()
    assert float(capsys.readouterr().out.split()[-2]) > 85
