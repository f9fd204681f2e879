"""The constant-gain predictor of the prediction-error method.

::

    e[k]   = y[k] - measurement_mean(x[k], u[k])
    x[k+1] = transition_mean(x[k] + gain e[k], u[k], u[k+1])

A missing channel has no error and corrects nothing. With no gain this is a simulation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._backend.core.densities import (
    cholesky,
    floored_covariance,
    invert_chol,
    multiply,
    observed_logpdf,
    restrict,
)
from sksysid._backend.core.model import Model, Params


class Predictor(NamedTuple):
    """The gain, and the errors' distribution: Student t if it has a ``log_dof``."""

    gain: Any  # (n_states, n_outputs)
    log_chol: Any  # (n_outputs, n_outputs), of the covariance or the scale matrix
    log_dof: Any = None
    floor: Any = None  # (n_outputs,), constant variances added to that matrix


def error_precision(predictor: Predictor, error: Array, observed: Array) -> Array:
    """Weights of one error in iteratively reweighted least squares."""
    return _weigh(predictor, error, observed)[1]


def _weigh(predictor: Predictor, error: Array, observed: Array) -> tuple[Array, Array]:
    """How far an error is trusted, 1 unless it is an outlier, and its precision."""
    scale = floored_covariance(predictor.log_chol, predictor.floor)
    whiten = invert_chol(cholesky(restrict(scale, observed)))
    trust = jnp.ones(())
    if predictor.log_dof is not None:
        dof, distance = jnp.exp(predictor.log_dof), multiply(whiten, error) ** 2
        trust = (dof + observed.sum()) / (dof + distance.sum())
    return trust, trust * multiply(whiten.T, whiten)


def run_predictor(
    model: Model, p: Params, predictor: Predictor, x0: Array, inputs: tuple
) -> tuple[Array, tuple[Array, Array]]:
    """The state after the rows ``(u, u_next, y, mask)``, and their states and errors.

    The state stands still where ``mask`` is false.
    """

    def step(x: Array, sample: tuple) -> tuple[Array, tuple[Array, Array]]:
        u, u_next, y, real = sample
        observed = ~jnp.isnan(y) & real
        error = jnp.where(
            observed, jnp.nan_to_num(y) - model.measurement_mean(x, u, p), 0
        )
        trust, _ = _weigh(predictor, error, observed)
        corrected = x + trust * multiply(predictor.gain, error)
        x_next = model.transition_mean(corrected, u, u_next, p)
        return jnp.where(real, x_next, x), (x, error)

    return jax.lax.scan(step, x0, inputs)


def error_loss(predictor: Predictor, errors: Array, observed: Array) -> Array:
    """Negative log-likelihood of rows of errors."""
    scale = floored_covariance(predictor.log_chol, predictor.floor)
    dof = None if predictor.log_dof is None else jnp.exp(predictor.log_dof)
    logpdf = jax.vmap(observed_logpdf, (0, 0, None, None))
    return -jnp.sum(logpdf(errors, observed, scale, dof))
