"""The dead time of each input, from the output error of one record in scaled units."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.excerpts import KEPT_ROWS
from sksysid._backend.core.taps import delay_inputs
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.units import Units, fill_gaps
from sksysid._backend.linear.algebra import propagate
from sksysid._backend.linear.chart import Structure
from sksysid._backend.starts.relocation import (
    Regression,
    all_pass,
    prefilters,
    relocated,
)

_LONGEST = 600  # samples, or a third of the record
# Poles that span most responses roughly.
_BANK = np.array([0.5, 0.8, 0.93, 0.98, 0.995])
# What a sample of delay is worth. A spare zero imitates one, but never the reverse.
_BONUS_NATS = 2.5
_TRIAL_ITERATIONS, _NOISE_LAGS = 3, 10
_MOST_STATES = 4  # for each output
_SHORTEST = 5  # that is worth a warning, since a few states can stand in for less
# A delay is tried if it explains either share, of an output or of what is left of it.
_OF_OUTPUT, _OF_ERROR = 0.02, 0.25


class _Trial(NamedTuple):
    score: float
    delays: np.ndarray
    found: Regression


def delays_of(record: Record, structure: Structure | None = None) -> np.ndarray:
    """In whole samples, from the head of a record in any units.

    A scan finds the basin, and small models its floor.
    """
    record = record.read(0, KEPT_ROWS)
    units, delays = Units.of_records([record]), np.zeros(record.u.shape[1], int)
    u, y = units.scaled_record(record)
    fill_gaps(y, np.zeros(y.shape[1]))
    if u.size and len(y) > 20:
        record, structure = Record(u, y), structure or Structure("innovation")
        with one_blas_thread():
            rough = _scan(record)[0]
            if structure.noise != "output":
                record = _whitened(record, rough, structure)
            found = _refined(record, rough, structure)[0]
        delays[units.kept[units.n_outputs :]] = found
    return delays


def hidden_delays(
    record: Record, structure: Structure, n_states: int | None
) -> np.ndarray | None:
    """The delays, if they explain what twice as many states cannot."""
    rough, is_telling = _scan(record)
    if rough.max(initial=0) < _SHORTEST or not is_telling or len(record) < 50:
        return None
    delays, delayed, undelayed = _refined(record, rough, structure)
    n_states = min(len(delayed.b), n_states or len(delayed.b))
    rival = relocated(undelayed, prefilters(2 * n_states + 2), structure)
    is_clear = np.min(delayed.variances / rival.variances) < 1 - 2 / np.sqrt(
        len(record)
    )
    return delays if is_clear and delays.max() >= _SHORTEST else None


def _whitened(record: Record, delays: np.ndarray, structure: Structure) -> Record:
    """Filtered so that output errors are nearly white, and count as a predictor's."""
    (u, y), n_lags = record, min(_NOISE_LAGS, len(record) // 20)
    delayed = Record(delay_inputs(u, delays), y).read(min(delays.max(), len(y) // 2))
    errors = relocated(delayed, prefilters(2 * y.shape[1]), structure).errors()
    errors /= errors.std(axis=0) + 1e-150
    runs = sliding_window_view(errors, n_lags + 1, axis=0).reshape(-1, n_lags + 1)
    taps = np.append(-np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0], 1)
    held = (np.pad(part, [(n_lags, 0), (0, 0)], "edge") for part in record)
    u, y = (sliding_window_view(part, n_lags + 1, axis=0) @ taps for part in held)
    return Record(u, y).read(n_lags * bool(np.ptp(record.u[:5], axis=0).any()))


def _scan(record: Record) -> tuple[np.ndarray, bool]:
    """The delay at which each input explains most, and whether any is worth a try."""
    (A, b), (u, y), n_samples = all_pass(_BANK), record, len(record)
    n_lags, y = min(_LONGEST, n_samples // 3) + 1, y - y.mean(axis=0)
    n_fft = fft.next_fast_len(n_samples + n_lags, real=True)
    delays, parts = np.zeros(u.shape[1], int), np.zeros((u.shape[1], *y.shape))
    is_telling = False
    # A second round sees each input with the others' parts taken out.
    for i in [*range(u.shape[1])] * (1 + (1 < u.shape[1] <= 3)):
        bank = propagate(A, np.append(0, u[:-1, i] - u[0, i])[:, None] * b)
        target = y - parts.sum(axis=0) + parts[i]
        spectra = fft.rfft(target.T, n_fft) * fft.rfft(bank.T, n_fft).conj()[:, None]
        across = np.moveaxis(fft.irfft(spectra, n_fft)[..., :n_lags], 2, 0)
        # The rows that each delay pushes out.
        lost = np.vstack([0 * b, bank[:-n_lags:-1]])
        sums = bank.sum(axis=0) - np.cumsum(lost, axis=0)
        grams = bank.T @ bank - np.cumsum(lost[:, :, None] * lost[:, None], axis=0)
        grams += (
            1e-9 * n_samples * np.eye(len(b))
            - sums[:, :, None] * sums[:, None] / n_samples
        )
        weights = np.linalg.solve(grams, across)
        explained = np.sum(weights * across, axis=1) / n_samples
        delays[i] = best = int(np.argmax(explained.sum(axis=1)))
        needed = np.clip(
            _OF_ERROR * (target.var(axis=0) - explained[best]), 1e-4, _OF_OUTPUT
        )
        is_telling |= bool(np.any(explained[best] - explained[0] > needed))
        shifted = np.pad(bank, [(best, 0), (0, 0)])[:n_samples]
        parts[i] = (shifted - shifted.mean(axis=0)) @ weights[best]
    return delays, is_telling


def _refined(
    record: Record, rough: np.ndarray, structure: Structure
) -> tuple[np.ndarray, Regression, Record]:
    """The best delays and their fit, over the orders; and the rows that judged them."""
    # A free feedthrough would stand in for one sample of delay.
    structure, (u, y) = structure._replace(feedthrough=False), record
    # What a busy input did before the record began is unknown.
    skipped = min(rough.max() + 16, len(y) // 2) * bool(np.ptp(u[:5], axis=0).any())
    price = (u.shape[1] + y.shape[1] + 1) * np.log(len(y))

    def fit(delays: np.ndarray, starts: list[np.ndarray], *limit: int) -> _Trial:
        delayed = Record(delay_inputs(u, delays), y).read(skipped)
        found = relocated(delayed, starts, structure, *limit)
        score = found.cost + price * len(found.b) - _BONUS_NATS * delays.sum()
        return _Trial(score, delays, found)

    results: list[_Trial] = []
    for n_states in range(1, _MOST_STATES * y.shape[1] + 1):
        best = fit(results[-1].delays if results else rough, prefilters(n_states))
        units = np.eye(len(rough), dtype=int)
        pending = deque(jumps := [*units, *-units, *-2 * units])
        while pending:
            jump = pending.popleft()
            delays = np.clip(best.delays + jump, 0, len(y) // 2)
            trial = fit(delays, [best.found.poles], _TRIAL_ITERATIONS)
            if trial.score < best.score - 0.1 and (delays != best.delays).any():
                best, pending = trial, deque([2 * jump, *jumps])
        results.append(best)
        if best.score > min(result.score for result in results):
            break
    _, delays, found = min(results, key=lambda result: result.score)
    return delays, found, record.read(skipped)
