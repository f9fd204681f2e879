"""``partial_fit`` with small chunks, missing outputs and forgetting."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sksysid import GVIConvSmoother
from sksysid.models import LinearModel


def drifting(n_samples, change=np.inf, seed=0):
    """The base plant, whose gain halves at the ``change``."""
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], n_samples)
    drive = np.where(np.arange(n_samples) < change, 0.5, 0.25) * u
    x = signal.lfilter([0, 1], [1, -0.9], drive + 0.1 * rng.standard_normal(n_samples))
    return u, x + 0.1 * rng.standard_normal(n_samples)


def dynamics(estimator):
    return np.array([estimator.A_.item(), (estimator.C_ @ estimator.B_).item()])


@pytest.mark.parametrize("share", [0.0, 0.3])
@pytest.mark.parametrize("forgetting", [1.0, 0.995])
def test_rows_one_by_one_give_the_fit_of_all(forgetting, share):
    u, y = drifting(2000)
    y[np.random.default_rng(1).random(2000) < share * (np.arange(2000) > 1700)] = np.nan
    stream = GVIConvSmoother(1, forgetting=forgetting).partial_fit(u[:1600], y[:1600])
    buffer = np.empty((2, 1))
    for row in zip(u[1600:], y[1600:]):
        buffer[:, 0] = row
        stream.partial_fit(*buffer)
    whole = GVIConvSmoother(1, forgetting=forgetting).fit(u, y)
    stream = pickle.loads(pickle.dumps(stream))
    assert stream.n_samples_ == 2000
    assert_allclose(dynamics(stream), dynamics(whole), atol=2e-4)


def test_forgetting_weighs_the_bound_as_it_does_the_likelihood():
    u, y = drifting(3000, change=2500)
    by_kernel = GVIConvSmoother(1, forgetting=0.998).fit(u, y)
    y[0] = np.nan  # which takes the Kalman filter, and weighs next to nothing
    by_filter = GVIConvSmoother(1, forgetting=0.998).fit(u, y)
    assert_allclose(dynamics(by_kernel), dynamics(by_filter), atol=2e-3)
    assert by_kernel.lower_bound_ == pytest.approx(by_filter.lower_bound_, abs=0.01)
    assert dynamics(by_kernel)[1] == pytest.approx(0.25 + 0.25 / np.e, abs=0.02)


def test_forgetting_takes_a_record_shorter_than_its_window():
    u, y = drifting(610)
    stream = GVIConvSmoother(1, M="auto", forgetting=0.99).partial_fit(u[:600], y[:600])
    stream.partial_fit(u[600:], y[600:], new_record=True)
    assert "which short records need" in stream.summary()
    assert_allclose(dynamics(stream), [0.9, 0.5], atol=0.04)


def test_forgetting_follows_a_gain_that_halves():
    u, y = drifting(4500, change=3000)
    stream = GVIConvSmoother(1, forgetting=0.998)
    for start in range(0, 4500, 100):
        stream.partial_fit(u[start : start + 100], y[start : start + 100])
    pole, push = dynamics(stream)
    assert push / (1 - pole) == pytest.approx(2.5, rel=0.1)
    size = len(pickle.dumps(stream))
    assert len(pickle.dumps(stream.partial_fit(u, y))) < 1.1 * size


def test_a_long_stream_fills_in_rare_gaps_and_keeps_no_rows():
    u, y = drifting(30_000)
    y[np.random.default_rng(1).random(30_000) < 0.003] = np.nan
    stream, sizes = GVIConvSmoother(1, model=LinearModel(input_delay=1)), []
    for start in range(0, 30_000, 5000):
        stream.partial_fit(u[start : start + 5000], y[start : start + 5000])
        sizes.append(len(pickle.dumps(stream)))
    whole = GVIConvSmoother(1, model=LinearModel(input_delay=1)).fit(u, y)
    assert_allclose(stream.predict(u), whole.predict(u), atol=0.01)
    assert sizes[-1] < 1.1 * sizes[2]


@pytest.mark.parametrize("forgetting", [0, 1.5, "0.9", None])
def test_bad_forgetting_is_named(forgetting):
    with pytest.raises(ValueError, match="forgetting must be"):
        GVIConvSmoother(1, forgetting=forgetting).partial_fit(*drifting(100))
