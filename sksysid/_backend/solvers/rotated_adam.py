"""Adam for matrices, along the principal axes of their gradients' rows and columns.

The inputs of a layer are strongly correlated, and so are the effects of its outputs.
Adam scales each coordinate alone, which undoes that only in the right basis. The idea
is known as SOAP.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_MOMENTUM, _MEMORY = 0.9, 0.99
_REFRESH = 10  # steps between two eigendecompositions
_LARGEST_STEP = 2.0  # just after new axes, the mean square may belong to other ones


class _Moments(NamedTuple):
    mean: Array  # of the gradient
    square: Array  # of the rotated gradient
    grams: tuple[Array, Array]  # of the gradient's rows and of its columns
    axes: tuple[Array, Array]


def scale_by_rotated_adam() -> optax.GradientTransformation:
    """Like ``optax.scale_by_adam``, for a tree of matrices."""

    def init(params: Any) -> tuple[Array, list[_Moments]]:
        return jnp.zeros((), int), [_initial(leaf) for leaf in jax.tree.leaves(params)]

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, moments = state
        leaves, structure = jax.tree.flatten(gradients)
        results = [_update(*pair, count) for pair in zip(leaves, moments)]
        steps = jax.tree.unflatten(structure, [step for step, _ in results])
        return steps, (count + 1, [new for _, new in results])

    return optax.GradientTransformation(init, update)


def _initial(matrix: Array) -> _Moments:
    zeros, (left, right) = jnp.zeros_like(matrix), map(jnp.eye, matrix.shape)
    return _Moments(zeros, zeros, (0 * left, 0 * right), (left, right))


def _update(gradient: Array, old: _Moments, count: Array) -> tuple[Array, _Moments]:
    grams = optax.incremental_update(
        (gradient @ gradient.T, gradient.T @ gradient), old.grams, 1 - _MEMORY
    )
    left, right = jax.lax.cond(
        count % _REFRESH == 0,
        lambda: tuple(jnp.linalg.eigh(gram)[1] for gram in grams),
        lambda: old.axes,
    )
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient
    square = _MEMORY * old.square + (1 - _MEMORY) * (left.T @ gradient @ right) ** 2
    spread = jnp.sqrt(square / (1 - _MEMORY ** (count + 1))) + 1e-12
    step = left.T @ mean @ right / (1 - _MOMENTUM ** (count + 1)) / spread
    step = left @ jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP) @ right.T
    return step, _Moments(mean, square, grams, (left, right))
