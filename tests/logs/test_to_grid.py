"""Ragged logs, on one grid and then through a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from front_helpers import DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from sksysid import IdentificationWarning, PEMSteadyState, diagnostics, logs
from sksysid.metrics import make_prediction_scorer
from sksysid.models import LinearModel, PolynomialModel, ProcessModel

NAN = np.nan


def mended(times, u, y, message, **options):
    with pytest.warns(IdentificationWarning, match=message):
        return logs.to_grid(pd.Series(u, times), pd.Series(y, times), **options)


@pytest.mark.filterwarnings("error")
def test_an_even_log_stays_as_it_is():
    index = pd.date_range("2025-03-30", periods=50, freq="250ms", tz="Europe/Berlin")
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 3)), index, [*"abc"])
    u, y = logs.to_grid(frame[["a", "b"]], frame.c)
    assert u.index.equals(index) and y.name == "c"
    assert_array_equal(pd.concat([u, y], axis=1), frame)


def test_inputs_are_held_and_outputs_are_not_invented():
    times = [0.0, 1.02, 2.0, 2.0, 5.01, 4.0, 6.0]
    message = "sorted 1 .*merged 1 .*held the inputs on 2 .*NaN on 1 "
    u, y = mended(times, [0, 0, 0, 1, NAN, 2, 3], [1, 2, 3, 5, 7, 6, 8], message)
    assert_array_equal(u.index, range(7))
    assert_array_equal(u, [0, 0, 1, 1, 2, 2, 3])
    assert_array_equal(y, [1, 2, 4, NAN, 6, 7, 8])


def test_the_row_before_an_opening_step_is_kept():
    u, y = mended([0, 0, 1, 2], [0, 50, 50, 50], [20, 21, 22, 23], "before a step")
    assert_array_equal([u.index, u, y], [[-1, 0, 1, 2], [0, 50, 50, 50], range(20, 24)])


def test_a_long_hole_ends_the_record():
    times = np.r_[0:50, 53:100, 1000:1100]
    u, _ = mended(times, times, times, "1 hole")
    assert_array_equal(u.index, np.r_[0:100, 1000:1100])
    assert len(mended(times, times, times, "held", max_hold=1000)[0]) == 1100


def test_inputs_that_are_logged_apart_as_they_change():
    start = pd.Timestamp("2025-01-01")
    u = pd.Series([1.0, 2.0], start + pd.to_timedelta([4.1, 20], "s"))
    y = pd.Series(1.0, pd.date_range(start, periods=500, freq="2s"))
    with pytest.warns(IdentificationWarning, match="dropped 2 row"):
        u, y = logs.to_grid(u, y)
    assert u.tolist() == [1] * 8 + [2] * 490
    assert u.index[0] == start + pd.Timedelta("4s")


def pulsed_heater():
    """A gain of 2, behind pulses whose width is set anew every minute."""
    duty = np.repeat(np.random.default_rng(0).integers(1, 10, 100), 60)
    u = pd.Series(1.0 * (np.arange(6000) % 10 < duty), np.arange(6000.0))
    return u, pd.Series(signal.lfilter([0, 0.02], [1, -0.99], u), u.index)


@pytest.mark.parametrize("on_change", [False, True])
def test_a_coarser_grid_has_the_mean_input(on_change):
    u, y = pulsed_heater()
    with pytest.warns(IdentificationWarning, match="averaged the inputs"):
        coarse = logs.to_grid(u[u.diff() != 0] if on_change else u, y, 10)
    assert_allclose(coarse[0].iloc[:600], u.to_numpy().reshape(-1, 10).mean(axis=1))
    with warnings.catch_warnings(action="ignore"):
        fit = PEMSteadyState(1).fit(*coarse)
    gain = diagnostics.frequency_response(fit, 0, with_std=False).magnitude
    assert_allclose(gain, 2, rtol=0.03)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=40, freq="MS"),
        pd.date_range("2020-01-31", periods=40, freq="QE"),
        pd.date_range("2025-03-10", periods=40, tz="Europe/Berlin"),
        pd.date_range("2025-03-10", periods=40),
        pd.date_range("2025-03-20 06:00", periods=40, freq="12h", tz="Europe/Berlin"),
        pd.date_range("2025-03-20 06:00", periods=40, freq="12h").tz_localize("CET"),
        pd.date_range("2025-10-23", periods=40, freq="3h").tz_localize("CET"),
    ],
)
def test_a_calendar_keeps_its_stamps(index):
    whole = pd.Series(np.arange(40.0), index)
    holed = whole.drop(index[[7, 30]])
    with pytest.warns(IdentificationWarning, match="NaN on 2 added"):
        u, y = logs.to_grid(holed, holed)
    assert y.index.tolist() == index.tolist()
    assert_array_equal(y.dropna(), holed)


def test_hours_become_days_across_a_change_of_clocks():
    hours = pd.date_range("2025-03-28", "2025-04-02", freq="h", tz="Europe/Berlin")
    u = pd.Series(hours.day, hours)
    with pytest.warns(IdentificationWarning):
        daily, _ = logs.to_grid(u, u, "1D")
    assert daily.to_dict() == u[hours.hour == 0].to_dict()


@pytest.mark.parametrize(
    "dt, kept", [(None, np.r_[0:43, 46:100]), (5, np.r_[0:40:5, 50:101:5])]
)
def test_a_bad_slice_is_left_out(dt, kept):
    u = pd.Series(1.0, np.arange(100.0))
    broken = u.mask((u.index >= 43) & (u.index < 46))
    events = pd.Series([False, True, False], [0.0, 43, 46])
    for bad in broken.isna(), broken.isna().to_numpy(), events:
        with pytest.warns(IdentificationWarning, match="left out . bad row"):
            assert_array_equal(logs.to_grid(broken, u, dt, bad=bad)[1].index, kept)
    with pytest.raises(ValueError, match="bad must be True or False"):
        logs.to_grid(u, u, bad=[43, 44])


def test_the_sides_of_a_bad_slice_are_fitted_as_two_records():
    u, y = pulsed_heater()
    y += np.random.default_rng(0).normal(0, 0.01, len(y))
    apart = PEMSteadyState(1).fit([u[:2999], u[3001:]], [y[:2999], y[3001:]])
    u[3000] = -9999
    with pytest.warns(IdentificationWarning, match="left out 1 bad row"):
        mended = logs.to_grid(u, y, bad=u < 0)
    assert_allclose(PEMSteadyState(1).fit(*mended).A_, apart.A_, rtol=1e-6)


@pytest.mark.parametrize(
    "y, dt, message",
    [
        (np.ones(5), None, "index has a time"),
        (pd.Series(1.0, np.r_[0:100, 50:150]), None, "goes back to 50 at row 100"),
        (pd.Series(1.0, [0, 1, np.inf]), None, "index has a time"),
        (pd.Series(1.0, [0, 1, 2, 3, 1e25]), None, "wrong time"),
        (pd.Series(1.0, range(5)), 0, "positive time"),
        (pd.Series(1.0, range(5)), "soon", "positive time"),
        (pd.Series(1.0, range(5)), 1e-8, "longer dt"),
    ],
)
def test_refusals(y, dt, message):
    with pytest.raises(ValueError, match=message):
        logs.to_grid(None, y, dt)


def test_dates_and_durations_do_not_mix():
    dates = pd.Series(1.0, pd.date_range("2025-03-14", periods=3))
    durations = dates.set_axis(dates.index - dates.index[0])
    for u, y in (dates, durations), (durations, dates):
        with pytest.raises(ValueError, match="different kinds of time"):
            logs.to_grid(u, y)


def autumn(step):
    hours = pd.date_range("2025-10-25", "2025-10-27", freq=step, tz="Europe/Berlin")
    return hours.tz_localize(None)


@pytest.mark.parametrize(
    "times, row",
    [
        (np.r_[0:100, 98:150], 100),
        (np.r_[0:100, 0:3], 100),
        (np.r_[0:3, 0:100], 3),
        (np.r_[0:100, 97.4:150], 100),
        (np.r_[60:200, 0:50], 140),
        (np.tile(np.arange(3), 30), 3),
        (autumn("1h"), 27),
        (autumn("30min"), 54),
        (autumn("1min"), 1620),
    ],
)
@pytest.mark.parametrize("dt", [None, 7200])
def test_a_clock_that_goes_back_is_refused(times, row, dt):
    y = pd.Series(np.arange(len(times)), times)
    with pytest.raises(ValueError, match=f"goes back to .* at row {row},"):
        logs.to_grid(None, y, dt)


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(100)[::-1],
        np.random.default_rng(0).permutation(100),
        np.r_[50:100, 0:50],
        np.r_[0:52, 50:100],
        np.r_[0:20, 21:70, 20, 70:100],
    ],
)
def test_rows_that_are_only_out_of_order_are_sorted(rows):
    y = pd.Series(np.arange(100.0), pd.date_range("2025-10-25", periods=100, freq="h"))
    with pytest.warns(IdentificationWarning, match="sorted"):
        assert logs.to_grid(None, y.iloc[rows])[1].to_dict() == y.to_dict()


needs_logs = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
HEATER = {"inputs": "Q1", "outputs": "T1"}


@needs_logs
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name, columns, linear_share, least_score",
    [
        ("heater_four_hours", HEATER, 1.0, 0.3),
        ("heater_steps", {"time": 0, "inputs": 1, "outputs": 2}, 1.0, 0.3),
        # Later the battery runs empty, which no linear model foresees.
        ("battery", {"inputs": "current", "outputs": "voltage"}, 0.4, 0.9),
        ("motor_generator", {}, 1.0, 0.3),
    ],
)
def test_each_measured_log_in_three_lines(name, columns, linear_share, least_score):
    u, y = logs.to_grid(*logs.read_csv(DATA / "logs" / f"{name}.csv", **columns))
    fit = PEMSteadyState(3).fit(u.iloc[: len(u) // 2], y.iloc[: len(y) // 2])
    rest = u.iloc[len(u) // 2 :], y.iloc[len(y) // 2 :]
    assert make_prediction_scorer(1)(fit, *rest) > 0.95
    stop = int(linear_share * len(rest[0]))
    assert fit.score(*(part.iloc[:stop] for part in rest)) > least_score
    assert y.notna().all(axis=None)


@needs_logs
@pytest.mark.filterwarnings("ignore:The data leave the response to the inputs in doubt")
def test_a_house_in_three_lines():
    columns = {"inputs": ["Ps", "Ta", "Thm"], "outputs": "yTi"}
    u, y = logs.read_csv(DATA / "logs/house.csv", **columns)
    fit = PEMSteadyState(model=ProcessModel()).fit(u[:4600], y[:4600])
    assert make_prediction_scorer(4)(fit, u[4600:], y[4600:]) > 0.85
    assert fit.dt_ == 900


@pytest.mark.slow
@needs_logs
@pytest.mark.filterwarnings("error", "ignore:to_grid, with a step of")
def test_a_fractionator_in_four_lines():
    inputs = ["FIC-2001", "FIC-2002", "TIC-2003", "FIC-2004", "FI-2005"]
    columns = {"inputs": inputs, "outputs": ["AI-2020", "AI-2021", "AI-2022"]}
    with pytest.warns(IdentificationWarning, match="91 in 'AI-2020'"):
        u, y = logs.read_csv(DATA / "logs/fractionator.csv", **columns)
    u, y = logs.to_grid(u, y, bad=~u["FI-2005"].between(1, 10))
    fit = PEMSteadyState(model=PolynomialModel(nb="auto")).fit(u[:4069], y[:4069])
    assert make_prediction_scorer(30)(fit, u[4069:], y[4069:]) > 0.9
    assert (fit.dt_, len(y), y.min(axis=None) > 0) == (60, 5814, True)


@pytest.mark.slow
@needs_logs
@pytest.mark.filterwarnings("ignore")
def test_a_thinned_heater_log_keeps_its_gain():
    u, y = logs.read_csv(DATA / "logs/heater_four_hours.csv", **HEATER)
    dropped = np.random.default_rng(0).random(len(y)) < 0.1
    changed = (u.Q1.diff() != 0) | (y.T1.diff() != 0)
    gains = []
    for rows in slice(None), ~dropped, changed:
        fit = PEMSteadyState(2, model=LinearModel()).fit(
            *logs.to_grid(u[rows], y[rows])
        )
        gains.append(diagnostics.frequency_response(fit, 0, with_std=False).magnitude)
    assert_allclose(gains[1:], [gains[0]] * 2, rtol=0.05)
