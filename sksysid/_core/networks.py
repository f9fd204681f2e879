"""Small dense networks. A layer is one matrix, whose last column is its bias."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[Any]


_SQUARINGS = 14
_BIAS_SPREAD = 0.5  # moves the units off zero, where they could only be odd functions


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> Layers:
    """Layers that keep signals of unit size so; ``sizes`` starts with the input's."""
    return [
        np.column_stack(
            [
                rng.standard_normal((n_out, n_in)) / np.sqrt(n_in),
                _BIAS_SPREAD * rng.standard_normal(n_out),
            ]
        )
        for n_in, n_out in zip(sizes, sizes[1:])
    ]


def apply_layers(layers: Layers, inputs: Array) -> Array:
    """The network's outputs, along the last axis. The last layer is linear."""
    for layer in layers[:-1]:
        inputs = jnp.tanh(inputs @ layer[:, :-1].T + layer[:, -1])
    return inputs @ layers[-1][:, :-1].T + layers[-1][:, -1]


def growth_rate(A: Any, xp: Any = jnp) -> Any:
    """A close, differentiable upper bound on the logarithm of the spectral radius."""
    rate = 0.0
    for squarings in range(_SQUARINGS + 1):
        size = xp.sqrt(xp.sum(A**2) + 1e-100)
        rate, A = rate + xp.log(size) / 2**squarings, (A / size) @ (A / size)
    return rate


def composed(
    layers: Layers, before: np.ndarray, shift: np.ndarray, after: np.ndarray
) -> Layers:
    """The network ``z -> after @ network(before @ z + shift)``."""
    weights, bias = layers[0][:, :-1], layers[0][:, -1]
    layers = [np.column_stack([weights @ before, bias + weights @ shift]), *layers[1:]]
    return [*layers[:-1], after @ layers[-1]]
