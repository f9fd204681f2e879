"""The predictor of the prediction-error method.

::

    e[k]   = y[k] - measurement_mean(x[k])
    x[k+1] = transition_mean(x[k] + gain e[k])

A missing channel has no error and corrects nothing. With no gain this is a simulation.
A linear model's state may be followed by its covariance, flattened. The predictor is
then the Kalman filter of these equations, which has this gain while the state is known.

Where the user's measurement noise weighs the errors, their covariance is that noise
plus the predictor's own, and the gain acts on the predictor's share of each error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import take
from sksysid._core.densities import (
    floored_covariance,
    multiply,
    observed_logpdf,
    restrict,
    sandwich,
    whitener,
)
from sksysid._core.equations import Equations, Means, Params, varying_mean
from sksysid._core.records import Step
from sksysid._core.system import rest_covariance
from sksysid._filters.update import kalman_update, rollout_step


class Predictor(NamedTuple):
    """The gain, and the errors' distribution: Student t if it has a ``log_dof``."""

    gain: Any  # (n_states, n_outputs)
    log_chol: Any  # (n_outputs, n_outputs), of the covariance or the scale matrix
    log_dof: Any = None
    floor: Any = None  # (n_outputs,), constant variances added to that matrix

    @property
    def scale(self) -> Array:
        return floored_covariance(self.log_chol, self.floor)


class Errors(NamedTuple):
    """Of one sample, or with a row for each."""

    values: Any
    observed: Any
    added_cov: Any = None  # by an uncertain state, or by the user's noise


def prior_state(p: Params, at_rest: bool) -> np.ndarray:
    """The first state of the Kalman filter, before it is `opened`."""
    if at_rest:
        return np.append(0 * p["initial_mean"], rest_covariance(0 * p["initial_chol"]))
    return np.append(p["initial_mean"], p["initial_chol"] @ p["initial_chol"].T)


def opened(model: Equations, p: Params, state: Array, rows: tuple, opens: Any) -> Array:
    """Where a record ``opens``, its state lacks the `varying_mean`."""
    shift = varying_mean(model, take(rows[0], 0), p)
    return state + jnp.where(opens, jnp.pad(shift, (0, len(state) - len(shift))), 0.0)


def weigh(predictor: Predictor, errors: Errors) -> tuple[Array, Array]:
    """How far a sample is trusted, 1 unless it is an outlier, and its precision."""
    precision, trust = _precision(predictor, errors), jnp.ones(())
    if predictor.log_dof is not None:
        dof, values = jnp.exp(predictor.log_dof), errors.values
        distance = jnp.sum(values * multiply(precision, values))
        trust = (dof + errors.observed.sum()) / (dof + distance)
    return trust, trust * precision


def run_predictor(
    model: Means, p: Params, predictor: Predictor, first: Array, rows: tuple
) -> tuple[Array, tuple[Array, Errors]]:
    """Return the state after these steps and outputs, and their states and errors."""
    n_states = len(predictor.gain)

    def advance(state: Array, row: tuple[Step, Array]) -> tuple[Array, Any]:
        (step, y), x, cov = row, state[:n_states], state[n_states:]
        y = jnp.where(step.duration > 0, y, jnp.nan)
        gain, errors = predictor.gain, Errors(None, ~jnp.isnan(y))
        if len(cov):
            errors, gain, cov = _filter(p, predictor, errors, cov.reshape(n_states, -1))
        elif model.traits.weighs_errors:
            errors = errors._replace(added_cov=model.measurement_covariance(x, step, p))
            precision = _precision(predictor, errors)
            gain = multiply(multiply(gain, predictor.scale), precision)

        def correction(error: Array) -> Array:
            trust = weigh(predictor, errors._replace(values=error))[0]
            return trust * multiply(gain, error)

        following, error = rollout_step(model, p, x, step, y, correction)
        following = jnp.where(step.duration > 0, jnp.append(following, cov), state)
        return following, (state, errors._replace(values=error))

    return jax.lax.scan(advance, first, rows)


def error_loss(predictor: Predictor, errors: Errors) -> Array:
    """Negative log-likelihood of rows of errors."""
    dof = None if predictor.log_dof is None else jnp.exp(predictor.log_dof)

    def logpdf(row: Errors) -> Array:
        return observed_logpdf(row.values, row.observed, _scale(predictor, row), dof)

    return -jnp.sum(jax.vmap(logpdf)(errors))


def _precision(predictor: Predictor, errors: Errors) -> Array:
    whiten = whitener(restrict(_scale(predictor, errors), errors.observed))
    return multiply(whiten.T, whiten)


def _scale(predictor: Predictor, errors: Errors) -> Array:
    return predictor.scale + (0.0 if errors.added_cov is None else errors.added_cov)


def _filter(
    p: Params, predictor: Predictor, errors: Errors, cov: Array
) -> tuple[Errors, Array, Array]:
    """Return the errors with the state's share, the gain, and the next covariance."""
    S = multiply(predictor.gain, predictor.scale)
    transition = jnp.eye(len(cov)), multiply(S, predictor.gain.T), S
    gain, _, _, left = kalman_update(
        cov, p["C"], predictor.scale, errors.observed, transition
    )
    errors = errors._replace(added_cov=sandwich(p["C"], cov))
    return errors, gain, sandwich(p["A"], left)


class Whitened(NamedTuple):
    """A record's errors in their own spread, with a row for each sample."""

    errors: Any  # NaN where there is none
    columns: Any  # their derivatives by the parameters, and then by the first state
