"""One row of outputs: the update of a Gaussian belief, and a predictor's step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from sksysid._core.densities import (
    cholesky,
    multiply,
    restrict,
    sandwich,
    whitened_logpdf,
    whitener,
)
from sksysid._core.equations import Belief, Equations, Means, Params
from sksysid._core.quadrature import make_rule
from sksysid._core.records import Step

_MIXTURE_GRID = np.linspace(-4.5, 2.0, 64)
_NEWTON_STEPS = 12
_STEP_LENGTHS = np.append(2.0 ** np.arange(3, -25, -1), 0.0)


Matrix = Array | np.ndarray


class KalmanUpdate(NamedTuple):
    gain: Array  # with a zero column for each missing channel
    whiten: Array  # of the innovation, with the identity for the missing channels
    closed_loop: Array  # from the state's error before the update to that after it
    covariance: Array


def kalman_update(
    covariance: Array,
    C: Matrix,
    R: Matrix,
    observed: Array,
    transition: tuple[Matrix, Matrix, Matrix] | None = None,
) -> KalmanUpdate:
    """Return the gain on one row of outputs, and the covariance that it leaves.

    They are those of the present state, or with a ``transition`` of the next. That is
    ``A``, the process noise's covariance ``Q``, and its covariance ``S`` with the
    sensors' noise.
    """
    C, R = jnp.where(observed[:, None], C, 0.0), jnp.asarray(R)
    A, across = jnp.eye(len(covariance)), multiply(covariance, C.T)
    innovation = restrict(multiply(C, across) + R, observed)
    if transition is not None:
        A, Q, S = map(jnp.asarray, transition)
        across = multiply(A, across) + S * observed
    whiten = whitener(innovation)
    gain = multiply(multiply(across, whiten.T), whiten)
    # Joseph's form stays positive definite when a wide prior meets a precise sensor.
    closed_loop = A - multiply(gain, C)
    after = sandwich(closed_loop, covariance) + sandwich(gain, R)
    if transition is not None:
        shared = multiply(gain, S.T)
        after += Q - shared - shared.T
    return KalmanUpdate(gain, whiten, closed_loop, after)


def condition(
    model: Equations, p: Params, belief: Belief, step: Step, y: Array
) -> tuple[Belief, Array]:
    """The new belief, and the log-density of the observed channels under the old."""
    if not model.traits.additive:
        return jax.lax.cond(
            jnp.isnan(y).all(),
            lambda: (belief, jnp.zeros(())),
            lambda: _laplace(model, p, belief, step, y),
        )
    observed = ~jnp.isnan(y)
    C = jax.jacfwd(model.measurement_mean)(belief.mean, step, p)
    residual = jnp.where(
        observed, y - model.measurement_mean(belief.mean, step, p), 0.0
    )
    noise = model.measurement_covariance(belief.mean, step, p)
    if "log_dof" not in p:
        return _kalman(belief, C, residual, observed, noise)

    log_precision, log_weights = mixture_of(jnp.exp(p["log_dof"]))
    parts, evidence = jax.vmap(
        lambda s: _kalman(belief, C, residual, observed, noise * jnp.exp(-s))
    )(log_precision)
    shares = jax.nn.softmax(log_weights + evidence)
    mean = shares @ parts.mean
    spread = parts.mean - mean
    covariances = parts.covariance + spread[:, :, None] * spread[:, None]
    merged = Belief(mean, jnp.tensordot(shares, covariances, 1))
    return merged, logsumexp(log_weights + evidence)


def mixture_of(dof: Array) -> tuple[Array, Array]:
    """Return the logs of the precisions and the weights of normals that sum to a t."""
    logs = jnp.clip(jnp.sqrt(2 / dof) * np.sinh(_MIXTURE_GRID), -60.0, 10.0)
    gamma = dof / 2 * (logs - jnp.expm1(logs))
    return logs, jax.nn.log_softmax(gamma + np.log(np.cosh(_MIXTURE_GRID)))


def _kalman(
    belief: Belief, C: Array, residual: Array, observed: Array, noise: Array
) -> tuple[Belief, Array]:
    gain, whiten, _, covariance = kalman_update(belief.covariance, C, noise, observed)
    updated = Belief(belief.mean + multiply(gain, residual), covariance)
    return updated, whitened_logpdf(residual, observed, whiten)


def _laplace(
    model: Equations, p: Params, belief: Belief, step: Step, y: Array
) -> tuple[Belief, Array]:
    """Laplace's approximation, with the mean and the evidence refined by quadrature."""
    size = len(belief.mean)
    jitter = 1e-12 * jnp.diag(belief.covariance) + 1e-200  # the state may be known
    chol = cholesky(belief.covariance + jnp.diag(jitter))

    def log_joint(z: Array) -> Array:
        return model.measurement_logpdf(y, belief.mean + chol @ z, step, p) - z @ z / 2

    def at(points: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(log_joint)(points), nan=-jnp.inf)

    def axes(z: Array) -> Array:
        """A factor of the covariance, never wider than the old belief."""
        curvatures, directions = jnp.linalg.eigh(-jax.hessian(log_joint)(z))
        return directions / jnp.sqrt(jnp.maximum(curvatures, 1.0))

    def climb(_: Array, z: Array) -> Array:
        factor = axes(z)
        move = factor @ (factor.T @ jax.grad(log_joint)(z))
        candidates = z + _STEP_LENGTHS[:, None] * move
        return candidates[jnp.argmax(at(candidates))]

    mode = jax.lax.fori_loop(0, _NEWTON_STEPS, climb, jnp.zeros(size))
    factor = axes(mode)
    rule = make_rule("gauss-hermite" if size <= 3 else "unscented", size, 5)
    points = mode + rule.nodes @ factor.T
    log_weights = at(points) + np.log(rule.weights) + np.sum(rule.nodes**2, axis=1) / 2
    mean = belief.mean + chol @ (jax.nn.softmax(log_weights) @ points)
    evidence = logsumexp(log_weights) + jnp.linalg.slogdet(factor)[1]
    return Belief(mean, sandwich(chol, factor @ factor.T)), evidence


def rollout_step(
    model: Means,
    p: Params,
    x: Array,
    step: Step,
    y: Matrix,
    correction: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Return the next state and the output error, which is zero where ``y`` is NaN.

    ``correction`` maps that error to a change of the state before its transition.
    Without one this is a step of a simulation.
    """
    outputs = model.measurement_mean(x, step, p)
    error = jnp.where(jnp.isnan(y), 0.0, jnp.nan_to_num(y) - outputs)
    return model.transition_mean(
        x + correction(error) if correction else x, step, p
    ), error
