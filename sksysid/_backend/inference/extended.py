"""The extended Kalman filter and smoother, for any model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import map_rows, next_rows, scan_rows, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Model, Params, Snapshot
from sksysid._backend.inference.measurement_update import Belief, condition, sandwich


class Filtered(NamedTuple):
    """Each field has a row for each sample."""

    before: Belief  # given the earlier samples
    after: Belief  # given this one too
    flow: Any  # Jacobian of the transition out of the sample
    log_likelihood: Any


class StateMoments(NamedTuple):
    """States given a whole record."""

    mean: np.ndarray  # (n_samples, n_states)
    covariance: np.ndarray  # (n_samples, n_states, n_states)
    lagged: np.ndarray | None = None  # of x[k+1] with x[k]; one row less


def filter_record(
    frozen: Snapshot, p: Params, record: Record, first: Belief
) -> Filtered:
    inputs = record.u, next_rows(record.u), record.y
    return scan_rows(partial(_filter_chunk, frozen, p), first, inputs)


def total_log_likelihood(frozen: Snapshot, p: Params, records: list[Record]) -> float:
    """The filter's log-likelihood; minus infinity if it diverges."""
    first = prior_belief(frozen, p)
    runs = (filter_record(frozen, p, record, first) for record in records)
    total = float(sum(run.log_likelihood.sum() for run in runs))
    return total if np.isfinite(total) else -np.inf


def smooth_record(
    frozen: Snapshot, p: Params, record: Record, first: Belief
) -> StateMoments:
    """The Rauch-Tung-Striebel recursion on the filter's linearisation."""
    before, after, flow, _ = filter_record(frozen, p, record, first)
    means, covariances = after.mean.copy(), after.covariance.copy()
    with np.errstate(all="ignore"):
        scale = (
            np.sqrt(np.einsum("kii->ki", before.covariance[1:]))[:, :, None] + 1e-150
        )
        correlation = before.covariance[1:] / scale / scale.swapaxes(1, 2)
        correlation += 1e-14 * np.eye(means.shape[1])
        across = flow[:-1] @ after.covariance[:-1] / scale
        gains = (np.linalg.solve(correlation, across) / scale).swapaxes(1, 2)
        for k in reversed(range(len(gains))):
            gain = gains[k]
            means[k] += gain @ (means[k + 1] - before.mean[k + 1])
            learnt = covariances[k + 1] - before.covariance[k + 1]
            covariances[k] += gain @ learnt @ gain.T
        return StateMoments(means, covariances, covariances[1:] @ gains.swapaxes(1, 2))


def postpone(frozen: Snapshot, p: Params, beliefs: Belief, u: np.ndarray) -> Belief:
    """The beliefs about the same states, when each knows one sample less."""
    ahead = map_rows(partial(_advance_chunk, frozen, p), (beliefs, u, next_rows(u)))
    pairs = zip(take(beliefs, slice(1)), take(ahead, slice(-1)))
    return Belief(*map(np.concatenate, pairs))


def output_moments(
    frozen: Snapshot, p: Params, beliefs: Belief, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances of the measurements, by linearisation."""
    return map_rows(partial(_output_chunk, frozen, p), (beliefs, u))


def _advance(
    model: Model, p: Params, belief: Belief, u: Array, u_next: Array
) -> tuple[Belief, Array]:
    flow, mean = jax.jacfwd(
        lambda x: (model.transition_mean(x, u, u_next, p),) * 2, has_aux=True
    )(belief.mean)
    noise = model.transition_covariance(belief.mean, u, u_next, p)
    return Belief(mean, sandwich(flow, belief.covariance) + noise), flow


@compiled
def _filter_chunk(frozen: Snapshot, p: Params, first: Belief, inputs: tuple) -> Any:
    def step(before: Belief, sample: tuple) -> tuple[Belief, Filtered]:
        u, u_next, y = sample
        after, log_likelihood = condition(frozen.model, p, before, u, y)
        ahead, flow = _advance(frozen.model, p, after, u, u_next)
        return ahead, Filtered(before, after, flow, log_likelihood)

    return jax.lax.scan(step, first, inputs)


@compiled
def _advance_chunk(frozen: Snapshot, p: Params, inputs: tuple) -> Belief:
    return jax.vmap(partial(_advance, frozen.model, p))(*inputs)[0]


@compiled
def _output_chunk(frozen: Snapshot, p: Params, inputs: tuple) -> tuple[Array, Array]:
    model = frozen.model

    def moments(belief: Belief, u: Array) -> tuple[Array, Array]:
        slope = jax.jacfwd(model.measurement_mean)(belief.mean, u, p)
        noise = model.measurement_covariance(belief.mean, u, p)
        variance = jnp.diag(sandwich(slope, belief.covariance) + noise)
        return model.measurement_mean(belief.mean, u, p), variance

    return jax.vmap(moments)(*inputs)


def prior_belief(frozen: Snapshot, p: Params) -> Belief:
    """The model's prior as a normal density; the wide default if it is flat."""
    slope, curvature = map(np.asarray, _expand_prior(frozen, p))
    mean, chol = p["initial_mean"], p["initial_chol"]
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(curvature))
    except np.linalg.LinAlgError:
        return Belief(mean, chol @ chol.T)
    return Belief(mean + inverse.T @ inverse @ slope, inverse.T @ inverse)


@compiled
def _expand_prior(frozen: Snapshot, p: Params) -> tuple[Array, Array]:
    def logpdf(x: Array) -> Array:
        return jnp.asarray(frozen.model.prior_logpdf(x, p), dtype=float)

    return jax.grad(logpdf)(p["initial_mean"]), -jax.hessian(logpdf)(p["initial_mean"])
