"""The dead time of each input, from the output error of one record in scaled units."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.delays import delay_inputs
from sksysid._backend.core.excerpts import KEPT_ROWS
from sksysid._backend.core.system import NOISE_FLOOR
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.units import Units, fill_gaps
from sksysid._backend.linear.algebra import propagate
from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.pasts import (
    MOST_GROUPS,
    filtered,
    lag_edges,
    past_means,
    regress,
)
from sksysid.models.linear.starts.relocation import (
    Regression,
    all_pass,
    prefilters,
    relocated,
)

_LONGEST_HIDDEN = 600  # samples, up to which a fit looks for a delay unasked
# Poles that span most responses roughly.
_BANK = np.array([0.5, 0.8, 0.93, 0.98, 0.995])
# What a sample of delay is worth. A spare zero imitates one, but never the reverse.
_BONUS_NATS = 2.5
# What a delay must gain over none. For each factor e, as the longer a delay is, the
# more there are to try; and for each sample, as each takes a row from the fit.
_TOLL_NATS, _ROW_NATS = 2.0, 0.05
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
            white = _whitened(record, np.zeros(u.shape[1], int))
            white = _whitened(record, _scan(white, len(y) // 3)[0])
            rough = _scan(white, len(y) // 3)[0]
            found = _refined(white, rough, structure)[0]
        delays[units.kept[units.n_outputs :]] = found
    return delays


def hidden_delays(
    record: Record, structure: Structure, n_states: int | None
) -> np.ndarray | None:
    """The delays, if they explain what twice as many states cannot."""
    rough, is_telling = _scan(record, min(_LONGEST_HIDDEN, len(record) // 3))
    if rough.max(initial=0) < _SHORTEST or not is_telling or len(record) < 50:
        return None
    delays, delayed, undelayed = _refined(record, rough, structure)
    n_states = min(len(delayed.b), n_states or len(delayed.b))
    rival = relocated(undelayed, prefilters(2 * n_states + 2), structure)
    is_clear = np.min(delayed.variances / rival.variances) < 1 - 2 / np.sqrt(
        len(record)
    )
    return delays if is_clear and delays.max() >= _SHORTEST else None


def _whitened(record: Record, delays: np.ndarray) -> Record:
    """Filter it so that output errors are nearly white, and count as a predictor's.

    The filter comes from a regression of each output on its own past and the inputs',
    which neither drift nor feedback misleads.
    """
    (u, y), n_lags = record, min(_NOISE_LAGS, len(record) // 20)
    edges = lag_edges(len(y) // 8, min(len(y) // (8 * u.shape[1]), MOST_GROUPS))
    inputs = past_means(delay_inputs(u, delays), edges).reshape(len(y), -1)
    runs = sliding_window_view(y, n_lags + 1, axis=0).reshape(len(y) - n_lags, -1)
    gram = len(runs) * np.cov(np.hstack([inputs[n_lags:], runs]), rowvar=False)
    left = regress(gram, inputs.shape[1], inputs.shape[1]).left
    left = left.reshape(2 * (y.shape[1], n_lags + 1))
    own = np.einsum("oioj->oij", left) + len(y) * NOISE_FLOOR * np.eye(n_lags + 1)
    # One filter serves all outputs, each weighed by its own error.
    pooled = np.tensordot(np.linalg.inv(own)[:, -1, -1], own, 1)
    white = filtered(record, np.linalg.solve(pooled[:-1, :-1], pooled[:-1, -1])[::-1])
    return white.read(n_lags) if _is_busy(u) else white


def _is_busy(u: np.ndarray) -> bool:
    return bool(np.ptp(u[:5], axis=0).any())


def delay_toll(delays: np.ndarray) -> np.ndarray:
    """Return the nats that each delay must gain over none."""
    return _TOLL_NATS * np.log1p(delays) + _ROW_NATS * delays


def _scan(record: Record, longest: int) -> tuple[np.ndarray, bool]:
    """The delay at which each input explains most, and whether any is worth a try."""
    (A, b), (u, y), n_samples = all_pass(_BANK), record, len(record)
    n_lags, y = longest + 1, y - y.mean(axis=0)
    n_fft = fft.next_fast_len(n_samples + n_lags, real=True)
    delays, parts = np.zeros(u.shape[1], int), np.zeros((u.shape[1], *y.shape))
    is_telling = False
    # A second round sees each input with the others' parts taken out.
    for i in [*range(u.shape[1])] * (2 if 1 < u.shape[1] <= 3 else 1):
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
        left = np.maximum(target.var(axis=0) - explained, NOISE_FLOOR)
        costs = n_samples / 2 * np.log(left).sum(axis=1) + delay_toll(np.arange(n_lags))
        delays[i] = best = int(np.argmin(costs))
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
    skipped = min(rough.max() + 16, len(y) // 2) if _is_busy(u) else 0
    price = (u.shape[1] + y.shape[1] + 1) * np.log(len(y))

    def fit(delays: np.ndarray, starts: list[np.ndarray], *limit: int) -> _Trial:
        delayed = Record(delay_inputs(u, delays), y).read(skipped)
        found = relocated(delayed, starts, structure, *limit)
        score = found.cost + price * len(found.b) + delay_toll(delays).sum()
        return _Trial(score, delays, found)

    results: list[_Trial] = []
    units, longest = np.eye(len(rough), dtype=int), max(len(y) // 3, rough.max())
    for n_states in range(1, _MOST_STATES * y.shape[1] + 1):
        best = fit(results[-1].delays if results else rough, prefilters(n_states))
        pending = deque(jumps := [*units, *-units, *-2 * units])
        while pending:
            jump = pending.popleft()
            delays = np.clip(best.delays + jump, 0, longest)
            trial = fit(delays, [best.found.poles], _TRIAL_ITERATIONS)
            if trial.score < best.score - 0.1 and (delays != best.delays).any():
                best, pending = trial, deque([2 * jump, *jumps])
        results.append(best)
        if best.score > min(result.score for result in results):
            break
    best = min(results, key=lambda result: result.score)
    for jump in units:
        for _ in best.found.b:  # each state has one zero, to stand in for one sample
            trial = fit(best.delays + jump, [best.found.poles], _TRIAL_ITERATIONS)
            if trial.found.cost > best.found.cost + _BONUS_NATS:
                break
            best = trial
    return best.delays, best.found, record.read(skipped)
