"""Random linear problems, and dense oracles that share no code with the package."""

from functools import partial

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sksysid._core.compiler import double_precision
from sksysid._core.options import Options
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem
from sksysid._core.window import Window
from sksysid._data.moments import LagMoments
from sksysid._data.validation import check_data
from sksysid._fit.plan import planned
from sksysid._objectives.elbo.bound import elbo, make_rules, make_samples
from sksysid._objectives.linear.convolution import ConvolutionBound
from sksysid._objectives.linear.coordinates import LocalCoordinates, Structure
from sksysid._objectives.linear.lag_data import LagData
from sksysid.models._equations import ModelEquations


def random_covariance(size, rng):
    factor = rng.standard_normal((size, size))
    return 0.1 * factor @ factor.T + 0.05 * np.eye(size)


def random_system(n_states, n_inputs, n_outputs, rng, radius=0.8):
    A = rng.standard_normal((n_states, n_states))
    return LinearSystem(
        A=radius * A / np.abs(np.linalg.eigvals(A)).max(),
        B=rng.standard_normal((n_states, n_inputs)),
        C=rng.standard_normal((n_outputs, n_states)),
        D=rng.standard_normal((n_outputs, n_inputs)),
        Q=random_covariance(n_states, rng),
        R=random_covariance(n_outputs, rng),
        S=np.zeros((n_states, n_outputs)),
        state_offset=rng.standard_normal(n_states),
        output_offset=rng.standard_normal(n_outputs),
        initial_mean=rng.standard_normal(n_states),
        initial_cov=30 * np.eye(n_states) + random_covariance(n_states, rng),
    )


def random_records(lengths, n_inputs, n_outputs, rng):
    return [
        Record(rng.standard_normal((n, n_inputs)), rng.standard_normal((n, n_outputs)))
        for n in lengths
    ]


def lag_data_of(records, max_lag, whole=True):
    """Without ``whole``, the excerpt is partial and the lag moments must serve."""
    moments = [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in records]
    return LagData(
        records if whole else [Record(u[:5], y[:5]) for u, y in records], moments
    )


def joint_normal(system, u):
    """Means and covariances of all the stacked states and all the stacked outputs."""
    n, n_states = len(u), len(system.A)
    both = np.block([[system.Q, system.S], [system.S.T, system.R]])
    sources = linalg.block_diag(system.initial_cov, *[both] * n)
    pick = np.eye(len(sources))
    mean, of_sources, rows = system.initial_mean, pick[:n_states], []
    for k in range(n):
        w, v = np.split(pick[n_states + k * len(both) :][: len(both)], [n_states])
        y = system.C @ mean + system.D @ u[k] + system.output_offset
        rows.append((mean, y, of_sources, system.C @ of_sources + v))
        mean = system.A @ mean + system.B @ u[k] + system.state_offset
        of_sources = system.A @ of_sources + w
    x, y, X, Y = (np.concatenate(part) for part in zip(*rows))
    return x, y, X @ sources @ X.T, X @ sources @ Y.T, Y @ sources @ Y.T


def dense_log_likelihood(system, record):
    _, mean, _, _, cov = joint_normal(system, record.u)
    seen = ~np.isnan(record.y.ravel())
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(
        record.y.ravel()[seen]
    )


def filtered_log_likelihood(system, record):
    """By the textbook Kalman filter, for records too long for dense algebra."""
    A, x, P, total = system.A, system.initial_mean, system.initial_cov, 0.0
    for u, y in zip(*record):
        seen = ~np.isnan(y)
        C, error = system.C[seen], (y - system.C @ x - system.D @ u)[seen]
        error -= system.output_offset[seen]
        cov = C @ P @ C.T + system.R[np.ix_(seen, seen)]
        total -= error @ np.linalg.solve(cov, error) / 2
        total -= np.linalg.slogdet(2 * np.pi * cov)[1] / 2
        gain = np.linalg.solve(cov, C @ P @ A.T + system.S.T[seen]).T
        x = A @ x + system.B @ u + system.state_offset + gain @ error
        P = A @ P @ A.T + system.Q - gain @ cov @ gain.T
        P = (P + P.T) / 2
    return total


def dense_posterior(system, record):
    """Means ``(n, nx)`` and covariances ``(n, nx, n, nx)`` of the states."""
    x, y, xx, xy, yy = joint_normal(system, record.u)
    seen = ~np.isnan(record.y.ravel())
    gain = np.linalg.solve(yy[np.ix_(seen, seen)], xy[:, seen].T).T
    shape = len(record.y), len(system.A)
    mean = x + gain @ (record.y.ravel() - y)[seen]
    return mean.reshape(shape), (xx - gain @ xy[:, seen].T).reshape(shape * 2)


def at_rest(system, record):
    """The prior that the manual states, by running the model until it has settled."""
    x = np.zeros(len(system.A))
    for _ in range(500):
        x = system.A @ x + system.B @ record.u[0] + system.state_offset
    own = system.Q - system.S @ np.linalg.solve(system.R, system.S.T)
    return system._replace(initial_mean=x, initial_cov=own + 1e-4 * np.eye(len(x)))


def assert_gradient(function, system, noise, rng):
    coordinates = LocalCoordinates(system, Structure(noise))
    step = 0.01 * rng.standard_normal(coordinates.size)
    slope = coordinates.pull(function(coordinates.at(step))[1], step)
    for move in 1e-6 * rng.standard_normal((3, coordinates.size)):
        up, down = (function(coordinates.at(step + s * move))[0] for s in (1, -1))
        assert_allclose(slope @ move, (up - down) / 2, rtol=1e-4)


def evaluate_elbo(model, p, posteriors, records, rules=None):
    """The package's one JAX bound, summed over whole records."""
    equations = ModelEquations.of(model)
    rules = rules or make_rules(equations, len(p["initial_mean"]))
    with jax.enable_x64(True):
        bound = partial(jax.jit(elbo), equations.frozen(p, records[0]), p, rules=rules)
        pairs = zip(posteriors, map(make_samples, records), strict=True)
        return sum(float(bound(*pair)) for pair in pairs)


def convolution_bound(lags, M, boundary, tol=1e-10):
    lengths = [moments.n_rows for moments in lags.moments]
    return ConvolutionBound(lags, Window.of(lengths, M, boundary, 0 * lags.mean), tol)


def problem_of(model, records, criterion, **options):
    """A model's problem, as ``fit`` states it."""
    dataset, _ = check_data(*map(list, zip(*records)))
    with double_precision():
        return planned(model, dataset, criterion, Options(**options)).bind(model)
