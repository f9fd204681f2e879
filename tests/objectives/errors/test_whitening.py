"""The banded whitening and one output's likelihood, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sksysid._fit.process.disturbance import Disturber
from sksysid._objectives.errors.whitening import Colour, Whitener, autocovariance

N = 60


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share_missing", [0.0, 0.3])
def test_the_errors_have_the_density_of_the_measured_samples(seed, share_missing):
    rng = np.random.default_rng(seed)
    poles, zeros = np.poly([1.0, rng.uniform(-0.9, 0.9)]), rng.standard_normal(3)
    y, missing = rng.standard_normal(N).cumsum(), rng.random(N) < share_missing
    missing[:2] = False
    colour = Colour(poles, poles, autocovariance(zeros))
    whiten = Whitener(colour, missing, 0)
    errors = whiten.less(y, np.zeros(N))

    # Given the first two samples, the others are a linear map of a moving average.
    filtering = linalg.toeplitz(np.pad(poles, (0, N - 3)), np.zeros(N))[2:]
    inverse, seen = np.linalg.inv(filtering[:, 2:]), ~missing[2:]
    covariance = inverse @ linalg.toeplitz(autocovariance(zeros, N - 2)) @ inverse.T
    mean = -inverse @ filtering[:, :2] @ y[:2]
    exact = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    found = errors @ errors + whiten.log_determinant + seen.sum() * np.log(2 * np.pi)
    assert -found / 2 == pytest.approx(exact.logpdf(y[2:][seen]), rel=1e-3)


@pytest.mark.parametrize(
    "form", [("drift", False), ("coloured", False), ("drift", True)]
)
def test_a_disturbance_has_one_spectrum_as_a_filter_and_as_states(form):
    disturber, values = Disturber(*form), np.log([2.0, 0.1, 4.0])
    poles, _, covariance, _ = disturber.colour(values[: disturber.n_values])
    A, C, Q, S, gain, _ = disturber.system(values, 1.0, 1.0)
    R, flatness = disturber.measurement_variance(values, 1.0), []
    for z in np.exp([0.1j, 1j, 3j]):
        powers = z ** -np.arange(len(poles))
        spectrum = (2 * covariance @ powers.real - covariance[0]) / abs(
            poles @ powers
        ) ** 2
        reach = C @ np.linalg.inv(z * np.eye(len(A)) - A)
        of_states = reach @ Q @ reach.conj().T + 2 * (reach @ S).real + R
        assert_allclose(of_states.real, spectrum)
        flatness.append(spectrum / abs(1 + reach @ gain).item() ** 2)
    assert_allclose(flatness, flatness[0])  # the observer's errors are white
