"""The lag products of a long stretch, by JAX on its default device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import padded_length
from sksysid._backend.core.compiler import compiled, double_precision

_FEWEST_BLOCKS = 32  # so that all short records share their compiled code


@double_precision()
def device_lag_products(rows: np.ndarray, max_lag: int) -> np.ndarray:
    """Return what `lag_products` does."""
    hop = 2 ** (8 * max_lag + 1).bit_length() - max_lag
    count = padded_length(len(rows) // hop + 2, _FEWEST_BLOCKS)
    padded = np.pad(rows, [(0, count * hop - len(rows)), (0, 0)])
    blocks = padded.reshape(count, hop, rows.shape[1])
    heads = np.roll(blocks[:, :max_lag], -1, axis=0)
    return np.array(jax.device_get(_correlations(*jax.device_put((blocks, heads)))))


@compiled
def _correlations(blocks: Array, heads: Array) -> Any:
    """Each block goes on into the head of the next, and the last is all zeros."""
    size = blocks.shape[1] + heads.shape[1]
    late = jnp.fft.rfft(jnp.concatenate([blocks, heads], axis=1), axis=1)
    early = jnp.fft.rfft(blocks, size, axis=1)
    spectrum = jnp.einsum("bfi,bfj->fij", late, early.conj())
    return jnp.fft.irfft(spectrum, size, axis=0)[: heads.shape[1] + 1]
