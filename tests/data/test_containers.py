"""Calendars, masks, and the frames of other libraries."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from front_helpers import plant
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor

from sksysid import PEMSteadyState
from sksysid.metrics import fit_percent

U, Y = (np.ravel(part) for part in plant(300))
STAMPS = pd.date_range("2025-01-01", periods=300, freq="2s", name="time")
FRAME = pd.DataFrame({"valve": U, "level": Y}, STAMPS)


def pole(u, y):
    return PEMSteadyState(1).fit(u, y).A_


def test_masked_is_missing():
    hidden = np.arange(300) % 50 == 7
    masked = np.ma.array(np.where(hidden, 1e3, Y), mask=hidden)
    expected = pole(U, masked.filled(np.nan))
    assert_allclose(
        pole(da.from_array(U), da.from_array(masked, asarray=False)), expected, 1e-4
    )
    assert fit_percent(masked, Y) == 100


WEEKDAYS = pd.bdate_range("2024-01-01", periods=310)
DAYS = pd.date_range("2024-06-01", periods=306)


@pytest.mark.parametrize(
    "dates",
    [
        WEEKDAYS[:306],
        WEEKDAYS.delete([20, 88, 89, 200]),
        pd.date_range("2000-01-01", periods=306, freq="MS"),
        pd.date_range("2000-01-01", periods=306, freq="ME"),
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.strftime("%Y-%m-%d"),
        pd.Index(DAYS.date),
        DAYS.astype("timestamp[ns][pyarrow]"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_calendars_give_one_record_and_dated_forecasts(dates):
    index = pd.Index(dates.tolist()) if isinstance(dates, pd.DatetimeIndex) else dates
    u, y = (pd.Series(part, index[:300]) for part in (U, Y))
    ahead = PEMSteadyState(1).fit(None, y).forecast(None, y, steps=6)
    assert ahead.index.tolist() == [pd.Timestamp(date) for date in dates[300:]]
    fit = PEMSteadyState(1).fit(u, y)
    for rows in slice(300, 302), slice(301, 304):
        future = pd.Series(0.0, index[rows])
        assert fit.forecast(u, y, u_future=future).index.equals(future.index)


@pytest.mark.parametrize(
    "convert",
    [
        lambda column: pl.DataFrame({column.name: column.to_numpy()}),
        lambda column: pl.Series(column.name, column.to_numpy()),
        lambda column: pa.table({column.name: column.to_numpy()}),
        lambda column: pa.record_batch({column.name: column.to_numpy()}),
        lambda column: column.to_xarray(),
        lambda column: column.to_xarray().chunk(100),
        lambda column: column.to_frame().to_xarray().to_dataarray().chunk(100),
        lambda column: column.to_frame().to_xarray(),
    ],
)
def test_other_frames_keep_their_names(convert):
    u, y = convert(FRAME.valve), convert(FRAME.level)
    fit = PEMSteadyState(1).fit(u, y)
    assert (fit.input_names_, fit.output_names_) == (["valve"], ["level"])
    assert fit.dt_ == (2 if isinstance(u, xr.DataArray | xr.Dataset) else 1)
    assert_allclose(fit.A_, pole(U, Y))
    assert fit.score(u, y) > 0.9


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("flat", [False, True])
def test_other_frames_come_back_as_their_kind(make, flat):
    u, y = make({"valve": U}), make({"level": Y})
    y = y["level"] if flat else y
    fit, plain = PEMSteadyState(1).fit(u, y), PEMSteadyState(1).fit(U, Y)
    for found, expected in [
        (fit.predict(u), plain.predict(U)),
        (fit.predict([u], return_std=True)[1][0], plain.predict(U, return_std=True)[1]),
        (fit.forecast(u, y, u_future=u), plain.forecast(U, Y, u_future=U)),
    ]:
        assert type(found) is type(y)
        assert_allclose(found if flat else found["level"], expected)
    assert_allclose(fit.smooth(u, y)[0]["x0"], plain.smooth(U, Y)[0][:, 0])
    wrapped = TransformedTargetRegressor(PEMSteadyState(1)).fit(u, y)
    assert_allclose(np.ravel(wrapped.predict(u)), plain.predict(U))


def test_times_of_day_run_on_past_midnight():
    frame = FRAME.set_axis((STAMPS - pd.Timedelta("5min")).time)
    fit = PEMSteadyState(1).fit(frame.valve, frame.level)
    assert fit.dt_ == 2
    assert_allclose(fit.A_, pole(U, Y))
    assert fit.predict(frame.valve).index.equals(frame.index)


@pytest.mark.parametrize(
    "u, message",
    [
        (pl.DataFrame({"time": STAMPS.to_numpy(), "u": U}), "'time'.*to_pandas"),
        (pl.LazyFrame({"u": U}), "lazy frame"),
        (dd.from_pandas(FRAME[["valve"]], 2), "lazy frame"),
        (dd.from_pandas(FRAME.valve, 2), "lazy frame"),
        (U * 1j, "time domain"),
    ],
)
def test_what_is_refused_names_the_cure(u, message):
    with pytest.raises(ValueError, match=message):
        PEMSteadyState(1).fit(u, Y)
