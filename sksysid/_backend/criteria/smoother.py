"""The posterior mean of the convolution family, with or without a network.

The network reads the middle of the window and gives a few new signals, which a second
kernel spreads over the rest of it. Smoothing is linear but for the plant's nonlinear
terms, so the network has only those to learn, and its means stay as smooth as the
process noise demands.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from sksysid._backend.core.equations import Params
from sksysid._backend.core.networks import Layers, apply_layers, random_layers
from sksysid._backend.core.window import design_matrix

NETWORK = "_smoother"  # its key among the variables' layers

_SIGNALS_PER_STATE = 2
_RIDGE = 1e-5


def new_network(
    taps: np.ndarray, hidden: tuple[int, ...], rng: np.random.Generator
) -> tuple[Layers, np.ndarray]:
    """Random layers, and a null second kernel, to go with a linear kernel."""
    n_states, n_channels, width = taps.shape
    inner = width // 8
    n_signals = _SIGNALS_PER_STATE * n_states
    layers = random_layers([n_channels * (2 * inner + 1), *hidden, n_signals], rng)
    return layers, np.zeros((n_states, n_signals, width - 2 * inner))


def window_basis(signals: list[np.ndarray], M: int) -> np.ndarray:
    """Flattened kernels, as rows, whose outputs are uncorrelated and of unit size.

    Outputs are mostly filtered inputs, and neighbouring samples are alike. What the
    smoother needs is in their small differences, which steps on single taps barely see.
    """
    padded = [np.pad(rows, [(M, M), (0, 0)], "edge") for rows in signals]
    windows = np.vstack([design_matrix(rows, M)[:, :-1] for rows in padded])
    # Fewer rows than taps leave directions whose size is unknown, not small.
    ridge = _RIDGE + min(windows.shape[1] / len(windows), 1.0) ** 4
    variances, axes = np.linalg.eigh(windows.T @ windows / len(windows))
    return (axes / np.sqrt(np.abs(variances) + ridge)) @ axes.T


def in_basis(weights: Any, basis: Any) -> Any:
    """The taps that weights on the rows of a basis stand for; both have one shape."""
    return (weights.reshape(len(weights), -1) @ basis).reshape(weights.shape)


def smoother_mean(own: Params, basis: Array, signals: Array) -> Array:
    """State means for all but the first and last ``M`` rows of the signals."""
    mean = _filtered(in_basis(own["weights"], basis), signals) + own["bias"]
    if NETWORK not in own:
        return mean
    width = own["weights"].shape[2] - own["network_taps"].shape[2] + 1
    count = len(signals) - width + 1
    windows = jnp.hstack([signals[lag : lag + count] for lag in range(width)])
    learnt = apply_layers(own[NETWORK], windows)
    return mean + _filtered(own["network_taps"], learnt)


def _filtered(taps: Array, signals: Array) -> Array:
    """The sum that `Kernel` defines. By FFT it is ten times faster than XLA's own."""
    size = next_fast_len(len(signals), real=True)
    spectra = jnp.fft.rfft(taps, size).conj() * jnp.fft.rfft(signals.T, size)
    means = jnp.fft.irfft(spectra.sum(axis=1), size)
    return means.T[: len(signals) - taps.shape[2] + 1]
