"""The time-varying Kalman filter and smoother, for fitted models and for forgetting."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import padded_length
from sksysid._core.compiler import double_precision
from sksysid._core.densities import multiply, whitened_logpdf
from sksysid._core.records import Record, stacked
from sksysid._core.system import LinearSystem
from sksysid._filters.steady_predictor import Gradient
from sksysid._filters.update import kalman_update

_MARGINS = 0.0, 1e-14, 1e-11, 1e-8, 1e-5


class _Filtered(NamedTuple):
    mean: Array  # of the state, given earlier samples
    cov: Array
    cost: Array
    closed_loop: Array
    score: Array  # C' cov(e)^-1 e
    information: Array  # C' cov(e)^-1 C


def _filter(system: LinearSystem, margin: Any, *rows: Array) -> _Filtered:
    """Of records end to end. The first row of each ``opens`` it with the prior.

    Each variance grows by the share ``margin`` in each step.
    """
    A = jnp.asarray(system.A)
    prior = jnp.asarray(system.initial_mean), jnp.asarray(system.initial_cov)

    def step(belief: Any, sample: Any) -> tuple[Any, _Filtered]:
        u, y, opens = sample
        mean, cov = jax.tree.map(partial(jnp.where, opens), prior, belief)
        cov += margin * jnp.diag(abs(jnp.diag(cov)))
        seen, transition = ~jnp.isnan(y), (A, system.Q, system.S)
        expected = system.C @ mean + system.D @ u + system.output_offset
        error = (jnp.where(seen, y, 0) - expected) * seen
        gain, whiten, closed, following = kalman_update(
            cov, system.C, system.R, seen, transition
        )
        ahead = A @ mean + system.B @ u + system.state_offset + multiply(gain, error)
        cost = -whitened_logpdf(error, seen, whiten)
        white, white_C = multiply(whiten, error), (whiten * seen) @ system.C
        learnt = multiply(white_C.T, white), multiply(white_C.T, white_C)
        return (ahead, following), _Filtered(mean, cov, cost, closed, *learnt)

    return jax.lax.scan(step, prior, rows)[1]


@jax.jit
def _beliefs(system: LinearSystem, *rows: Any) -> tuple[Array, ...]:
    return _filter(system, *rows)[:3]


@jax.jit
def _cost_and_gradient(system: LinearSystem, weights: Any, *rows: Any) -> Any:
    return jax.value_and_grad(lambda at: _filter(at, 0.0, *rows).cost @ weights)(system)


@jax.jit
def _smooth(system: LinearSystem, *rows: Any) -> tuple[Array, Array]:
    """Smooth by the adjoint form, which inverts no state covariance.

    A model in innovation form has singular ones, and so cannot use `smooth_record`.
    """

    def step(later: Any, now: _Filtered) -> tuple[Any, Any]:
        score = now.score + now.closed_loop.T @ later[0]
        information = now.information + now.closed_loop.T @ later[1] @ now.closed_loop
        cov = now.cov - now.cov @ information @ now.cov
        return (score, information), (now.mean + now.cov @ score, (cov + cov.T) / 2)

    nothing = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.A)
    return jax.lax.scan(step, nothing, _filter(system, *rows), reverse=True)[1]


def end_to_end(records: list[Record]) -> tuple[np.ndarray, ...]:
    """Padded to one of a few lengths, so that compiled code is reused.

    Each row of padding opens an empty record, and so cannot overflow.
    """
    u, y = stacked(records)
    opens = np.concatenate([np.arange(len(r)) == 0 for r in records])
    padding = (0, padded_length(len(y), 256, 2) - len(y))
    return (
        np.pad(u, (padding, (0, 0))),
        np.pad(y, (padding, (0, 0)), constant_values=np.nan),
        np.pad(opens, padding, constant_values=True),
    )


@double_precision()
def kalman_filter(system: LinearSystem, record: Record) -> list[np.ndarray]:
    """Predicted state means and covariances, and each sample's cost."""
    return _kept_definite(_beliefs, system, record)


@double_precision()
def kalman_smoother(system: LinearSystem, record: Record) -> list[np.ndarray]:
    """State means and covariances given the whole record."""
    return _kept_definite(_smooth, system, record)


def _kept_definite(run: Any, system: LinearSystem, record: Record) -> list[np.ndarray]:
    """Where a wide prior meets exact data, rounding can make a variance negative."""
    rows = end_to_end([record])
    for margin in _MARGINS:
        found = [np.array(part)[: len(record)] for part in run(system, margin, *rows)]
        if np.isfinite(found[0]).all():
            break
    return found


@double_precision()
def filter_cost(
    system: LinearSystem, rows: tuple[np.ndarray, ...], weights: np.ndarray
) -> tuple[float, Gradient]:
    """Return the weighted sum of the samples' costs, for records `end_to_end`."""
    weights = np.append(weights, np.ones(len(rows[0]) - len(weights)))
    value, by = jax.tree.map(np.array, _cost_and_gradient(system, weights, *rows))
    return float(value), Gradient(by.matrix, by.Q, by.R)
