"""Status words, columns of quality, rows of tags, and the headers of instruments."""

import numpy as np
import pandas as pd
import pytest
from log_helpers import read
from numpy.testing import assert_array_equal

from sksysid import IdentificationWarning

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan


def table(text, **options):
    return pd.concat(read(text, **options), axis=1).to_numpy().T


def test_status_words_are_missing_and_counted():
    text = "u;y\n1,5;Bad\n2;I/O Timeout\nOFF;3,5\n4;[-11059] No Good Data\n5;---\n"
    with pytest.warns(
        IdentificationWarning, match="1 in 'u' .'OFF'.; 4 in 'y' .'Bad', "
    ):
        values = table(text)
    assert_array_equal(values, [[1.5, 2, NAN, 4, 5], [NAN, NAN, 3.5, NAN, NAN]])


@pytest.mark.parametrize("on, off", [("ON", "OFF"), ("TRUE", "FALSE"), ("on", "0")])
def test_switches_are_one_and_zero(on, off):
    values = table(f"u,y\n{on},\n,2\n{off},3\n{on},4\n")
    assert_array_equal(values, [[1, NAN, 0, 1], [NAN, 2, 3, 4]])


@pytest.mark.parametrize(
    "text, options",
    [
        ("u,Quality,y,Quality\n1,G,4,G\n2,G,-9999,B\n0,B,6,G\n", {}),
        ("Status,u,Status,y\nGood,1,Good,4\nGood,2,Bad,#VALUE!\nUncertain,0,,6\n", {}),
        ("u,y,y_quality,u_quality\n1,4,192,192\n2,0,0,192\n0,6,192,24\n", {}),
        ("u,F,y,F.1\n1,0,4,1\n2,0,0,7\n0,7,6,0\n", {"quality": {"F": [0, 1]}}),
    ],
)
def test_a_quality_column_masks_its_tag(text, options):
    with pytest.warns(IdentificationWarning, match="1 in 'u'.*1 in 'y'"):
        assert_array_equal(table(text, **options), [[1, 2, NAN], [4, NAN, 6]])


def test_quality_that_is_no_mark_or_is_not_wanted():
    assert_array_equal(table("u,y,quality\n1,2,0.9\n3,4,0.7\n"), [[1, 3], [2, 4]])
    text = "u,y,Quality\n1,2,G\n3,4,B\n"
    assert_array_equal(table(text, quality=False), [[1, 3], [2, 4]])
    with pytest.raises(ValueError, match="Every value of 'u' has a mark such as 'G'"):
        read(text, quality={"Quality": "Good"})
    with pytest.raises(ValueError, match="quality must be"):
        read(text, quality="Quality")


def marked(*marks, name="Quality"):
    rows = "".join(f"1;{k},5;{mark}\n" for k, mark in enumerate(marks))
    return f"u;y;{name}\n{rows}"


@pytest.mark.parametrize(
    "good, bad",
    [
        ([192, 194, 216, 200], [0, 8, 24, 28]),
        ([192, 224, 255], [50]),
        ([*range(192, 256)], [*range(128)]),
        ([192, 216], [64, 68, 84]),  # uncertain
        (["192.0", "194,0"], ["0.0"]),
        (["0xC0", "0x00d8"], ["0x00", "0x18"]),
        ([0x400C0, 0x40C0], [0x40000]),  # with a historian's or a vendor's bits
        ([0, 0x960000, 0x400], [2**31, 0x80050000, 2**30]),
        ([0], [-(2**31), 0x80050000 - 2**32]),
        (["0x00000000"], ["0x80000000", "0x408F0000"]),
        (["00000000"], ["80000000", "808C0000"]),
        ([0], ["2.15E+09", "2,147,483,648"]),
        (["Good", "GoodLocalOverride"], ["BadNoData", "Uncertain", "Comm Failure"]),
        (
            ["192 (Good)", "Good [0]", "OPC_QUALITY_GOOD"],
            ["0 (Bad)", "OPC_QUALITY_BAD"],
        ),
    ],
)
@pytest.mark.parametrize("name", ["Quality", "StatusCode", "y OPC quality"])
@pytest.mark.parametrize("n_first", [1, 300])
def test_the_codes_of_opc(good, bad, name, n_first):
    for first, rest in (good, bad), (bad, good):
        marks = [first[0]] * n_first + first + rest
        with pytest.warns(IdentificationWarning, match="marked as bad"):
            y = read(marked(*marks, name=name))[1].y
        assert y.notna().tolist() == [mark in good for mark in marks]


def test_zeros_throughout_are_good_unless_other_tags_have_192():
    assert read(marked(0, 0, 0))[1].y.tolist() == [0.5, 1.5, 2.5]
    with pytest.warns(IdentificationWarning, match=r"missing: 1 in 'y'"):
        values = table(f"u,Status,y,Status\n1,0,3,0\n2,0,4,{2**31}\n")
    assert_array_equal(values, [[1, 2], [3, NAN]])
    with pytest.raises(ValueError, match="Every value of 'u' has a mark such as '0'"):
        read("u,Quality,y,Quality\n-9999,0,3,192\n-9999,0,4,192\n")


@pytest.mark.parametrize(
    "name, marks",
    [("Status", [0, 1, 2]), ("Status", [0, 255, -1]), ("Air quality", range(150, 250))],
)
def test_other_numbers_mask_nothing(name, marks):
    assert read(marked(*marks, name=name))[1].y.notna().all()


def test_unknown_codes_of_quality_are_asked_about():
    with pytest.warns(IdentificationWarning, match="'Quality' is not used.*quality="):
        assert read(marked(0, 1))[1].y.notna().all()
    with pytest.warns(IdentificationWarning, match="1 in 'y'"):
        y = read(marked("0.0", "1.0"), quality={"Quality": 1})[1].y
    assert_array_equal(y, [NAN, 1.5])


STAMPS = pd.date_range("2025-03-14", periods=300, freq="s")
TAGS = {"inputs": "fic-1.op", "outputs": "LI-2"}


def tagged(order):
    values = {"FIC-1.OP": np.arange(300) / 4, "PI-3": 1.0, "LI-2": np.arange(300.0)}
    wide = pd.DataFrame(values, STAMPS.rename("Stamp")).reset_index()
    return wide.melt("Stamp", var_name="Tag").sort_values(order, kind="stable")


@pytest.mark.parametrize("order", ["Stamp", "Tag"])
@pytest.mark.parametrize(
    "columns", [["Tag", "Stamp", "value"], ["Stamp", "Tag", "value"]]
)
@pytest.mark.parametrize("header", [True, False])
def test_rows_of_tag_time_and_value(order, columns, header):
    text = tagged(order)[columns].to_csv(index=False, header=header)
    u, y = read(text, **TAGS)
    assert u.index.equals(STAMPS) and y.index.equals(STAMPS)
    assert_array_equal([4 * u["fic-1.op"], y["LI-2"]], [range(300)] * 2)


def test_rows_of_tags_with_words_and_quality():
    rows = tagged("Stamp").astype({"value": object}).assign(Quality="Good", Unit="m")
    rows.loc[600, "value"], rows.loc[601, "Quality"] = "Bad", "Bad"
    with pytest.warns(IdentificationWarning, match="2 in 'LI-2'"):
        _, y = read(rows.to_csv(), **TAGS)
    assert_array_equal(y["LI-2"], [NAN, NAN, *range(2, 300)])
    with pytest.raises(ValueError, match="The tags are .'FIC-1.OP', 'PI-3', 'LI-2'"):
        read(rows.to_csv(), inputs="valve", outputs="LI-2")


@pytest.mark.parametrize(
    "top", ["0,1,2\n", "x-axis,1,2\nsecond,Volt,Volt\n", ",0,1\n", "s,V,V\n"]
)
def test_channels_that_are_headed_by_number(top):
    u, y = read(top + "-0.5,1.5,2.0\n0.0,3.0,4.0\n", time=0, inputs=1, outputs=2)
    assert (u.u1.to_dict(), y.y1.to_dict()) == ({-0.5: 1.5, 0: 3}, {-0.5: 2, 0: 4})


def test_an_oscilloscope_by_the_names_of_its_channels():
    text = "x-axis,1,2\nsecond,Volt,Volt\n-1.0E-03,+1.5E+00,2\n+0.0E+00,3,4\n"
    assert read(text, inputs="1", outputs="2")[1]["2"].to_dict() == {-1e-3: 2, 0: 4}


def test_whole_numbers_do_not_show_whether_there_is_a_header():
    text, columns = "0,1\n1,5\n0,7\n", {"inputs": 0, "outputs": 1}
    with pytest.warns(IdentificationWarning, match="header=True or False"):
        read(text, **columns)
    assert_array_equal(table(text, header=True, **columns)[1], [5, 7])
    assert_array_equal(table(text, header=False, **columns)[1], [1, 5, 7])


def test_a_point_between_semicolons():
    assert_array_equal(table("u;y\n1;995\n2;1.000\n", decimal=",")[1], [995, 1000])
    assert_array_equal(table("u;y;p\n1;995;0,5\n2;1.000;1\n")[1], [995, 1000])
    with pytest.warns(IdentificationWarning, match="decimal="):
        assert_array_equal(table("u;y\n1;1.500\n2;2.250\n")[1], [1.5, 2.25])


@pytest.mark.parametrize(
    "text",
    [
        "  u1    u2     y1\n 1.0   2.0    3.0\n      20.0   30.0\n"
        " 1.5          3.5\n 4.0   5.0\n",
        "u1 u2 y1\n1.0 2.0 3.0\n 20.0 30.0\n1.5  3.5\n4.0 5.0\n",
    ],
)
def test_blank_cells_between_spaces(text):
    expected = [[1, NAN, 1.5, 4], [2, 20, NAN, 5], [3, 30, 3.5, NAN]]
    assert_array_equal(table(text), expected)
