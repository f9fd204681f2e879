"""Small experiments on which a fit can be wrong without any sign in its own errors."""

import warnings

import numpy as np
import pytest
from front_helpers import DATA
from scipy import signal

from sksysid.diagnostics import step_response


def switching(rng, n, size, mean_hold):
    return size * (-1.0) ** np.cumsum(rng.random(n) < 1 / mean_hold)


def lagged(u, gain, *lags, delay=0):
    """The response from rest to a held input."""
    y = np.append(np.zeros(delay), u - u[0])[: len(u)]
    for k, pole in enumerate(np.exp(-1 / np.array(lags))):
        y = signal.lfilter([0, 1 - pole] if k == 0 else [1 - pole], [1, -pole], y)
    return gain * (y + u[0])


def tank(seed, drift=0.0, set_point=None, n=3000, delay=10):
    """Gain 2 and lag 30; under PI control if there is a size for the set point."""
    rng = np.random.default_rng(seed)
    noise = np.cumsum(drift * rng.standard_normal(n)) + 0.05 * rng.standard_normal(n)
    if set_point is None:
        u = switching(rng, n, 0.25, 40)
        return u, lagged(u, 2, 30, delay=delay) + noise
    target, pole = switching(rng, n, set_point, 120), np.exp(-1 / 30)
    u, y, x, integral = np.zeros(n + delay), np.zeros(n), 0.0, 0.0
    for k in range(n):
        y[k] = x + noise[k]
        integral += (target[k] - y[k]) / 30
        u[k + delay] = 0.5 * (target[k] - y[k] + integral)
        x = pole * x + 2 * (1 - pole) * u[k]
    return u[delay:], y


def step_tests(sizes=(1.0, 1.0), levels=(20.0, 23.0), gains=(2.0, 2.0), seed=0):
    rng = np.random.default_rng(seed)
    us = [size * (np.arange(300) >= 50) for size in sizes]
    ys = [
        level + lagged(u, gain, 30) + 0.05 * rng.standard_normal(300)
        for u, level, gain in zip(us, levels, gains)
    ]
    return us, ys


def settled_gain(estimator, n_samples=200):
    return step_response(estimator, n_samples, with_std=False).response[-1].item()


def warnings_of(call, *arguments, **options):
    """All in one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return "\n".join(str(each.message) for each in caught)


def coloured(seed, n=1000):
    """Gain 5, with a disturbance that is slower than the plant."""
    rng = np.random.default_rng(seed)
    u, (slow, white) = rng.choice([-1.0, 1.0], n), rng.standard_normal((2, n))
    return u, lagged(u, 5, 9.49) + signal.lfilter(
        [0.2], [1, -0.95], slow
    ) + 0.05 * white


def measured(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in ../shared/data")
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)
