"""An index in a time zone keeps whole steps across a change of clocks."""

import numpy as np
import pandas as pd
import pytest

from sksysid import PEMSteadyState
from sksysid._data.timeline import continue_index, starts_from_index

FIRST = np.zeros(1, int)


def on_the_wall(start, hours, n_rows=400, zone="Europe/Berlin"):
    local = pd.date_range(start, periods=n_rows, freq=f"{hours}h")
    return local.tz_localize(zone, np.ones(n_rows, bool), nonexistent="shift_forward")


@pytest.mark.parametrize("start", ["2025-03-20 06:00", "2025-10-16 06:00"])
@pytest.mark.parametrize("hours", [2, 3, 4, 6, 8, 12, 24, 48, 168])
@pytest.mark.parametrize("days", [9, 15])  # the clocks change after ten
def test_steps_on_the_wall_clock(start, hours, days):
    index, n_past = on_the_wall(start, hours), 24 * days // hours + 1
    starts, dt = starts_from_index(index, FIRST)
    assert (starts.tolist(), dt) == ([0], 3600 * hours)
    if (
        days > 10 or hours > 4
    ):  # otherwise the past does not show which clock it follows
        ahead = continue_index(index[:n_past], 40)
        assert ahead.tolist() == index[n_past:][:40].tolist()


@pytest.mark.parametrize("hours", [1, 2, 6, 12, 24])
def test_steps_in_real_time_stay_so(hours):
    index = pd.date_range("2025-03-20", periods=500, freq=f"{hours}h", tz="UTC")
    index = pd.Index(index.tz_convert("Europe/Berlin").tolist())
    assert starts_from_index(index, FIRST)[1] == 3600 * hours
    assert continue_index(index[:260], 240).tolist() == index[260:].tolist()


@pytest.mark.parametrize("hours", [6, 12, 24])
def test_wall_clock_steps_that_were_converted_to_utc(hours):
    index = on_the_wall("2025-03-20 06:00", hours, 200).tz_convert("UTC")
    assert starts_from_index(index, FIRST)[1] == 3600 * hours
    assert continue_index(index[:-3], 3).tolist() == index[-3:].tolist()


def test_a_gap_still_ends_a_record():
    starts, dt = starts_from_index(on_the_wall("2025-03-20", 12).delete(50), FIRST)
    assert (starts.tolist(), dt) == ([0, 50], 43_200)


def test_days_run_on_through_an_hour_that_is_skipped():
    index = on_the_wall("2025-03-20 02:30", 24, 20)
    assert continue_index(index[:8], 12).tolist() == index[8:].tolist()
    assert starts_from_index(index, FIRST)[1] == 86_400


def test_a_fit_and_its_forecast():
    index = on_the_wall("2025-01-01 06:00", 12, 604)
    y = pd.Series(np.random.default_rng(0).normal(size=596), index[:596])
    fit = PEMSteadyState(1).fit(None, y.ewm(5).mean())
    assert fit.dt_ == 43_200
    assert fit.forecast(None, y, steps=8).index.tolist() == index[596:].tolist()
