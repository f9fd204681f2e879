"""Inputs whose log has noise that the plant never saw."""

from dataclasses import replace

import numpy as np
from scipy import signal

from sksysid._core.records import Record, stacked

_INPUT_LAGS, _ROWS_PER_LAG = 24, 20
_MOST_NOISE = 0.4  # of an input's variance


def with_true_inputs(records: list[Record], variances: np.ndarray) -> list[Record]:
    """Return inputs that miss the true ones by white noise that they cannot foretell.

    The noise of a log is part of it, and so shrinks the input's gain. This miss is
    process noise like any other. A Wiener filter would leave it coloured, so the filter
    here takes a little more, and fresh noise makes up for that.
    """
    u = stacked(records).u
    if np.shape(variances) not in ((), (u.shape[1],)):
        raise ValueError(
            f"input_noise has {np.size(variances)} entries, but u has {u.shape[1]} "
            "columns. Give one variance for each input, or one for all."
        )
    variances = np.minimum(variances, _MOST_NOISE * u.var(axis=0))
    inputs = [record.u.copy() for record in records]
    for j in np.flatnonzero(variances):
        mean, noise, rng = u[:, j].mean(), variances[j], np.random.default_rng(j)
        whitener = _whitener([own[:, j] - mean for own in inputs])
        for own in inputs:
            logged = np.fft.rfft(np.r_[own[:, j], own[::-1, j]] - mean)  # has no jump
            angles = np.linspace(0, np.pi, len(logged))
            power = 1 / np.abs(signal.freqz(whitener, 1, angles)[1]) ** 2
            true = np.maximum(power - noise, noise)
            kept, fresh = 1 - noise / true, rng.standard_normal(2 * len(own))
            added = np.fft.rfft(fresh) * noise * np.sqrt(kept / true)
            own[:, j] = mean + np.fft.irfft(kept * logged + added)[: len(own)]
    return [replace(record, u=own) for record, own in zip(records, inputs)]


def _whitener(signals: list[np.ndarray]) -> np.ndarray:
    """Return the taps that turn these records into noise of unit variance."""
    n_rows = sum(map(len, signals))
    n_lags = min(_INPUT_LAGS, n_rows // _ROWS_PER_LAG, max(map(len, signals)) // 4)
    window = np.lib.stride_tricks.sliding_window_view
    table = np.vstack([window(own, n_lags + 1) for own in signals if len(own) > n_lags])
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    taps = np.append(-weights, 1.0)
    return taps / (np.std(table @ taps) + 1e-8 * np.std(table) + 1e-300)
