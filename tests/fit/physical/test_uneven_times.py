"""Models with ``dt=None``, against dense Gaussian algebra and fixed steps."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from grey_box_helpers import dense_posterior
from numpy.testing import assert_allclose
from scipy import linalg

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import ContinuousModel, LinearGreyBox, Param

TRUTH = {"stiffness": 2.0, "damping": 0.8}
START = {"stiffness": Param(1.0, lower=0.0), "damping": Param(1.0, lower=0.0)}
FIRST = np.array([1.0, 0.0]), 0.25 * np.eye(2)
B, C = np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])


def matrices(p):
    return [[0.0, 1.0], [-p["stiffness"], -p["damping"]]], B, C, [[0.0]]


def drift(x, u, p):
    return jnp.array(matrices(p)[0]) @ x + B @ u


def position(x, u, p):
    return x[:1]


def shaking(p):
    return 0.3 * B


def joint(p, spread, R, times, u):
    """Of all states and then all outputs, by Van Loan's matrix exponentials."""
    A, n = np.array(matrices(p)[0]), len(times)
    links, drive, noises = np.eye(2 * n), [FIRST[0]], [FIRST[1]]
    for k, h in enumerate(np.diff(times)):
        held = linalg.expm(h * np.block([[A, B], [np.zeros((1, 3))]]))
        both = linalg.expm(h * np.block([[-A, spread], [0 * A, A.T]]))
        links[2 * k + 2 : 2 * k + 4, 2 * k : 2 * k + 2] = -held[:2, :2]
        drive.append(held[:2, 2] * u[k])
        noises.append(held[:2, :2] @ both[:2, 2:])
    seen = np.vstack([np.eye(2 * n), np.kron(np.eye(n), C)]) @ np.linalg.inv(links)
    covariance = seen @ linalg.block_diag(*noises) @ seen.T
    covariance[2 * n :, 2 * n :] += R * np.eye(n)
    return seen @ np.concatenate(drive), covariance


def record(times, seed=0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.standard_normal(len(times)), 5)[: len(times)]
    moments = joint(TRUTH, 0.09 * B @ B.T, 0.01, times, u)
    y = rng.multivariate_normal(*moments, method="cholesky")[-len(times) :]
    return pd.DataFrame({"u": u}, times), pd.Series(y, times)


TIMES = np.cumsum(np.random.default_rng(1).choice([0.1, 0.2, 0.33, 0.5], 120))
TIMES[60:] += 4.0  # a gap, which does not end the record
U, Y = record(TIMES)


def linear(dt=None, **settings):
    return LinearGreyBox(matrices, START, dt, initial_state=FIRST, **settings)


def continuous(dt=None, max_step=0.02):
    parts = drift, position, 2, dt, START, shaking
    return ContinuousModel(*parts, max_step=max_step, initial_state=FIRST)


@pytest.fixture(scope="module")
def fitted():
    return GVITimeVarying(model=continuous()).fit(U, Y)


def oracle(fit, y):
    moments = joint(fit.params_, 0.09 * B @ B.T, fit.R_, TIMES, U.u.to_numpy())
    return dense_posterior(*moments, np.asarray(y))


def test_bound_and_smoother_equal_the_dense_ones(fitted):
    likelihood, mean, covariance = oracle(fitted, Y)
    assert fitted.lower_bound_ == pytest.approx(likelihood / len(Y), abs=1e-6)
    assert fitted.log_likelihood(U, Y) == pytest.approx(likelihood, abs=1e-4)
    means, covariances = fitted.smooth(U, Y)
    assert_allclose(means.to_numpy().ravel(), mean, atol=1e-4)
    assert_allclose(covariances[:, 1, 1], np.diag(covariance)[1::2], rtol=1e-3)
    assert "uneven" in fitted.summary()


def test_estimated_noise_is_white_noise_in_the_equation():
    fit = GVISteadyState(model=linear()).fit(U, Y)
    # The spread whose integral over one sampling time is Q_.
    A = np.array(matrices(fit.params_)[0])
    rates = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A)
    growth = linalg.expm(rates * fit.dt_) - np.eye(4)
    spread = np.linalg.solve(growth, rates @ fit.Q_.ravel()).reshape(2, 2)
    moments = joint(fit.params_, spread, fit.R_, TIMES, U.u.to_numpy())
    likelihood = dense_posterior(*moments, Y.to_numpy())[0]
    assert fit.lower_bound_ == pytest.approx(likelihood / len(Y), abs=1e-6)
    assert "time-varying posterior, which uneven times need" in fit.summary()
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.log_likelihood(U, Y) == pytest.approx(likelihood, abs=1e-4)


def test_predictions_count_samples_and_not_pieces(fitted):
    mean, std = fitted.predict(U, y_measured=Y, horizon=3, return_std=True)
    for row in 3, 30, 61:
        _, states, covariance = oracle(fitted, Y.where(np.arange(120) <= row - 3))
        assert mean.iloc[row] == pytest.approx(states[2 * row], abs=1e-4)
        variance = covariance[2 * row, 2 * row] + fitted.R_.item()
        assert std.iloc[row] ** 2 == pytest.approx(variance, rel=1e-3)


def test_simulation_and_forecast_at_given_times(fitted):
    path = joint(fitted.params_, 0 * B @ B.T, 0, TIMES, U.u.to_numpy())[0][-120:]
    assert_allclose(fitted.predict(U), path, atol=1e-5)
    ahead = fitted.forecast(U.iloc[:60], Y.iloc[:60], u_future=U.iloc[60:])
    states = oracle(fitted, Y.where(np.arange(120) < 60))[1]
    assert ahead.index.equals(U.index[60:])
    assert_allclose(ahead, states[120::2], atol=1e-4)
    with pytest.raises(ValueError, match="does not follow the end of the past"):
        fitted.forecast(U, Y, u_future=U.iloc[60:])


def test_timestamps_count_in_seconds(fitted):
    stamps = pd.Timestamp("2025-03-01") + pd.to_timedelta(TIMES, "s")
    stamped = fitted.log_likelihood(U.set_axis(stamps), Y.set_axis(stamps))
    assert stamped == pytest.approx(fitted.log_likelihood(U, Y), abs=1e-4)


def test_even_times_equal_the_fixed_step():
    u, y = record(0.25 * np.arange(150))
    timed, fixed = (GVISteadyState(model=linear(dt)).fit(u, y) for dt in (None, 0.25))
    assert timed.lower_bound_ == pytest.approx(fixed.lower_bound_, abs=1e-9)
    assert_allclose(timed.A_, fixed.A_, atol=1e-6)
    assert_allclose(timed.Q_, fixed.Q_, atol=1e-6)
    assert_allclose(timed.predict(u.set_axis(range(150))), fixed.predict(u), atol=1e-5)


def test_simulation_focus_takes_uneven_times():
    fit = PEMSteadyState(model=linear(), focus="simulation").fit(U, Y)
    for name, value in TRUTH.items():
        assert abs(fit.params_[name] - value) < 3 * fit.params_std_[name] < value
    assert fit.score(U, Y) > 0.5


@pytest.mark.parametrize(
    "estimator, times, message",
    [
        (GVITimeVarying, np.r_[TIMES[:50], TIMES[48:118]], "goes back .* at row 50"),
        (GVITimeVarying, np.r_[TIMES[:50], TIMES[49:119]], "repeated.* rows 49 and 50"),
        (GVITimeVarying, range(120), "data has none"),
        (GVITimeVarying, np.r_[TIMES[:119], 1e9], "follow row 118.*max_step"),
        (PEMSteadyState, TIMES, 'GVITimeVarying, or .*focus="simulation"'),
        (
            lambda model: GVIConvSmoother(model=model, optimizer="adam"),
            TIMES,
            "GVITime",
        ),
    ],
)
def test_refusals_name_the_cause(estimator, times, message):
    with pytest.raises(ValueError, match=message):
        estimator(model=continuous()).fit(U.set_axis(times), Y.set_axis(times))


def test_a_fixed_step_refuses_uneven_times_and_names_the_cure():
    with pytest.raises(ValueError, match="uneven.*dt=None"):
        GVITimeVarying(model=linear(0.1)).fit(
            U.set_axis(TIMES**0.5), Y.set_axis(TIMES**0.5)
        )
