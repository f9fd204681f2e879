"""One integration step of ``dx = drift(x, t) dt + G dW``, for a constant ``G``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.densities import multiply, sandwich

Drift = Callable[[Array, Array], Array]  # of the state and the time

_RK4 = np.array([[0, 1], [3, 2], [3, 2], [6, 1]]) / 6  # each stage's time and weight
_LOBATTO = np.array([[2, -4, 2], [2, 5, -1], [2, 8, 2]]) / 12
_NEWTON_STEPS = 40
# Enough for a second-order series to be exact to rounding with |A| dt up to 1000.
_DOUBLINGS = 36


def euler(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    return x + h * drift(x, t)


def rk4(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    """As a loop, which halves the time to compile and to run its derivatives."""

    def stage(state: tuple[Array, Array], row: Array) -> tuple[Any, None]:
        slope = drift(x + h * row[0] * state[0], t + h * row[0])
        return (slope, state[1] + row[1] * slope), None

    return x + h * jax.lax.scan(stage, (jnp.zeros_like(x),) * 2, _RK4)[0][1]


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


def implicit(drift: Drift, x: Array, t: Array, h: float, gain: Array | None) -> Array:
    """Lobatto IIIC of three stages, which has order 4 and damps any fast mode.

    The result is NaN where Newton's method finds no solution.
    """

    def misfit(moves: Array) -> Array:
        states, times = x + moves.reshape(3, -1), t + h * _LOBATTO.sum(axis=1)
        return moves - h * multiply(_LOBATTO, jax.vmap(drift)(states, times)).ravel()

    def solve(function: Callable[[Array], Array], right: Array, at: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(function)(at), right)

    def newton(function: Callable[[Array], Array], guess: Array) -> Array:
        def improve(state: tuple) -> tuple:
            count, moves, _ = state
            step = solve(function, function(moves), moves)
            size = jnp.abs(jnp.tile(x, 3)) + jnp.abs(moves - step)
            moving = jnp.any(jnp.abs(step) > 1e-7 * size + 1e-12 * size.max())
            return count + 1, moves - step, moving

        _, moves, moving = jax.lax.while_loop(
            lambda state: state[2] & (state[0] < _NEWTON_STEPS),
            improve,
            (0, guess, True),
        )
        return jnp.where(moving, jnp.nan, moves)

    rest = jnp.zeros(3 * len(x))
    moves = jax.lax.custom_root(misfit, rest, newton, partial(solve, at=rest))
    return x + moves[-len(x) :]


SCHEMES = {"rk4": rk4, "euler": euler, "ito-taylor": ito_taylor, "implicit": implicit}
# For a linear drift, an explicit step is the exponential series up to this power.
SERIES_ORDERS = {"rk4": 4, "euler": 1, "ito-taylor": 2}


@jax.jit  # so that it is traced once
def sampled(rates: Array, h: float, spread: Array | None = None) -> tuple[Array, Any]:
    """``exp(h M) - I`` for ``rates = [A, B]``, the first rows of ``M``, by doubling.

    Then the covariance that a diffusion of covariance ``spread`` adds over the step.
    Leaving out the identity keeps every digit of a tiny step. A fixed number of
    doublings makes second derivatives quick to compile.
    """
    n, tiny = len(rates), h / 2.0**_DOUBLINGS

    def double(state: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        change, noise = state
        if noise is not None:
            noise = noise + sandwich(jnp.eye(n) + change[:, :n], noise)
        return (2 * change + multiply(change[:, :n], change), noise), None

    step = tiny * rates
    first = (
        step + multiply(step[:, :n], step) / 2,
        None if spread is None else tiny * spread,
    )
    return jax.lax.scan(double, first, length=_DOUBLINGS)[0]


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
    moments = np.linalg.cholesky(1 / (powers[:, None] + powers + 1))
    factor = jnp.hstack(
        [sum(terms[i] * moments[i, j] for i in powers[j:]) for j in powers]
    )
    return h * multiply(factor, factor.T)


@jax.jit
def held_parts(A: Array, B: Array, h: Any, shares: Array) -> tuple[Array, Array, Array]:
    """``exp(h A) - I``, and the effect of each input over its last share of a step.

    Then its effect over the rest. The doublings of `sampled` pass through every binary
    digit of a share. A short series adds the share's derivatives.
    """
    n, tiny = len(A), h / 2.0**_DOUBLINGS
    count = jnp.floor(jnp.clip(shares * 2.0**_DOUBLINGS, 0, 2.0**_DOUBLINGS - 1))
    digits = jnp.floor(count / 2.0 ** np.arange(_DOUBLINGS)[:, None]) % 2

    def double(state: tuple[Array, Array], digit: Array) -> tuple[Any, None]:
        change, late = state
        late += digit * (change[:, n:] + multiply(change[:, :n], late))
        return (2 * change + multiply(change[:, :n], change), late), None

    step = tiny * jnp.hstack([A, B])
    first = step + multiply(step[:, :n], step) / 2, jnp.zeros_like(B)
    change, late = jax.lax.scan(double, first, digits)[0]
    rest, rate = h * shares - tiny * count, B + multiply(A, late)
    late += rest * rate + rest**2 / 2 * multiply(A, rate)
    return change[:, :n], late, change[:, n:] - late
