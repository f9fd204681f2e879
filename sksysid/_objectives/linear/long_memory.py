"""Sums over a predictor's transient, at a cost that does not grow with its length."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft

from sksysid._core.linalg import inverse_factor, symmetric
from sksysid._core.records import Reader, Record, excerpt
from sksysid._filters.steady_predictor import LinearPredictor
from sksysid._objectives.linear.batches import Batch

LONG_RECORD, _MOST_ROWS = 2000, 2**16
_LONG_MEMORY, _SEVERAL_STATES, _FEW_RECORDS = 128, 4, 16

Pullback = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def long_excerpt(
    readers: Iterable[Reader], shortest: int = LONG_RECORD
) -> list[Record]:
    """Return enough rows for slow modes to show, or none if no record is long."""
    records = excerpt(readers, _MOST_ROWS)[: _FEW_RECORDS // 2]
    return [record for record in records if len(record) >= shortest]


def remembers_long(predictor: LinearPredictor, batch: Batch) -> bool:
    """Return whether the sums here serve a batch, and beat those over each lag."""
    n_rows, n_records, _ = batch.y.shape
    is_large = n_rows >= LONG_RECORD and len(predictor.gain) >= _SEVERAL_STATES
    if not is_large or n_records > _FEW_RECORDS:
        return False
    counted = batch.patterns
    is_whole = np.all(counted == counted[..., :1]) and np.all(
        counted[1:] <= counted[:-1]
    )
    left = np.linalg.matrix_power(predictor.closed_loop, _LONG_MEMORY)
    return bool(is_whole and np.abs(left).max() > 1e-3)


def gramian(
    F: np.ndarray, weight: np.ndarray, length: int
) -> tuple[np.ndarray, Pullback]:
    """Return the sum of ``F^k' weight F^k`` for ``k < length``, by doubling.

    The function turns a derivative by it into those by ``F`` and by the weight.
    """
    total, power, tape = weight, F, []
    for bit in bin(length)[3:]:
        tape.append((True, total, power))
        total, power = total + power.T @ total @ power, power @ power
        if bit == "1":
            tape.append((False, total, power))
            total, power = weight + F.T @ total @ F, power @ F

    def pull(by_total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_F, by_weight, by_power = np.zeros((3, *F.shape))
        for doubles, total, power in reversed(tape):
            if doubles:
                by_power = by_power @ power.T + power.T @ by_power
                by_power += 2 * total @ power @ by_total
                by_total = by_total + power @ by_total @ power.T
            else:
                by_F += 2 * total @ F @ by_total + power.T @ by_power
                by_weight += by_total
                by_power, by_total = by_power @ F.T, F @ by_total @ F.T
        return by_F + by_power, by_weight + by_total

    return symmetric(total), pull


def spectral_information(predictor: LinearPredictor, signals: np.ndarray) -> np.ndarray:
    """Return that of one record in every entry of ``[matrix, gain]``, by rows.

    ``signals`` are the ``[x; u; 1; e]``. On the unit circle a product of two of the
    predictor's modes is a sum of them, so each mode takes one pass over the spectra.
    The first state is free, and also takes up what wraps around the record's ends.
    """
    n_states, n_rows = len(predictor.gain), len(signals)
    whiten = inverse_factor(predictor.innovation_cov)
    poles, vectors = np.linalg.eig(predictor.closed_loop)
    seen = whiten @ predictor.C @ vectors
    entry = np.linalg.solve(vectors, np.hstack([np.eye(n_states), -predictor.gain]))
    direct = np.pad(whiten, [(0, 0), (n_states, 0)])
    overlap = seen.conj().T @ seen / (1 - np.outer(poles.conj(), poles))

    z = np.exp(2j * np.pi * fft.rfftfreq(n_rows))
    spectra = np.column_stack([fft.rfft(signals, axis=0), z])
    spectra[1 : (n_rows + 1) // 2] *= np.sqrt(2)  # for their mirror images
    left = spectra.conj().T / n_rows
    sums = [(left / (z - pole)) @ spectra for pole in poles]
    reach = direct.T @ seen + entry.conj().T @ overlap * poles
    steady = (direct.T @ direct + entry.conj().T @ overlap @ entry) / 2
    rows = np.vstack([reach.T[:, :, None] * entry[:, None], steady[None]])
    half = np.tensordot(rows, [*sums, left @ spectra], (0, 0)).real.transpose(
        0, 2, 1, 3
    )
    whole = half + half.transpose(2, 3, 0, 1)

    size = len(steady) * signals.shape[1]
    first = whole[:n_states, -1, :, :-1].reshape(n_states, size)
    own = whole[:n_states, -1, :n_states, -1]
    first = inverse_factor(own + 1e-12 * np.diag(np.diag(own) + 1)) @ first
    return whole[:, :-1, :, :-1].reshape(size, size) - first.T @ first
