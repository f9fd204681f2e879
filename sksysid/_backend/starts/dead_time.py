"""The dead time of each input, from the output error of one record in scaled units."""

from itertools import product

import numpy as np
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
_BANK = np.array(
    [0.5, 0.8, 0.93, 0.98, 0.995]
)  # poles that span most responses roughly
_JUMPS = (-8, -3, -1, 1, 3, 8)
_MOST_STATES = 4  # for each output
_SHORTEST = 5  # that is worth a warning, since a few states can stand in for less
_TELLING = 0.02  # share of an output's variance that a delay must explain to be tried


def delays_of(record: Record, structure: Structure | None = None) -> np.ndarray:
    """In whole samples, from the head of a record in any units.

    A scan finds the basin, and small models its floor.
    """
    record = record.read(0, KEPT_ROWS)
    units, delays = Units.of_records([record]), np.zeros(record.u.shape[1], int)
    u, y = units.scaled_record(record)
    fill_gaps(y, np.zeros(y.shape[1]))
    if u.size and len(y) > 20:
        record, structure = Record(u, y), structure or Structure("output")
        with one_blas_thread():
            found = _refined(record, _scan(record)[0], structure)[0]
        delays[units.kept[units.n_outputs :]] = found
    return delays


def hidden_delays(record: Record, structure: Structure) -> np.ndarray | None:
    """The delays, if they explain what twice as many states cannot."""
    rough, gain = _scan(record)
    if rough.max(initial=0) < _SHORTEST or gain < _TELLING or len(record) < 50:
        return None
    delays, delayed, undelayed = _refined(record, rough, structure)
    rival = relocated(undelayed, prefilters(2 * len(delayed.b) + 2), structure)
    is_clear = np.min(delayed.variances / rival.variances) < 1 - 2 / np.sqrt(
        len(record)
    )
    return delays if is_clear and delays.max() >= _SHORTEST else None


def _scan(record: Record) -> tuple[np.ndarray, float]:
    """The delay at which each input explains most, and how much more than at none."""
    (A, b), (u, y), n_samples = all_pass(_BANK), record, len(record)
    n_lags, y = min(_LONGEST, n_samples // 3) + 1, y - y.mean(axis=0)
    n_fft = fft.next_fast_len(n_samples + n_lags, real=True)
    delays, parts, gain = (
        np.zeros(u.shape[1], int),
        np.zeros((u.shape[1], *y.shape)),
        0.0,
    )
    # A second round sees each input with the others' parts taken out.
    for i in [*range(u.shape[1])] * (1 + (1 < u.shape[1] <= 3)):
        bank = propagate(A, np.append(0, u[:-1, i] - u[0, i])[:, None] * b)
        target = y - parts.sum(axis=0) + parts[i]
        spectra = fft.rfft(target.T, n_fft) * fft.rfft(bank.T, n_fft).conj()[:, None]
        across = np.moveaxis(fft.irfft(spectra, n_fft)[..., :n_lags], 2, 0)
        lost = np.vstack(
            [0 * b, bank[:-n_lags:-1]]
        )  # the rows that each delay pushes out
        sums = bank.sum(axis=0) - np.cumsum(lost, axis=0)
        grams = bank.T @ bank - np.cumsum(lost[:, :, None] * lost[:, None], axis=0)
        grams += (
            1e-9 * n_samples * np.eye(len(b))
            - sums[:, :, None] * sums[:, None] / n_samples
        )
        weights = np.linalg.solve(grams, across)
        explained = np.sum(weights * across, axis=1) / n_samples
        delays[i] = best = int(np.argmax(explained.sum(axis=1)))
        gain = max(gain, np.max(explained[best] - explained[0]))
        shifted = np.pad(bank, [(best, 0), (0, 0)])[:n_samples]
        parts[i] = (shifted - shifted.mean(axis=0)) @ weights[best]
    return delays, gain


def _refined(
    record: Record, rough: np.ndarray, structure: Structure
) -> tuple[np.ndarray, Regression, Record]:
    """The best delays and their fit, over the orders; and the rows that judged them."""
    # A free feedthrough would stand in for one sample of delay.
    structure, (u, y) = structure._replace(feedthrough=False), record
    # What a busy input did before the record began is unknown.
    skipped = min(rough.max() + 16, len(y) // 2) * bool(np.ptp(u[:5], axis=0).any())
    price = (u.shape[1] + y.shape[1] + 1) * np.log(len(y))

    def fit(delays: np.ndarray, starts: list[np.ndarray]) -> Regression:
        return relocated(
            Record(delay_inputs(u, delays), y).read(skipped), starts, structure
        )

    results: list[tuple[float, np.ndarray, Regression]] = []
    for n_states in range(1, _MOST_STATES * y.shape[1] + 1):
        delays = results[-1][1] if results else rough
        found, moved = fit(delays, prefilters(n_states)), True
        while moved:
            moved = False
            for unit, jump in product(np.eye(len(delays), dtype=int), _JUMPS):
                trial = np.clip(delays + jump * unit, 0, len(y) // 2)
                if (other := fit(trial, [found.poles])).cost < found.cost - 0.1:
                    delays, found, moved = trial, other, True
        results.append((found.cost + price * n_states, delays, found))
        if (
            results[-1][0] > min(score for score, _, _ in results[-3:])
            and len(results) > 2
        ):
            break
    _, delays, found = min(results, key=lambda result: result[0])
    return delays, found, record.read(skipped)
