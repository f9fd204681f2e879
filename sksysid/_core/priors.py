"""The weak priors, as penalties that JAX can differentiate.

Both are barriers at the unit circle: one for the plant's poles, one for its
predictor's.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._core.densities import floored_covariance

STABILITY, STABLE_PREDICTOR = "stability", "forgetting"
NORMAL_TAILS, NORMAL_DOF = "normal tails", 1e6  # a Student t that the data do not need
REST = "rest"  # at the first sample, where a free state would absorb the response
PRIOR_NATS = {STABILITY: 0.01, STABLE_PREDICTOR: 2.0}  # over the whole data set

_DOUBLINGS, _SQUARINGS = 32, 48


def weak_penalty(priors: tuple[str, ...], p: dict[str, Any], gain: Array | None) -> Any:
    """With no ``gain``, the predictor is the Kalman filter of the model's noises."""

    def guarded(prior: str) -> Array:
        if prior == STABILITY:
            return p["A"]
        if gain is None:
            return _kalman_loop(p)
        return p["A"] - p["A"] @ gain @ p["C"]

    return sum(PRIOR_NATS[prior] * _barrier(guarded(prior)) for prior in priors)


def _barrier(A: Array) -> Array:
    # The determinant is the product of 1 - a b over all pairs of poles a, b. It is
    # smooth in A even where poles coincide, and the same in every basis.
    _, log_margin = jnp.linalg.slogdet(jnp.eye(A.size) - jnp.kron(A, A))
    # A huge power shows stability, and eigenvalues would need a trip to the host.
    power = jax.lax.stop_gradient(A)
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, own: own @ own, power)
    return jnp.where(jnp.abs(power).max() < 1, -log_margin, jnp.inf)


def memory_penalty(loop: Array, scale: Array) -> Array:
    """The prior of forgetting for a physical model, whose states have a ``scale``.

    It grows with each slow pole as the barrier does, at a far lower cost.
    """

    def double(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = span
        return (power @ power, total + power @ total @ power.T), None

    first = loop * scale / scale[:, None], jnp.eye(len(loop))
    total = jax.lax.scan(double, first, length=_DOUBLINGS)[0][1]
    return PRIOR_NATS[STABLE_PREDICTOR] * jnp.linalg.slogdet(total)[1]


def _kalman_loop(p: dict[str, Any]) -> Array:
    Q, R = (floored_covariance(p[f"log_chol_{k}"], p[f"floor_{k}"]) for k in "QR")
    seen, identity = p["C"].T @ jnp.linalg.solve(R, p["C"]), jnp.eye(len(Q))

    def double(span: tuple, _: None) -> tuple[tuple, None]:
        A, information, cov = span
        shrink = jnp.linalg.inv(identity + cov @ information)
        information += A.T @ information @ shrink @ A
        return (
            A @ shrink @ A,
            information,
            cov + A @ shrink @ cov @ A.T,
        ), None

    (_, _, cov), _ = jax.lax.scan(double, (p["A"], seen, Q), length=_DOUBLINGS)
    return p["A"] @ jnp.linalg.inv(identity + cov @ seen)
