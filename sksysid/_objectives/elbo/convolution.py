"""The negative ELBO of the convolution family, with its Hessian.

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

from sksysid._core.curvature import Curvature, band_storage
from sksysid._core.equations import Params
from sksysid._core.layout import Layout
from sksysid._core.networks import Layers, apply_layers, random_layers
from sksysid._core.window import Kernel, Window, design_matrix
from sksysid._objectives.data import RecordData
from sksysid._objectives.elbo.bound import Posterior
from sksysid._objectives.elbo.per_sample import ElboObjective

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


class Features:
    """An orthonormal basis for the means that a kernel can produce.

    Neighbouring taps of smooth signals are close to collinear, and those of a sine are
    exactly so. The basis removes both the ill-conditioning and the redundant taps.
    """

    def __init__(self, design: np.ndarray, free: np.ndarray, M: int) -> None:
        self.free, self._M = free, M
        is_wide = design.shape[1] > len(design)  # then the other product is smaller
        side = design.T if is_wide else design
        energies, directions = np.linalg.eigh(side.T @ side)
        kept = energies > 1e-13 * energies[-1]
        to_taps = directions[:, kept] / np.sqrt(energies[kept])
        if is_wide:
            to_taps = design.T @ to_taps / np.sqrt(energies[kept])
        rough = design @ to_taps  # whose weakest columns have lost their digits
        mend = np.linalg.inv(np.linalg.cholesky(rough.T @ rough)).T
        self._to_taps = to_taps @ mend
        self.basis = rough @ mend  # zero at the states that are free
        n_beyond = np.sum(~self.free) - kept.sum()
        self.n_dense = int(min(kept.sum(), n_beyond))
        # The means that no kernel gives, if they are the fewer.
        self.beyond: np.ndarray | None = None
        if n_beyond < kept.sum():
            whole = np.linalg.qr(self.basis[~self.free], "complete").Q
            self.beyond = np.zeros((len(design), n_beyond))
            self.beyond[~self.free] = whole[:, kept.sum() :]

    @classmethod
    def of(cls, window: Window, data: RecordData) -> "Features":
        designs, free = [], []
        size = 1 + (2 * window.M + 1) * len(window.mean)
        for span, record in zip(window.spans, data.records):
            own = np.zeros((0, size))
            if span:
                own = design_matrix(window.padded(data.signals(record)), window.M)
            rows = np.arange(len(record) if window.free else len(span))
            free.append(window.free & ((rows < span.start) | (rows >= span.stop)))
            designs.append(np.zeros((len(rows), size)))
            designs[-1][~free[-1]] = own
        return cls(np.vstack(designs), np.concatenate(free), window.M)

    def confine(self, means: np.ndarray) -> np.ndarray:
        """The nearest means that are allowed; columns may follow."""
        if self.beyond is None:
            return self.lift(self.project(means))
        excess = np.tensordot(self.beyond, means, (0, 0))
        return means - np.tensordot(self.beyond, excess, 1)

    def kernel(self, means: np.ndarray) -> Kernel:
        """The smallest kernel whose means are closest to these."""
        weights = self._to_taps @ (self.basis.T @ means)
        return Kernel(
            weights[:-1].T.reshape(means.shape[1], -1, 2 * self._M + 1), weights[-1]
        )

    def lift(self, vector: np.ndarray) -> np.ndarray:
        """The means for the weights and then the free means; columns may follow."""
        size, columns = self.basis.shape[1], vector.shape[1:]
        n_states = len(vector) // (size + self.free.sum())
        weights, own = np.split(vector, [n_states * size])
        means = np.tensordot(
            self.basis, weights.reshape(n_states, size, *columns), (1, 1)
        )
        means[self.free] = own.reshape(len(own) // n_states, n_states, *columns)
        return means

    def project(self, means: np.ndarray) -> np.ndarray:
        """The transpose of `lift`."""
        weights = np.tensordot(self.basis, means, (0, 0)).swapaxes(0, 1)
        parts = weights, means[self.free]
        return np.concatenate(
            [p.reshape(len(p) * p.shape[1], *p.shape[2:]) for p in parts]
        )

    def curvature(
        self,
        corner: np.ndarray,
        border: np.ndarray,
        diagonal: np.ndarray,
        below: np.ndarray,
    ) -> Curvature:
        """That of `ElboObjective.blocks`, in the variables of `lift`."""
        basis, free, n_states = self.basis, self.free, diagonal.shape[1]
        size = basis.shape[1]
        square = np.empty((n_states, size, n_states, size))
        links = np.empty((free.sum(), n_states, n_states, size))
        for i, j in np.ndindex(n_states, n_states):
            product = diagonal[:, i, j, None] * basis
            product[1:] += below[:, i, j, None] * basis[:-1]
            product[:-1] += below[:, j, i, None] * basis[1:]
            links[:, i, j] = product[free]
            square[i, :, j] = basis.T @ product if i <= j else square[j, :, i].T
        edge = (basis.T @ border.swapaxes(0, 1)).reshape(n_states * size, len(corner))
        dense = np.block(
            [[corner, edge.T], [edge, square.reshape(len(edge), len(edge))]]
        )
        if not free.any():
            return Curvature(dense)
        rows = np.flatnonzero(free)
        links = np.concatenate(
            [border[free], links.reshape(len(rows), n_states, len(edge))], 2
        )
        neighbours = below[rows[:-1]] * (np.diff(rows) == 1)[:, None, None]
        band = band_storage(diagonal[free], neighbours)
        return Curvature(
            dense,
            np.asfortranarray(links.reshape(len(rows) * n_states, len(dense))),
            band,
        )


class KernelObjective:
    """The steady-state loss, with the means confined to ``basis @ weights``.

    The vector holds the shared variables, the weights, and then any free means. The map
    is linear, so the sparse Hessian of the means projects exactly onto that of the
    weights.
    """

    def __init__(self, steady: ElboObjective, features: Features) -> None:
        self.steady, self.features = steady, features
        self.n_samples, self.layout = steady.n_samples, steady.layout

    def with_layout(self, layout: Layout) -> "KernelObjective":
        return KernelObjective(self.steady.with_layout(layout), self.features)

    def pack(self, theta: np.ndarray, posteriors: list[Posterior]) -> np.ndarray:
        """The vector whose means are closest to those of the posteriors."""
        return self._project(self.steady.pack(theta, posteriors))

    def posteriors(self, vector: np.ndarray) -> list[Posterior]:
        return self.steady.posteriors(self._lift(vector))

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = self.steady.value_and_gradient(self._lift(vector))
        return loss, self._project(gradient)

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        lifted = self._lift(vector), self._lift(direction)
        return self._project(self.steady.hessian_product(*lifted))

    def curvature(self, vector: np.ndarray) -> Curvature:
        return self.features.curvature(*self.steady.blocks(self._lift(vector)))

    def _lift(self, vector: np.ndarray) -> np.ndarray:
        shared, own = np.split(vector, [self.steady.n_shared])
        return np.concatenate([shared, self.features.lift(own).ravel()])

    def _project(self, lifted: np.ndarray) -> np.ndarray:
        shared, means = np.split(lifted, [self.steady.n_shared])
        own = self.features.project(means.reshape(self.n_samples, -1))
        return np.concatenate([shared, own])
