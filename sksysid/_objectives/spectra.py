"""A linear model as a sum of modes, and its normal equations on spectra.

::

    Y = D U + the sum over modes of  c (b U) / (z - pole)  and of its mirror image

The work does not depend on how slowly the modes decay.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

RESOLVED = 1e-10  # the least variance that normal equations show, for signals of 1
_LEAST_NEARNESS, _MANY_TERMS = 1e-3, 4000


class Modal(NamedTuple):
    """A real pole is its own mirror image, and so counts twice."""

    poles: np.ndarray  # one of each pair
    C: np.ndarray  # a column for each mode
    B: np.ndarray  # a row for each mode
    D: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> "Modal":
        poles, vectors = linalg.eig(A)
        kept, share = poles.imag >= 0, np.where(poles.imag == 0, 0.5, 1.0)[:, None]
        rows = share * np.linalg.solve(vectors + 0j, B)
        return cls(poles[kept], (C @ vectors + 0j)[:, kept], rows[kept], D)

    @property
    def sizes(self) -> np.ndarray:
        """The number of states of each mode."""
        return np.where(self.poles.imag == 0, 1, 2)

    @property
    def order(self) -> int:
        return int(self.sizes.sum())

    def matrices(self) -> tuple[np.ndarray, ...]:
        """Return a real ``A, B, C, D``, whose states are the modes' two parts."""
        blocks = ([[p.real, -p.imag], [p.imag, p.real]] for p in self.poles)
        B = np.stack([self.B.real, self.B.imag], axis=1).reshape(-1, self.B.shape[1])
        C = 2 * np.stack([self.C.real, -self.C.imag], axis=2).reshape(len(self.C), -1)
        kept = (np.arange(2) < self.sizes[:, None]).ravel()
        return (
            linalg.block_diag(*blocks)[np.ix_(kept, kept)],
            B[kept],
            C[:, kept],
            self.D,
        )

    def mirrored(self) -> "Modal":
        """Return all poles, with the mirror images last."""
        poles, C, B = (
            np.concatenate([own, own.conj()], axis)
            for own, axis in zip(self, (0, 1, 0))
        )
        return Modal(poles, C, B, self.D)

    def without(self, mode: int) -> "Modal":
        kept = np.arange(len(self.poles)) != mode
        return Modal(self.poles[kept], self.C[:, kept], self.B[kept], self.D)

    def with_modes(self, poles: np.ndarray, C: np.ndarray) -> "Modal":
        """Add modes that nothing drives yet."""
        B = np.pad(self.B, [(0, len(poles)), (0, 0)])
        return Modal(np.append(self.poles, poles), np.hstack([self.C, C]), B, self.D)


@dataclass(frozen=True)
class Spectra:
    """Each row is a frequency of one experiment."""

    z: np.ndarray
    U: np.ndarray
    Y: np.ndarray
    direct: np.ndarray  # which columns of ``U`` may act at once
    weights: np.ndarray | None = None  # the precision of each entry of ``Y``
    correlated: bool = False  # whether the outputs' errors may be so
    radius: float = np.inf  # of the poles, at most
    floor: float = RESOLVED  # a variance of the errors, under which a fit gains nothing

    @cached_property
    def products(self) -> np.ndarray:
        """Of the conjugate of each column of ``U`` with each, for every row."""
        return (self.U.conj()[:, :, None] * self.U[:, None]).reshape(len(self.z), -1)

    def behind(self, poles: np.ndarray) -> np.ndarray:
        """Return ``1 / (z - pole)``, which stays finite for a pole on a row."""
        gaps = self.z[:, None] - poles
        gaps[gaps == 0] = np.finfo(float).eps
        return 1 / gaps

    @cached_property
    def precisions(self) -> np.ndarray:
        return np.ones(self.Y.shape) if self.weights is None else self.weights

    @cached_property
    def counts(self) -> np.ndarray:
        """Of the rows that measure each output."""
        return np.count_nonzero(self.precisions, axis=0)

    @cached_property
    def log_weights(self) -> float:
        """Their sum, by which losses compare under different weights."""
        return float(np.log(self.precisions[self.precisions > 0]).sum())


class Basis:
    """The signals of some poles, and their inner products.

    They are each input behind each pole, the inputs, and two for each mode: its state,
    and that behind its pole once more. Each derivative is one of them times a vector.
    """

    def __init__(self, spectra: Spectra, poles: np.ndarray) -> None:
        self.spectra, self.poles = spectra, np.append(poles, poles.conj())
        self.once = spectra.behind(self.poles)
        self.twice = self.once**2
        weights = [np.ones(1)] if spectra.weights is None else spectra.weights.T
        # Partial fractions cancel for a pole far nearer to the circle than to any row.
        nearness = (1 - np.abs(poles)) * np.abs(self.once[:, : len(poles)]).max(axis=0)
        is_safe = spectra.radius < 1 and np.all(nearness > _LEAST_NEARNESS)
        # They also lose digits, which a response over many decades needs.
        is_worth = self.once.size > _MANY_TERMS
        summed = self._by_partial_fractions if is_safe and is_worth else self._directly
        self._sums = [summed(own[:, None] * spectra.products) for own in weights]

    def state_sizes(self, model: Modal) -> np.ndarray:
        """Return the root mean square of each state of `Modal.matrices`, roughly."""
        states = self.once * (self.spectra.U @ model.mirrored().B.T)
        sizes = np.sqrt(np.mean(abs(states) ** 2, axis=0)).reshape(2, -1).sum(axis=0)
        return np.repeat(sizes, model.sizes) + 1e-9

    def errors(self, model: Modal) -> np.ndarray:
        whole, U = model.mirrored(), self.spectra.U
        return (
            self.spectra.Y - (self.once * (U @ whole.B.T)) @ whole.C.T - U @ model.D.T
        )

    def normal_equations(
        self, model: Modal, errors: np.ndarray, whiten: np.ndarray, linear: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return half the curvature and minus half the slope of the squared errors.

        The variables are the real parts of ``B``, ``C`` and the poles, their imaginary
        parts, and the free entries of ``D``. If ``linear``, only ``B`` and ``D`` move.
        """
        whole, spectra = model.mirrored(), self.spectra
        signals, vectors = self._columns(whole, linear)
        vectors, white = whiten @ vectors, errors @ whiten.T
        white = white if spectra.weights is None else white * spectra.weights
        along = self._with_errors(whole.B, white, linear)[signals]
        slope = np.sum(along * vectors.conj().T, axis=1)
        gram = np.zeros((len(signals),) * 2, complex)
        for sums, own in zip(self._sums, np.split(vectors, len(self._sums))):
            among = _among_signals(sums, whole.B)[np.ix_(signals, signals)]
            gram += among * (own.conj().T @ own)
        n_real = len(model.C) * int(spectra.direct.sum())
        gram = _real_sides(_real_sides(gram, n_real).conj().T, n_real)
        return gram.real, _real_sides(slope.conj(), n_real).real

    def _columns(self, whole: Modal, linear: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the signal and the vector of each derivative."""
        (n, q), eye = whole.B.shape, np.eye(len(whole.C))
        signals, vectors = [], []
        for modes in np.split(np.arange(n), 2):
            signals.append((q * modes[:, None] + np.arange(q)).ravel())
            vectors.append(np.repeat(whole.C[:, modes], q, axis=1))
            if not linear:
                states = (n + 1) * q + modes
                signals += [np.tile(states, len(eye)), states + n]
                vectors += [np.repeat(eye, len(modes), axis=1), whole.C[:, modes]]
        direct = n * q + np.flatnonzero(self.spectra.direct)
        signals.append(np.tile(direct, len(eye)))
        vectors.append(np.repeat(eye, len(direct), axis=1))
        return np.concatenate(signals), np.hstack(vectors)

    def _with_errors(
        self, B: np.ndarray, errors: np.ndarray, linear: bool
    ) -> np.ndarray:
        """Return the inner product of each signal with each output's errors."""
        U, width = self.spectra.U, errors.shape[1]
        mixed = (U[:, :, None] * errors.conj()[:, None]).reshape(len(U), -1)
        once = (self.once.T @ mixed).reshape(len(B), -1, width)
        found = [once.reshape(-1, width), U.T @ errors.conj()]
        if not linear:
            found.append(np.einsum("kj,kji->ki", B, once))
            found.append((self.twice * (U @ B.T)).T @ errors.conj())
        return np.vstack(found).conj()

    def _directly(self, products: np.ndarray) -> np.ndarray:
        """Return the sums of ``conj(f[a] U[j]) f[b] U[m]``, at ``[a, b, j, m]``.

        The filters ``f`` are the poles once, then 1, and then the poles twice.
        """
        filters = np.column_stack([self.once, np.ones(len(self.once)), self.twice])
        size, q = filters.shape[1], self.spectra.U.shape[1]
        sums = np.zeros((size, size, q * q), complex)
        for k, product in enumerate(products.T):
            own = filters[rows := np.flatnonzero(product)]
            sums[..., k] = (own.conj().T * product[rows]) @ own
        return sums.reshape(size, size, q, q)

    def _by_partial_fractions(self, products: np.ndarray) -> np.ndarray:
        """The same on the unit circle, where a product of two poles is a sum."""
        q = self.spectra.U.shape[1]
        plain = products.sum(axis=0).reshape(1, 1, q, q)
        once, twice = (
            (own.T @ products).reshape(1, -1, q, q) for own in (self.once, self.twice)
        )

        def turned(sums: np.ndarray) -> np.ndarray:
            return sums.conj().transpose(1, 0, 3, 2)

        right = self.poles[None, :, None, None]
        left = turned(right)
        gap = 1 - left * right
        both = (plain + left * turned(once) + right * once) / gap
        late = (once + right * twice + left * both) / gap
        last = (both + left * turned(late) + right * late) / gap
        rows = (
            [both, turned(once), late],
            [once, plain, twice],
            [turned(late), turned(twice), last],
        )
        return np.concatenate([np.concatenate(row, axis=1) for row in rows])


def _among_signals(sums: np.ndarray, B: np.ndarray) -> np.ndarray:
    n = len(B)

    def of_signals(sums: np.ndarray) -> np.ndarray:
        """Turn the last two axes, of a filter and an input, into one of signals."""
        plain = sums[..., : n + 1, :].reshape(*sums.shape[:-2], -1)
        modes = (
            np.sum(own * B, -1) for own in (sums[..., :n, :], sums[..., n + 1 :, :])
        )
        return np.concatenate([plain, *modes], axis=-1)

    half = of_signals(sums.transpose(0, 2, 1, 3))
    return of_signals(half.conj().transpose(2, 0, 1))


def _real_sides(columns: np.ndarray, n_real: int) -> np.ndarray:
    """Turn columns of modes and their images into real and imaginary parts."""
    half = (columns.shape[-1] - n_real) // 2
    own, image, real = np.split(columns, [half, 2 * half], axis=-1)
    return np.concatenate([own + image, 1j * (own - image), real], axis=-1)
