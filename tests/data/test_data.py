"""Validation: how data is split into records, and what is refused."""

import tracemalloc
from contextlib import ExitStack

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal

from sksysid._data.validation import check_data, check_trainable


def split(index, records=None):
    """The lengths of the records and the sampling time that ``index`` implies."""
    y = pd.Series(np.arange(len(index), dtype=float), index=index)
    dataset, _ = check_data(None, y, records)
    return [len(source) for source in dataset.sources], dataset.dt


def stamps(n, step="100ms", **options):
    return pd.date_range("2024-03-30", periods=n, freq=step, **options)


JITTER = np.random.default_rng(0).uniform(-0.05, 0.05, 400)


@pytest.mark.parametrize(
    ("index", "lengths", "dt"),
    [
        (pd.RangeIndex(5, 45, 2), [20], None),
        (np.r_[0:20, 21:30], [20, 9], None),
        (np.r_[0:200:10, 500:600:10], [20, 10], None),
        (0.08 * np.r_[0:20, 40:50], [20, 10], 0.08),
        (np.arange(400) + JITTER, [400], 1.0),
        (np.delete(np.arange(400) + JITTER, 100), [100, 299], 1.0),
        (np.r_[0:20, 33.37:43], [20, 10], 1.0),
        (stamps(30), [30], 0.1),
        (stamps(30, unit="ms").delete([7, 8]), [7, 21], 0.1),
        (stamps(72, "h", tz="Europe/Oslo").delete(0), [71], 3600),  # a clock change
        (pd.to_timedelta(np.arange(30) * 5, unit="min"), [30], 300),
        (pd.Index(stamps(30, "D").date), [30], 86400),
        (pd.bdate_range("2024-01-01", periods=30), [30], 86400),
        (pd.period_range("2020-01", periods=48, freq="M"), [48], 30.44 * 86400),
        (pd.Index(list("edcba")), [5], None),
        (stamps(30).delete(10).astype(str), [10, 19], 0.1),
        (pd.MultiIndex.from_product([["b", "a"], 0.5 * np.arange(9)]), [9, 9], 0.5),
        (pd.MultiIndex.from_product([[1, 2], [1, 2], [0, 1, 3]]), [2, 1] * 4, None),
    ],
)
def test_index_gives_records_and_sampling_time(index, lengths, dt):
    assert split(index) == (lengths, dt and pytest.approx(dt, rel=1e-3))


def test_time_may_restart_where_records_says_so():
    assert split(np.r_[0:5, 0:4] / 2, ["b"] * 5 + ["a"] * 4) == ([5, 4], 0.5)


@pytest.mark.parametrize(
    ("index", "records", "message"),
    [
        (np.r_[0:5, 0:5], None, "goes back from 4 to 0 at row 5.*keys="),
        (pd.RangeIndex(9, 0, -1), None, "goes back"),
        (np.r_[0:100, 100:300:2] / 1, None, "uneven: from row 101"),
        ([0.0, np.nan, 2.0], None, "no value at row 1"),
        (
            pd.MultiIndex.from_product([range(4), ["a", "b"]]).swaplevel(),
            None,
            "interl",
        ),
        (range(4), [0, 1, 0, 1], "returns to the label 0 at row 2"),
        (range(4), [0, 1], r"records has shape \(2,\), but needs \(4,\)"),
        (range(3), [0, np.nan, 1], "missing labels"),
    ],
)
def test_wrong_order_is_refused(index, records, message):
    with pytest.raises(ValueError, match=message):
        split(index, records)


ROWS = np.ones((30, 2))


def frame(columns="ab", step=1.0):
    return pd.DataFrame(ROWS, step * np.arange(30), list(columns))


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        ([ROWS, ROWS], ROWS, "u is a list of records, but y is not"),
        ([ROWS, ROWS], [ROWS], "u has 2 records, but y has 1"),
        ([ROWS, ROWS[:, :1]], [ROWS, ROWS], r"u\[1\] has 1 columns"),
        ([ROWS, ROWS], [ROWS, ROWS[1:]], r"y\[1\] has 29 rows"),
        ([ROWS, ROWS * np.nan], [ROWS, ROWS], r"u\[1\] has NaN at row 0"),
        (None, [frame(), frame("ba")], "same order"),
        (None, [frame(), frame(step=2.0)], "different sampling times"),
        (None, [[1, 2], [3]], "different lengths"),
        (None, np.ones((2, 30, 2)), "as a list"),
        (None, "record.csv", "read_csv"),
        (None, ROWS[:0], "0 samples"),
        (None, ROWS * 1e200, "unit"),
        (None, np.zeros(5, dtype=[("a", float)]), "structured"),
        (None, pd.DataFrame({"a": ["1", None, "n/a"]}), "'n/a' at row 2"),
        (None, pd.DataFrame({"a": [1j, 2]}), "Complex"),
    ],
)
def test_wrong_containers_are_refused(u, y, message):
    with pytest.raises(ValueError, match=message):
        check_data(u, y)


@pytest.mark.parametrize(
    "y",
    [
        [[1], [None], [3]],
        np.ma.masked_equal([1, 2, 3], 2),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.Series([1, None, 3], dtype="category"),
    ],
)
def test_every_mark_of_a_missing_value_becomes_nan(y):
    (record,) = check_data(None, y)[0].load()
    assert_array_equal(record.y, [[1], [np.nan], [3]])
    assert record.u.shape == (3, 0)


@pytest.mark.parametrize("kind", ["ndarray", "memmap", "hdf5", "zarr", "dask"])
def test_large_array_is_checked_as_it_is_read(kind, tmp_path):
    values = np.ones((1_000_000, 2), dtype=np.float32)
    values[900_001, 1] = np.nan
    np.save(tmp_path / "u.npy", values)
    with ExitStack() as files:
        if kind == "hdf5":
            h5py = pytest.importorskip("h5py")
            file = files.enter_context(h5py.File(tmp_path / "u.h5", "w"))
        u = {
            "ndarray": lambda: values,
            "memmap": lambda: np.load(tmp_path / "u.npy", mmap_mode="r"),
            "hdf5": lambda: file.create_dataset("u", data=values),
            "zarr": lambda: zarr.array(values, chunks=(50_000, 2)),
            "dask": lambda: da.from_array(values, chunks=(50_000, 2)),
        }[kind]()
        u[:1].__array__()  # the first read imports modules
        tracemalloc.start()
        dataset, _ = check_data(u, u)
        check_trainable(dataset)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

        (source,) = dataset.sources
        assert source.u is u
        assert peak < values.nbytes / 5
        assert source.read(10, 20).u.dtype == np.float64
        with pytest.raises(ValueError, match="NaN at row 900001, column 1"):
            source.read(900_000, 900_010)
