"""Ragged logs, on one grid and then through a fit."""

import numpy as np
import pandas as pd
import pytest
from front_helpers import DATA
from numpy.testing import assert_allclose, assert_array_equal

from sksysid import IdentificationWarning, PEMSteadyState, diagnostics, logs
from sksysid.metrics import make_prediction_scorer
from sksysid.models import LinearModel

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


@pytest.mark.parametrize(
    "y, dt, message",
    [
        (np.ones(5), None, "index has a time"),
        (pd.Series(1.0, np.r_[0:100, 50:150]), None, "goes back to 50 at row 100"),
        (pd.Series(1.0, range(5)), 0, "positive time"),
        (pd.Series(1.0, range(5)), 1e-8, "longer dt"),
    ],
)
def test_refusals(y, dt, message):
    with pytest.raises(ValueError, match=message):
        logs.to_grid(None, y, dt)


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
