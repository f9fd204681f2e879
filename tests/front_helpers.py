"""Small plants with a known answer, and oracles that share no code with the package."""

import functools
import pickle
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    IdentificationWarning,
    PEMSteadyState,
)
from sksysid._estimators.storage import FORMAT

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
ESTIMATORS = [GVITimeVarying, GVISteadyState, GVIConvSmoother, PEMSteadyState]
all_estimators = pytest.mark.parametrize("Estimator", ESTIMATORS)


def plant(n=1000, *, pole=0.9, noise=0.1, x0=0.0, delay=0, seed=0, with_states=False):
    """``x[k+1] = pole x[k] + 0.5 u[k - delay] + w[k]`` and ``y = x + v``, all 1-D."""
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], n + delay)
    drive = 0.5 * u[:n] + noise * rng.standard_normal(n)
    x = signal.lfilter([0, 1], [1, -pole], drive, zi=[x0])[0]
    y = x + noise * rng.standard_normal(n)
    return (u[delay:], y, x) if with_states else (u[delay:], y)


def pole_of(estimator):
    return estimator.A_.item()


def assert_recovers(estimator):
    assert pole_of(estimator) == pytest.approx(0.9, abs=0.015)
    assert (estimator.C_ @ estimator.B_)[0, 0] == pytest.approx(0.5, abs=0.03)


def assert_finite(estimator):
    for name in "A_", "B_", "C_", "D_", "Q_", "R_", "S_", "gain_", "state_mean_":
        assert np.isfinite(getattr(estimator, name)).all(), name


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def warns(pattern):
    return pytest.warns(IdentificationWarning, match=pattern)


def simulate(estimator, u, x0):
    """The recursion in the estimator's docstring, from its attributes alone."""
    e, x, outputs = estimator, x0, []
    for row in np.reshape(u, (len(u), -1)):
        outputs.append(e.C_ @ x + e.D_ @ row + e.output_offset_)
        x = e.A_ @ x + e.B_ @ row + e.state_offset_
    return np.array(outputs)


def dense_moments(estimator, u, mean, covariance):
    """Mean and covariance of all outputs, then all states, stacked in one vector."""
    e, n = estimator, len(u)
    ny, nx = e.C_.shape
    width = nx + ny
    sources = np.zeros((nx + n * width,) * 2)  # the first state, then w and v by turns
    sources[:nx, :nx] = covariance
    sources[nx:, nx:] = np.kron(np.eye(n), np.block([[e.Q_, e.S_], [e.S_.T, e.R_]]))
    picks, x = np.eye(len(sources)), mean
    gain, y_means, x_means, y_gains, x_gains = picks[:nx], [], [], [], []
    for k, row in enumerate(u):
        w, v = np.split(picks[nx + k * width :][:width], [nx])
        y_means.append(e.C_ @ x + e.D_ @ row + e.output_offset_)
        y_gains.append(e.C_ @ gain + v)
        x_means.append(x)
        x_gains.append(gain)
        x, gain = e.A_ @ x + e.B_ @ row + e.state_offset_, e.A_ @ gain + w
    gains = np.vstack(y_gains + x_gains)
    return np.concatenate(y_means + x_means), gains @ sources @ gains.T


def condition(mean, covariance, known, values):
    """Mean and covariance of a normal vector, given its entries ``known``."""
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean[known]), covariance - gain @ covariance[known]


@functools.cache
def stored_cases():
    """A fitted estimator of every kind, each with a little of its data."""
    every, in_use = (
        pickle.loads(
            (ROOT / f"tests/stored/format_{FORMAT}_{name}.pickle").read_bytes()
        )
        for name in ("every_model", "in_use")
    )
    return every | in_use["fits"]


KINDS = [
    *("GVITimeVarying", "GVIConvSmoother", "PEMSteadyState", "at rest", "simulation"),
    *("screened", "hum", "offsets", "stream", "normal tails", "robust", "subclass"),
    *("discrete", "continuous", "curve", "sensors", "linear grey box", "what is known"),
    *("levels", "process", "drift", "polynomial", "forgetting", "own densities"),
    *("duffing", "nonlinear", "neural", "dead time", "first states", "white noise"),
    *("substeps", "integrator", "response"),
]
