"""Lag moments: all that a linear fit needs from a long record, in one pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sksysid._core.chunks import padded_length
from sksysid._core.compiler import compiled, double_precision

_BLOCKS_PER_PRODUCT = 64

_FEWEST_BLOCKS = 32  # so that all short records share their compiled code


def _summed_correlations(blocks: np.ndarray, max_lag: int) -> np.ndarray:
    """Lag products within each of ``(n_blocks, length, n_channels)``, summed."""
    n_fft = fft.next_fast_len(blocks.shape[1] + max_lag, real=True)
    width = 2 * blocks.shape[2]
    cross = np.zeros((n_fft // 2 + 1, width, width))
    for start in range(0, len(blocks), _BLOCKS_PER_PRODUCT):
        spectra = fft.rfft(blocks[start : start + _BLOCKS_PER_PRODUCT], n_fft, axis=1)
        # As real and imaginary parts, the product is symmetric: half the work.
        parts = np.ascontiguousarray(spectra).view(np.float64).transpose(1, 0, 2)
        cross += parts.mT @ parts
    spectrum = cross[:, ::2, ::2] + cross[:, 1::2, 1::2]
    spectrum = spectrum + 1j * (cross[:, 1::2, ::2] - cross[:, ::2, 1::2])
    return fft.irfft(spectrum, n_fft, axis=0)[: max_lag + 1].copy()


def lag_products(rows: np.ndarray, max_lag: int) -> np.ndarray:
    """``sum_k outer(rows[k + lag], rows[k])`` for each lag up to ``max_lag``.

    Long signals are cut into overlapping blocks that fit the cache. Pairs inside
    an overlap are counted twice, and taken out again.
    """
    n_rows, n_channels = rows.shape
    if n_rows == 0:
        return np.zeros((max_lag + 1, n_channels, n_channels))
    length = fft.next_fast_len(max(10 * max_lag, 512), real=True) - max_lag
    if n_rows < 2 * length:
        return _summed_correlations(rows[None], max_lag)
    hop = length - max_lag
    blocks = sliding_window_view(rows, length, axis=0)[::hop].mT
    products = _summed_correlations(blocks, max_lag)
    products += _summed_correlations(rows[None, len(blocks) * hop :], max_lag)
    if max_lag:
        products -= _summed_correlations(blocks[:, hop:], max_lag)
    return products


class LagMoments(NamedTuple):
    """Sums over an unbroken stretch of rows, and its ends for joining it."""

    n_rows: int
    sums: np.ndarray  # (n_channels,)
    products: np.ndarray  # (max_lag + 1, n_channels, n_channels), unless it is raw
    head: np.ndarray  # the first max_lag rows, or all of them
    tail: np.ndarray  # the last max_lag rows, or all of them

    @classmethod
    def of(cls, rows: np.ndarray, max_lag: int, by_jax: bool = False) -> "LagMoments":
        products = (
            device_lag_products if by_jax and len(rows) > max_lag else lag_products
        )
        return cls(
            len(rows),
            np.ones(len(rows)) @ rows,
            products(rows if len(rows) > max_lag else rows[:0, :0], max_lag),
            rows[:max_lag].copy(),
            rows[-max_lag:].copy(),
        )

    @property
    def max_lag(self) -> int:
        return len(self.products) - 1

    @property
    def is_raw(self) -> bool:
        """Whether ``head`` is all of it, so that products would save nothing."""
        return self.n_rows <= self.max_lag

    def lagged(self) -> np.ndarray:
        return lag_products(self.head, self.max_lag) if self.is_raw else self.products

    def then(self, later: "LagMoments") -> "LagMoments":
        """The moments of this stretch followed directly by another."""
        max_lag = self.max_lag
        across = (
            lag_products(np.vstack([self.tail, later.head]), max_lag)
            - lag_products(self.tail, max_lag)
            - lag_products(later.head, max_lag)
        )
        return LagMoments(
            self.n_rows + later.n_rows,
            self.sums + later.sums,
            self.lagged() + later.lagged() + across,
            np.vstack([self.head, later.head])[:max_lag],
            np.vstack([self.tail, later.tail])[-max_lag:],
        )

    def mapped(self, centre: np.ndarray, weights: np.ndarray) -> "LagMoments":
        """The moments of ``(rows - centre) @ weights``."""
        if self.is_raw:
            return LagMoments.of((self.head - centre) @ weights, self.max_lag)
        lags = np.arange(self.max_lag + 1)
        zero = np.zeros((1, len(centre)))
        late = self.sums - np.cumsum(np.vstack([zero, self.head]), axis=0)[lags]
        early = self.sums - np.cumsum(np.vstack([zero, self.tail[::-1]]), axis=0)[lags]
        early = early - np.outer(self.n_rows - lags, centre)
        products = self.products.copy()
        products[lags] -= late[:, :, None] * centre + centre[:, None] * early[:, None]
        return LagMoments(
            self.n_rows,
            (self.sums - self.n_rows * centre) @ weights,
            weights.T @ products @ weights,
            (self.head - centre) @ weights,
            (self.tail - centre) @ weights,
        )


def windows(rows: np.ndarray, width: int) -> np.ndarray:
    """Each run of ``width`` rows, flattened oldest first, after a leading 1."""
    runs = sliding_window_view(rows, width, axis=0).mT
    return np.column_stack([np.ones(len(runs)), runs.reshape(len(runs), -1)])


def windows_within(stretches: list[np.ndarray], width: int) -> np.ndarray:
    """`windows` of many stretches at once."""
    rows, lengths = np.vstack(stretches), [len(stretch) for stretch in stretches]
    if len(rows) < width:
        return np.zeros((0, 1 + width * rows.shape[1]))
    left = np.repeat(np.cumsum(lengths), lengths) - np.arange(len(rows))
    runs = sliding_window_view(rows, width, axis=0).mT[np.flatnonzero(left >= width)]
    return np.column_stack(
        [np.ones(len(runs)), runs.reshape(len(runs), width * rows.shape[1])]
    )


def window_gram(stretches: list[LagMoments], width: int) -> np.ndarray:
    """The Gram matrix of ``windows(rows, width)``, summed over the stretches.

    Over a stretch padded with zeros it is block Toeplitz. Removing the windows that
    hang over either end makes it exact.
    """
    n_channels, overhang = len(stretches[0].sums), width - 1
    raw = [stretch.head for stretch in stretches if stretch.is_raw]
    whole = windows_within([np.zeros((0, n_channels)), *raw], width)
    if not (stretches := [stretch for stretch in stretches if not stretch.is_raw]):
        return whole.T @ whole
    gram = np.zeros((1 + width * n_channels,) * 2)
    products = np.sum([stretch.products[:width] for stretch in stretches], axis=0)
    two_sided = np.concatenate([products[::-1], products[1:].mT])
    strip = two_sided.transpose(1, 0, 2).reshape(n_channels, -1)
    for position in range(width):
        first = (overhang - position) * n_channels
        gram[1 + position * n_channels : 1 + (position + 1) * n_channels, 1:] = strip[
            :, first : first + width * n_channels
        ]
    gram[0, 0] = sum(stretch.n_rows + overhang for stretch in stretches)
    gram[0, 1:] = gram[1:, 0] = np.tile(sum(s.sums for s in stretches), width)
    zeros = np.zeros((overhang, n_channels))
    for start in range(0, len(stretches), _BLOCKS_PER_PRODUCT):
        ends = [
            np.vstack(parts)
            for s in stretches[start : start + _BLOCKS_PER_PRODUCT]
            for parts in (
                (zeros, s.head[:overhang]),
                (s.tail[len(s.tail) - overhang :], zeros),
            )
        ]
        hanging = windows_within(ends, width)
        gram -= hanging.T @ hanging
    return gram + whole.T @ whole if raw else gram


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
