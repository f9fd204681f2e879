"""Conditioning a Gaussian belief about the state on one row of outputs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from sksysid._core.densities import (
    cholesky,
    invert_chol,
    multiply,
    observed_logpdf,
    restrict,
    sandwich,
)
from sksysid._core.equations import Belief, Equations, Params
from sksysid._core.quadrature import make_rule
from sksysid._core.records import Step

_MIXTURE_GRID = np.linspace(-4.5, 2.0, 64)
_NEWTON_STEPS = 12
_STEP_LENGTHS = np.append(2.0 ** np.arange(3, -25, -1), 0.0)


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
    C = jnp.where(observed[:, None], C, 0.0)
    residual = jnp.where(
        observed, y - model.measurement_mean(belief.mean, step, p), 0.0
    )
    noise = model.measurement_covariance(belief.mean, step, p)
    if "log_dof" not in p:
        return _kalman(belief, C, residual, observed, noise)

    # A Student t is a mixture of normals whose precisions have a gamma distribution.
    dof = jnp.exp(p["log_dof"])
    log_precision = jnp.clip(jnp.sqrt(2 / dof) * np.sinh(_MIXTURE_GRID), -60.0, 10.0)
    log_weights = jax.nn.log_softmax(
        dof / 2 * (log_precision - jnp.expm1(log_precision))
        + np.log(np.cosh(_MIXTURE_GRID))
    )
    parts, evidence = jax.vmap(
        lambda s: _kalman(belief, C, residual, observed, noise * jnp.exp(-s))
    )(log_precision)
    shares = jax.nn.softmax(log_weights + evidence)
    mean = shares @ parts.mean
    spread = parts.mean - mean
    covariances = parts.covariance + spread[:, :, None] * spread[:, None]
    merged = Belief(mean, jnp.tensordot(shares, covariances, 1))
    return merged, logsumexp(log_weights + evidence)


def _kalman(
    belief: Belief, C: Array, residual: Array, observed: Array, noise: Array
) -> tuple[Belief, Array]:
    across = multiply(C, belief.covariance)
    innovation = restrict(multiply(across, C.T) + noise, observed)
    whiten = invert_chol(cholesky(innovation))
    gain = multiply(multiply(whiten, across).T, whiten)
    # Joseph's form stays positive definite when a wide prior meets a precise sensor.
    kept = jnp.eye(len(gain)) - multiply(gain, C)
    covariance = sandwich(kept, belief.covariance) + sandwich(gain, noise)
    updated = Belief(belief.mean + multiply(gain, residual), covariance)
    return updated, observed_logpdf(residual, observed, innovation)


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
