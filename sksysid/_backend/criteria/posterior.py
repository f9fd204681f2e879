"""The Gaussian posterior over a record's states, in unconstrained square-root form.

With independent standard normal ``a`` and ``b``, two neighbouring states are ::

    x[k-1] = mean[k-1] + S[k-1] a
    x[k]   = mean[k] + cross[k] a + conditional[k] b

so that ``S[k]``, the marginal factor, is the Cholesky factor of
``conditional[k] conditional[k]' + cross[k] cross[k]'``.

The three families differ in what the samples share. The time-varying family gives each
sample its own factors. The steady-state family has one pair for all samples, the first
included. The convolution family also makes its means a filter of the data.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.densities import (
    chol_from_log,
    cholesky,
    covariance_of,
    log_chol_of,
)


class Posterior(NamedTuple):
    """The factors have a leading axis of samples in the time-varying family only."""

    mean: Any  # (n_samples, n_states)
    log_conditional: Any  # (..., n_states, n_states): lower, with the log diagonal
    cross: Any  # (..., n_states, n_states)

    @property
    def time_varying(self) -> bool:
        return self.cross.ndim == 3


def marginal_chol(log_conditional: Array, cross: Array) -> Array:
    """The marginal factor ``S`` of one state."""
    conditional = chol_from_log(log_conditional)
    wide = jnp.hstack([conditional, cross])
    return cholesky(jnp.sum(wide[:, None] * wide, axis=2))


def marginal_covariances(posterior: Posterior) -> np.ndarray:
    """Covariance of every state of a time-varying posterior."""
    cross = posterior.cross
    return covariance_of(posterior.log_conditional) + cross @ cross.mT


def from_moments(
    mean: np.ndarray, covariance: np.ndarray, lagged: np.ndarray
) -> Posterior:
    """The posterior with these moments: steady-state if the covariance is 2-D.

    ``lagged`` is the covariance of ``x[k+1]`` with ``x[k]``.
    """
    time_varying = covariance.ndim == 3
    chol = np.linalg.cholesky(covariance[:-1] if time_varying else covariance)
    cross = np.linalg.solve(chol, lagged.swapaxes(-1, -2)).swapaxes(-1, -2)
    if time_varying:
        cross = np.concatenate([np.zeros_like(covariance[:1]), cross])
    conditional = covariance - cross @ cross.swapaxes(-1, -2)
    return Posterior(mean, log_chol_of(conditional), cross)
