"""Plants and dense oracles for the tests of the general bound and its solvers."""

import numpy as np
from scipy import linalg, stats

from sksysid.models import DiscreteModel


def lag_transition(x, u, p):
    return p["a"] * x + p["b"] * u + p["c"]


def whole_state(x, u, p):
    return x


def lag_model(params=None, **settings):
    """The model of ``front_helpers.plant``. Tests share it, so it compiles once."""
    params = {"a": 0.0, "b": 0.0, "c": 0.0} | (params or {})
    return DiscreteModel(lag_transition, whole_state, 1, params, **settings)


def dense_joint(A, B, C, Q, R, u, mean, covariance, offset=0.0):
    """Mean and covariance of all states and then all outputs, in one vector."""
    n, nx = len(u), len(A)
    response = np.linalg.inv(np.eye(n * nx) - np.kron(np.eye(n, k=-1), A))
    drive = np.vstack([mean, u[:-1] @ B.T + offset]).ravel()
    both = np.vstack([np.eye(n * nx), np.kron(np.eye(n), C)]) @ response
    joint = both @ linalg.block_diag(covariance, *[Q] * (n - 1)) @ both.T
    joint[n * nx :, n * nx :] += np.kron(np.eye(n), R)
    return both @ drive, joint


def dense_posterior(mean, covariance, y):
    """Log-likelihood of the observed ``y``, and the moments of the stacked states."""
    size = len(mean) - y.size
    seen, values = size + np.flatnonzero(~np.isnan(y)), y[~np.isnan(y)]
    outputs = covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(outputs, covariance[seen, :size]).T
    return (
        stats.multivariate_normal(mean[seen], outputs).logpdf(values),
        mean[:size] + gain @ (values - mean[seen]),
        covariance[:size, :size] - gain @ covariance[seen, :size],
    )
