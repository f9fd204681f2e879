"""A frame that pandas writes comes back equal, or its ambiguity is named."""

import io
import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from sksysid.logs import read_csv

DATES = [None, "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S"]
DATES += ["%y/%m/%d %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f"]
NAMES = [None, "time", "t", "Time stamp", "Date/Time", "time_utc", "Timestamp"]
AMBIGUITIES = "dayfirst=", "decimal=", "time_format=", "more cells"


def draw_index(rng, n_rows):
    counts = np.arange(n_rows) + 15 * (np.arange(n_rows) > rng.integers(n_rows))
    since = pd.to_timedelta(counts * rng.choice([1, 60, 900, 86_400]), "s")
    stamps = pd.Timestamp("2024-01-01") + pd.Timedelta(hours=rng.integers(9000)) + since
    zoned = stamps.tz_localize("UTC").tz_convert("Europe/Berlin")
    return [stamps, stamps, zoned, since, pd.Index(counts / 8)][rng.integers(5)]


def draw_file(seed):
    rng = np.random.default_rng(seed)
    n_rows = rng.choice([3, 30, 300])
    values = rng.normal(size=(n_rows, 3)) * 10.0 ** rng.integers(-5, 6, 3)
    values = values.round(rng.choice([0, 3, 9]))
    values[1:][rng.random((n_rows - 1, 3)) < rng.choice([0, 0.1])] = np.nan
    index = draw_index(rng, n_rows).rename(rng.choice(NAMES))
    frame = pd.DataFrame(values, index, ["valve", "feed rate", "level"])
    spelling = rng.choice(DATES)
    if spelling and getattr(index, "tz", None):
        spelling += "%z"
    options = {
        "sep": str(rng.choice([*",;\t| "])),
        "decimal": str(rng.choice([*".,"])),
        "date_format": spelling if index.dtype.kind == "M" else None,
        "na_rep": str(rng.choice(["", "NaN"])),
    }
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return frame, frame.to_csv(**options).encode(encoding), options


def comes_back(seed):
    frame, raw, options = draw_file(seed)
    try:
        with warnings.catch_warnings(action="error"):
            u, y = read_csv(io.BytesIO(raw), inputs=[*frame][:2], outputs="level")
    except (ValueError, UserWarning) as doubt:
        assert any(words in str(doubt) for words in AMBIGUITIES), (seed, options)
        return False
    assert y.index.tolist() == frame.index.tolist(), (seed, options)
    assert_allclose(np.hstack([u, y]), frame, rtol=1e-9, err_msg=f"{seed} {options}")
    return True


def test_frames_that_pandas_writes():
    assert np.mean([comes_back(seed) for seed in range(150)]) > 0.8
