"""The extended Kalman filter and smoother, for any model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import map_rows, scan_rows, take
from sksysid._core.compiler import compiled, compiled_for, compiled_in_haste
from sksysid._core.densities import sandwich
from sksysid._core.equations import Belief, Equations, Params, at_rest, varying_mean
from sksysid._core.records import Record, Step
from sksysid._core.system import LinearSystem
from sksysid._filters.update import condition


class Filtered(NamedTuple):
    """Each field has a row for each sample."""

    before: Belief  # given the earlier samples
    after: Belief  # given this one too
    A: Any  # Jacobian of the transition out of the sample
    log_likelihood: Any


class StateMoments(NamedTuple):
    """States given a whole record."""

    mean: np.ndarray  # (n_samples, n_states)
    covariance: np.ndarray  # (n_samples, n_states, n_states)
    lagged: np.ndarray  # of x[k+1] with x[k]; one row less


def filter_record(
    model: Equations, p: Params, record: Record, first: Belief | None = None
) -> Filtered:
    inputs = record.steps(), record.y
    first = first or prior_belief(model, p, record)
    run = _filter_chunk(len(record) * len(first.mean))
    return scan_rows(partial(run, model, p), first, inputs)


def total_log_likelihood(model: Equations, p: Params, records: list[Record]) -> float:
    """The filter's log-likelihood; minus infinity if it diverges."""
    runs = (filter_record(model, p, record) for record in records)
    total = float(sum(run.log_likelihood.sum() for run in runs))
    return total if np.isfinite(total) else -np.inf


def smooth_record(
    model: Equations, p: Params, record: Record, first: Belief | None = None
) -> StateMoments:
    """Smooth by the Rauch-Tung-Striebel recursion on the filter's linearisation.

    It needs only the filter's beliefs, so it serves updates that are not Gaussian.
    """
    before, after, A, _ = filter_record(model, p, record, first)
    means, covariances = after.mean.copy(), after.covariance.copy()
    with np.errstate(all="ignore"):
        scale = (
            np.sqrt(np.einsum("kii->ki", before.covariance[1:]))[:, :, None] + 1e-150
        )
        correlation = before.covariance[1:] / scale / scale.swapaxes(1, 2)
        correlation += 1e-14 * np.eye(means.shape[1])
        across = A[:-1] @ after.covariance[:-1] / scale
        gains = (np.linalg.solve(correlation, across) / scale).swapaxes(1, 2)
        for k in reversed(range(len(gains))):
            gain = gains[k]
            means[k] += gain @ (means[k + 1] - before.mean[k + 1])
            learnt = covariances[k + 1] - before.covariance[k + 1]
            covariances[k] += gain @ learnt @ gain.T
        return StateMoments(means, covariances, covariances[1:] @ gains.swapaxes(1, 2))


def postpone(model: Equations, p: Params, beliefs: Belief, steps: Step) -> Belief:
    """The beliefs about the same states, when each knows one sample less."""
    ahead = map_rows(partial(_advance_chunk, model, p), (beliefs, steps))
    pairs = zip(take(beliefs, slice(1)), take(ahead, slice(-1)))
    return Belief(*map(np.concatenate, pairs))


def output_moments(
    model: Equations, p: Params, beliefs: Belief, steps: Step
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances of the measurements, by linearisation."""
    run = partial(_output_chunk(beliefs.mean.size), model, p)
    return map_rows(run, (beliefs, steps))


def outputs_along(
    model: Equations, p: Params, path: np.ndarray, record: Record
) -> np.ndarray:
    """Return the outputs of these states, without their noise."""
    known = Belief(path, np.zeros((*path.shape, path.shape[1])))
    return output_moments(model, p, known, record.steps())[0]


def advance(
    model: Equations, p: Params, belief: Belief, step: Step
) -> tuple[Belief, Array]:
    A, mean = jax.jacfwd(
        lambda x: (model.transition_mean(x, step, p),) * 2, has_aux=True
    )(belief.mean)
    noise = model.transition_covariance(belief.mean, step, p)
    return Belief(mean, sandwich(A, belief.covariance) + noise), A


@compiled_for
def _filter_chunk(model: Equations, p: Params, first: Belief, inputs: tuple) -> Any:
    model = model.prepared(take(inputs[0], 0), p)

    def take_in(before: Belief, sample: tuple) -> tuple[Belief, Filtered]:
        step, y = sample
        after, log_likelihood = condition(model, p, before, step, y)
        ahead, A = advance(model, p, after, step)
        return ahead, Filtered(before, after, A, log_likelihood)

    return jax.lax.scan(take_in, first, inputs)


@compiled
def _advance_chunk(model: Equations, p: Params, inputs: tuple) -> Belief:
    return jax.vmap(partial(advance, model, p))(*inputs)[0]


@compiled_for
def _output_chunk(model: Equations, p: Params, inputs: tuple) -> tuple[Array, Array]:
    return jax.vmap(partial(output_of, model, p))(*inputs)


def output_of(
    model: Equations, p: Params, belief: Belief, step: Step
) -> tuple[Array, Array]:
    C = jax.jacfwd(model.measurement_mean)(belief.mean, step, p)
    noise = model.measurement_covariance(belief.mean, step, p)
    variance = jnp.diag(sandwich(C, belief.covariance) + noise)
    return model.measurement_mean(belief.mean, step, p), variance


def prior_belief(model: Equations, p: Params, record: Record) -> Belief:
    """The model's prior as a normal density; the wide default if it is flat."""
    step = take(record.read(0, 2).steps(), 0)
    if model.traits.at_rest:
        return Belief(*map(np.asarray, at_rest(model, step, p)))
    mean, _, slope, curvature = map(np.asarray, _expand_prior(model, p, step))
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(curvature))
    except np.linalg.LinAlgError:
        return Belief(mean, p["initial_chol"] @ p["initial_chol"].T)
    return Belief(mean + inverse.T @ inverse @ slope, inverse.T @ inverse)


def first_shift(model: Equations, p: Params, record: Record) -> np.ndarray:
    """What a predictor adds to its variable for the record's first state."""
    return np.asarray(_expand_prior(model, p, take(record.read(0, 2).steps(), 0))[1])


@compiled_in_haste
def _expand_prior(model: Equations, p: Params, step: Step) -> tuple[Array, ...]:
    def logpdf(x: Array) -> Array:
        return jnp.asarray(model.prior_logpdf(x, step, p), dtype=float)

    mean, shift = model.first_mean(step, p), varying_mean(model, step, p)
    return mean, shift, jax.grad(logpdf)(mean), -jax.hessian(logpdf)(mean)


class Linearisation(NamedTuple):
    """The two means at one state, their Jacobians, and the noise covariances."""

    x_next: Any
    A: Any
    y: Any
    C: Any
    process_noise: Any
    measurement_noise: Any

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self[:4])


def linearise(model: Equations, p: Params, x: np.ndarray, step: Step) -> Linearisation:
    return Linearisation(*map(np.asarray, _linearise(model, p, x, step)))


def linearised_system(
    model: Equations, p: Params, x: np.ndarray, step: Step
) -> LinearSystem:
    """The linear model that agrees with any other near one state and input."""
    x_next, A, y, C, Q, R = linearise(model, p, x, step)
    B, D = map(np.nan_to_num, _input_slopes(model, p, x, step))
    offsets = x_next - A @ x - B @ step.u, y - C @ x - D @ step.u
    prior = p["initial_mean"], p["initial_chol"] @ p["initial_chol"].T
    return LinearSystem(A, B, C, D, Q, R, np.zeros(C.T.shape), *offsets, *prior)


@compiled_in_haste
def _linearise(model: Equations, p: Params, x: Array, step: Step) -> tuple[Array, ...]:
    model = model.prepared(step, p)

    def twice(at: Array) -> Any:
        return (
            (model.transition_mean(at, step, p), model.measurement_mean(at, step, p)),
        ) * 2

    (A, C), (x_next, y) = jax.jacfwd(twice, has_aux=True)(x)
    Q = model.transition_covariance(x, step, p)
    return x_next, A, y, C, Q, model.measurement_covariance(x, step, p)


@compiled_in_haste
def _input_slopes(model: Equations, p: Params, x: Array, step: Step) -> Any:
    model = model.prepared(step, p)

    def means(u: Array) -> tuple[Array, Array]:
        held = step._replace(u=u, u_next=u)
        if step.past_u is not None:
            change = jnp.resize(u - step.u, (len(step.past_u),))
            held = held._replace(past_u=step.past_u + change[:, None])
        return model.transition_mean(x, held, p), model.measurement_mean(x, held, p)

    return jax.jacfwd(means)(step.u)
