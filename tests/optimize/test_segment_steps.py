"""Levenberg-Marquardt steps on segments, against SciPy and plain loops."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, signal

from sksysid._core.compiler import double_precision
from sksysid._core.records import Record
from sksysid._objectives.errors.segments import Segments, run_segments, segment_slopes
from sksysid._optimize.segment_steps import SegmentFit, correlation_time


class Cubic(NamedTuple):
    def transition_mean(self, x, step, p):
        return p["a"] * x - p["c"] * x**3 + step.u

    def measurement_mean(self, x, step, p):
        return x


@pytest.fixture(autouse=True)
def precise():
    with double_precision():
        yield


def errors_of(a, c, gain, x, u, y):
    errors = []
    for own, measured in zip(u, y):
        errors.append(0.0 if np.isnan(measured) else measured - x)
        x += gain * errors[-1]
        x = a * x - c * x**3 + own
    return np.array(errors)


def record(n_rows, seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, n_rows)
    y = 0.05 * rng.normal(size=n_rows) - errors_of(0.8, 0.05, 0, 1.0, u, 0 * u)
    y[rng.random(n_rows) < 0.1] = np.nan
    return Record(u[:, None], y[:, None])


def fit_of(records, p, lead=0):
    sizes = {key: np.ones(np.shape(value)) for key, value in p.items()}
    flat = {key: 1e-9 * size for key, size in sizes.items()}
    return SegmentFit(Cubic(), Segments(records, lead), sizes, flat, 1e-9, False)


@pytest.mark.parametrize("lead", [0, 192])
@pytest.mark.parametrize("lengths", [[1], [40, 1500, 1024], [30_000, 7]])
def test_segments_count_every_row_once(lengths, lead):
    rows = np.split(np.arange(sum(lengths))[:, None] * 1.0, np.cumsum(lengths)[:-1])
    segments = Segments([Record(own, own) for own in rows], lead)
    y = np.concatenate([b.y.ravel() for b in segments.batches(segments.n_batches)])
    assert np.array_equal(np.sort(y[~np.isnan(y)]), np.arange(sum(lengths)))


def test_errors_and_slopes_equal_those_of_a_plain_loop():
    data, point = record(60, 0), np.array([0.7, 0.1, 0.3, 0.4])  # a, c, gain, x0
    p = {"a": point[0], "c": point[1], "gain": point[2:3, None]}
    fit, x0 = fit_of([data], p), point[3:, None]
    batch = next(fit.segments.batches(1))

    def plain(point):
        return errors_of(*point, data.u[:, 0], data.y[:, 0])

    errors = run_segments(fit.equations, p, x0, batch)[1]
    np.testing.assert_allclose(errors[:60, 0, 0], plain(point), atol=1e-12)
    slopes = segment_slopes(fit.equations, p, {}, x0, batch)
    expected = optimize.approx_fprime(point, plain)
    np.testing.assert_allclose(slopes[:60, 0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("lengths, lead", [([300, 200], 0), ([14_000], 192)])
def test_the_optimum_is_scipys(lengths, lead):
    """The long record has two batches, and segments that are led in."""
    records = [record(n_rows, seed) for seed, n_rows in enumerate(lengths)]
    start = {"a": np.array(0.3), "c": np.array(0.0)}
    fit = fit_of(records, start, lead)
    x0 = np.zeros((fit.segments.n_batches, fit.segments.width, 1))
    found = fit.descend(fit.at(start, x0), 50, 1e-8)

    def plain(point):
        runs = zip(point[2:], records)
        return np.hstack(
            [errors_of(*point[:2], 0, x, *np.c_[r.u, r.y].T) for x, r in runs]
        )

    best = optimize.least_squares(plain, [0.8, 0.05] + [1.0] * len(records), xtol=1e-12)
    assert found.is_level
    np.testing.assert_allclose([found.p["a"], found.p["c"]], best.x[:2], rtol=1e-5)
    assert found.covariance * found.n_values == pytest.approx(2 * best.cost, 1e-5)


@pytest.mark.parametrize("pole", [0.0, 0.5, 0.9])
def test_correlation_time_of_a_lag(pole):
    noise = np.random.default_rng(0).normal(size=(1024, 40, 1))
    found = correlation_time(signal.lfilter([1], [1, -pole], noise, axis=0))
    assert found == pytest.approx((1 + pole**2) / (1 - pole**2), rel=0.1)
