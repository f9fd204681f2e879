"""The predictor over one chunk of samples, with its loss's gradient and curvature.

Sensitivities run forwards beside the predictor, so memory does not grow with the length
of a record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import take
from sksysid._core.compiler import compiled
from sksysid._core.densities import multiply
from sksysid._core.equations import Equations, Means, Params, Traits, count_states
from sksysid._core.layout import Layout
from sksysid._core.records import Step
from sksysid._objectives.errors.predictor import (
    Errors,
    Predictor,
    Whitened,
    error_loss,
    opened,
    run_predictor,
    weigh,
)


class Trajectory(NamedTuple):
    """Each field has a row for each sample of a record."""

    states: Any
    errors: Any


def _unpack_noise(gain: Any, noise: Any, floor: Any) -> Predictor:
    n_outputs = gain.shape[1]
    log_chol = noise[: n_outputs**2].reshape(n_outputs, n_outputs)
    log_dof = noise[-1] if len(noise) > n_outputs**2 else None
    return Predictor(gain, log_chol, log_dof, floor)


def unpack_shared(
    layout: Layout, shared: Any, n_outputs: int, xp: Any
) -> tuple[Params, Predictor]:
    p = layout.unpack(shared[: layout.size], xp)
    end = layout.size + count_states(p) * n_outputs
    gain = shared[layout.size : end].reshape(-1, n_outputs)
    return p, _unpack_noise(gain, shared[end:], p.get("floor_R"))


@compiled
def sweep(
    model: Equations, layout: Layout, shared: Array, carry: tuple, rows: tuple
) -> Any:
    """One chunk. The carry is the state, its derivative, and whether it opens."""
    x, sensitivity, opens = carry
    n_shared, n_outputs = len(shared), rows[1].shape[1]
    n_gains = unpack_shared(layout, shared, n_outputs, jnp)[1].gain.size
    noise, size = slice(layout.size + n_gains, n_shared), sensitivity.shape[1]
    # A constant gain's normal errors do not depend on their own covariance.
    plain = size - n_shared == len(x) and noise.stop - noise.start == n_outputs**2
    weighted = model.traits.weighs_errors
    active = np.delete(np.arange(size), noise if plain and not weighted else [])

    def spread_out(array: Array) -> Array:
        return jnp.zeros((*array.shape[:-1], size)).at[..., active].set(array)

    def run(own: Array) -> Any:
        move = spread_out(own)
        moved = shared + move[:n_shared]
        p, predictor = unpack_shared(layout, moved, n_outputs, jnp)
        first = opened(model, p, x + sensitivity @ move, rows, opens)
        means: Means = model.prepared(take(rows[0], 0), p)
        if means is model:  # which has no matrices to share between the steps
            means = _Means(model, layout, moved[: layout.size])
        x_end, (states, errors) = run_predictor(means, p, predictor, first, rows)
        return (x_end, errors.values, errors.added_cov), (
            x_end,
            errors,
            states,
            predictor,
        )

    derivatives, values = jax.jacfwd(run, has_aux=True)(jnp.zeros(len(active)))
    sensitivity_end, jacobian, by_added_cov = derivatives
    x_end, errors, states, predictor = values

    def loss_of(at: Array, values: Array, added_cov: Any) -> Array:
        spread = _unpack_noise(predictor.gain, at, predictor.floor)
        return error_loss(spread, Errors(values, errors.observed, added_cov))

    point = shared[noise], errors.values, errors.added_cov
    loss, slopes = jax.value_and_grad(loss_of, (0, 1, 2))(*point)
    gradient = spread_out(jnp.tensordot(slopes[1], jacobian, 2))
    gradient = gradient.at[noise].add(slopes[0])
    if errors.added_cov is not None:
        gradient += jnp.tensordot(slopes[2], by_added_cov, 3)

    precision = jax.vmap(weigh, (None, 0))(predictor, errors)[1]
    pulls = jnp.einsum("kij,kj->ki", precision, errors.values)
    # The average information of the errors' covariance, as in `sensitivity`.
    stretch = jax.jacfwd(lambda at: _unpack_noise(predictor.gain, at, None).scale)
    spreads = jnp.einsum("ijm,kj->kim", stretch(shared[noise]), pulls)
    spreads *= errors.observed[..., None]
    within = _weighted_gram(spreads, precision) / 2
    if predictor.log_dof is not None:
        tails = jax.grad(lambda at: jax.grad(loss_of)(at, *point[1:])[-1])(point[0])
        within = within.at[-1].set(tails).at[:, -1].set(tails)
    curvature = spread_out(spread_out(_weighted_gram(jacobian, precision)).T)
    curvature = curvature.at[noise, noise].add(within)
    if weighted:
        given = (
            jnp.einsum("kijm,kj->kim", by_added_cov, pulls) * errors.observed[..., None]
        )
        both = _weighted_gram(given.at[..., noise].add(spreads), precision)
        curvature += both.at[noise, noise].add(-_weighted_gram(spreads, precision)) / 2

    trajectory = Trajectory(states[:, : len(predictor.gain)], errors.values)
    scale = jnp.sqrt(jnp.diagonal(precision, axis1=1, axis2=2))
    columns = jnp.delete(spread_out(jacobian), slice(layout.size, n_shared), axis=2)
    whitened = Whitened(
        jnp.where(errors.observed, scale * errors.values, jnp.nan),
        scale[..., None] * columns,
    )
    carry = x_end, spread_out(sensitivity_end), jnp.zeros_like(opens)
    return carry, ((loss, gradient, curvature), trajectory, whitened)


def _weighted_gram(columns: Array, precision: Array) -> Array:
    return jnp.tensordot(columns, precision @ columns, ((0, 1), (0, 1)))


class _Means(NamedTuple):
    """A model's means, whose derivatives go through their Jacobians.

    The model then sees a direction for each state and parameter, and none for the many
    entries of the gain.
    """

    model: Equations
    layout: Layout
    theta: Array

    @property
    def traits(self) -> Traits:
        return self.model.traits

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array:
        return self.model.measurement_covariance(x, step, p)

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self._apply(self.model.transition_mean, x, step)

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self._apply(self.model.measurement_mean, x, step)

    def _apply(self, mean: Callable[..., Array], x: Array, step: Step) -> Array:
        def twice(at: Array) -> tuple[Array, Array]:
            return (mean(at[: len(x)], step, self.layout.unpack(at[len(x) :])),) * 2

        at = jnp.concatenate([x, self.theta])
        slope, value = jax.jacfwd(twice, has_aux=True)(jax.lax.stop_gradient(at))
        return _with_slope(value, slope, at)


@jax.custom_jvp
def _with_slope(value: Array, slope: Array, at: Array) -> Array:
    return value


@_with_slope.defjvp
def _along_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return primals[0], multiply(primals[1], tangents[2])
