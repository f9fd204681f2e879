"""Inputs whose log has noise that the plant never saw."""

from dataclasses import replace

import numpy as np
from scipy import signal

from sksysid._core.records import Record, stacked

_INPUT_LAGS, _ROWS_PER_LAG = 24, 20
_MOST_NOISE = 0.9  # of an input's variance


def with_true_inputs(
    records: list[Record], variances: np.ndarray
) -> tuple[list[Record], np.ndarray]:
    """Return the inputs' means given their whole log, and the share of noise left.

    The noise of a logged input is correlated with it, and shrinks its gain. What the
    mean leaves is not, and so it is process noise like any other.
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
        centred = [own[:, j] - u[:, j].mean() for own in inputs]
        whitener = _whitener(centred)
        angles = np.linspace(0, np.pi, 200)
        least = 1 / np.abs(signal.freqz(whitener, 1, angles)[1]).max() ** 2
        taps = min(variances[j], 1.5 * least) * np.correlate(whitener, whitener, "full")
        for own, column in zip(inputs, centred):
            padded = np.pad(column, len(whitener) - 1, "symmetric")
            own[:, j] -= np.convolve(padded, taps, "valid")
    shares = 1 - variances / (u.var(axis=0) + 1e-300)
    return [replace(r, u=own) for r, own in zip(records, inputs)], shares


def _whitener(signals: list[np.ndarray]) -> np.ndarray:
    """Return the taps that turn these records into noise of unit variance."""
    n_rows = sum(map(len, signals))
    n_lags = min(_INPUT_LAGS, n_rows // _ROWS_PER_LAG, max(map(len, signals)) // 4)
    window = np.lib.stride_tricks.sliding_window_view
    table = np.vstack([window(own, n_lags + 1) for own in signals if len(own) > n_lags])
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    taps = np.append(-weights, 1.0)
    return taps / (np.std(table @ taps) + 1e-8 * np.std(table) + 1e-300)
