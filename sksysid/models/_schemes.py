"""One integration step of ``dx = drift(x, t) dt + G dW``, for a constant ``G``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.densities import multiply

Drift = Callable[[Array, Array], Array]  # of the state and the time


def euler(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    return x + h * drift(x, t)


def rk4(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    k1 = drift(x, t)
    k2 = drift(x + h / 2 * k1, t + h / 2)
    k3 = drift(x + h / 2 * k2, t + h / 2)
    k4 = drift(x + h * k3, t + h)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def ito_taylor(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    """Mean of the strong order-1.5 step: ``x + h f + h^2/2 L f``, with Itô's ``L``."""
    slope = drift(x, t)
    _, change = jax.jvp(drift, (x, t), (slope, jnp.ones_like(t)))

    def curvature(direction: Array) -> Array:
        def derivative(at: Array) -> Array:
            return jax.jvp(lambda z: drift(z, t), (at,), (direction,))[1]

        return jax.jvp(derivative, (x,), (direction,))[1]

    if gain is not None:
        change += sum(curvature(direction) for direction in gain.T) / 2
    return x + h * slope + h**2 / 2 * change


SCHEMES = {"rk4": rk4, "euler": euler, "ito-taylor": ito_taylor}


def expand_flow(
    drift: Drift, x: Array, t: Array, h: float, columns: Array, order: int
) -> list[Array]:
    """Terms of the series of ``exp(h J) columns``, with ``J`` the drift's Jacobian."""

    def push(column: Array) -> Array:
        return jax.jvp(lambda z: drift(z, t), (x,), (column,))[1]

    terms = [columns]
    for power in range(1, order + 1):
        terms.append(h / power * jax.vmap(push, 1, 1)(terms[-1]))
    return terms


def step_covariance(
    drift: Drift, x: Array, t: Array, h: float, gain: Array, order: int
) -> Array:
    """The integral of ``exp(s J) G G' exp(s J)'`` over a step, by a truncated series.

    Order 0 is the covariance of the Euler step and order 1 that of the Itô-Taylor
    step. Each order lets the noise pass through one more integration.
    """
    terms = expand_flow(drift, x, t, h, gain, order)
    powers = np.arange(order + 1)
    moments = np.linalg.cholesky(h / (powers[:, None] + powers + 1))
    factor = jnp.hstack(
        [sum(terms[i] * moments[i, j] for i in powers[j:]) for j in powers]
    )
    return multiply(factor, factor.T)
