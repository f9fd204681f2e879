"""The time-varying Kalman filter and smoother, for records with missing samples."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from sksysid._backend.core.chunks import padded_length
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.densities import LOG_2PI
from sksysid._backend.core.system import LinearSystem


class _Filtered(NamedTuple):
    mean: jax.Array  # of the state, given earlier samples
    cov: jax.Array
    cost: jax.Array
    closed_loop: jax.Array
    score: jax.Array  # C' cov(e)^-1 e
    information: jax.Array  # C' cov(e)^-1 C


def _filter(system: Any, u: jax.Array, y: jax.Array, live: jax.Array) -> _Filtered:
    A, Q = system.A, system.Q

    def step(belief: Any, sample: Any) -> tuple[Any, _Filtered]:
        (mean, cov), (u, y, live) = belief, sample
        # A missing channel becomes a unit-variance reading that sees no state.
        seen = ~jnp.isnan(y)
        C, S = system.C * seen[:, None], system.S * seen
        R = system.R * jnp.outer(seen, seen) + jnp.diag(1.0 - seen)
        expected = system.C @ mean + system.D @ u + system.output_offset
        error = (jnp.where(seen, y, 0) - expected) * seen
        root = jnp.linalg.cholesky(C @ cov @ C.T + R)
        whiten = solve_triangular(root, jnp.eye(len(y)), lower=True)
        white, white_C = whiten @ error, whiten @ C
        gain = (A @ cov @ white_C.T + S @ whiten.T) @ whiten
        closed = A - gain @ C
        cost = (white @ white + seen.sum() * LOG_2PI) / 2 + jnp.log(
            jnp.diag(root)
        ).sum()
        following = (
            A @ mean + system.B @ u + system.state_offset + gain @ error,
            closed @ cov @ closed.T + Q + gain @ R @ gain.T - gain @ S.T - S @ gain.T,
        )
        # Padding must not run an unstable model on into overflow.
        following = jax.tree.map(partial(jnp.where, live), following, belief)
        return following, _Filtered(
            mean, cov, cost, closed, white_C.T @ white, white_C.T @ white_C
        )

    prior = system.initial_mean, system.initial_cov
    return jax.lax.scan(step, prior, (u, y, live))[1]


@jax.jit
def _beliefs(system: Any, *record: jax.Array) -> tuple[jax.Array, ...]:
    return _filter(system, *record)[:3]


@jax.jit
@jax.value_and_grad
def _cost_and_gradient(system: Any, *record: jax.Array) -> jax.Array:
    return _filter(system, *record).cost.sum()


@jax.jit
def _smooth(system: Any, *record: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The adjoint form: it inverts no state covariance, so those may be singular."""

    def step(later: Any, now: _Filtered) -> tuple[Any, Any]:
        score = now.score + now.closed_loop.T @ later[0]
        information = now.information + now.closed_loop.T @ later[1] @ now.closed_loop
        cov = now.cov - now.cov @ information @ now.cov
        return (score, information), (now.mean + now.cov @ score, (cov + cov.T) / 2)

    nothing = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.A)
    return jax.lax.scan(step, nothing, _filter(system, *record), reverse=True)[1]


def _call(function: Any, system: LinearSystem, record: Record) -> Any:
    """Pad to one of a few lengths, so that compiled code is reused."""
    n_samples = len(record.y)
    padding = ((0, padded_length(n_samples, 256, 2) - n_samples), (0, 0))
    u, y = np.pad(record.u, padding), np.pad(record.y, padding, constant_values=np.nan)
    with jax.enable_x64(True):
        result = function(system, u, y, np.arange(len(y)) < n_samples)
        return jax.tree.map(np.array, result)


def kalman_filter(system: LinearSystem, record: Record) -> list[np.ndarray]:
    """Predicted state means and covariances, and each sample's cost."""
    return [part[: len(record.y)] for part in _call(_beliefs, system, record)]


def kalman_smoother(system: LinearSystem, record: Record) -> list[np.ndarray]:
    """State means and covariances given the whole record."""
    return [part[: len(record.y)] for part in _call(_smooth, system, record)]


def gappy_cost(
    system: LinearSystem, records: list[Record]
) -> tuple[float, LinearSystem]:
    """The negative log-likelihood of the observed samples, and its gradient."""
    parts = [_call(_cost_and_gradient, system, record) for record in records]
    value, gradient = jax.tree.map(lambda *terms: sum(terms), *parts)
    return float(value), gradient
