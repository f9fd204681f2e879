"""How a model's one-step errors compare with those of least squares on past samples."""

from dataclasses import replace

import numpy as np

from sksysid._core.equations import Belief, Equations, Params, count_states
from sksysid._core.records import Record, stacked
from sksysid._core.regression import unexplained
from sksysid._core.thresholds import (
    FILTERED_CLIFF,
    OFFSET_NATS,
    SLIGHT_SHORTFALL,
    SOUND_SIMULATION,
)
from sksysid._filters.extended import filter_record, output_moments, smooth_record
from sksysid._fitted.response_test import SimulationResidual, regress_on_inputs

_MOST_LAGS, _ROWS_PER_WEIGHT = 10, 10
_SPECTRUM_ROWS = 100
_NEGLIGIBLE = 1e-3  # of an output's spread


def filter_ratio(model: Equations, p: Params, records: list[Record]) -> float:
    """The `error_ratio` of the model's Kalman filter, or 1 if only its noise is off."""
    is_raw = ~_are_filtered(max(records, key=len).y)
    errors = [is_raw * (record.y - _predicted(model, p, record)) for record in records]
    ratio = error_ratio(records, errors, count_states(p))
    return (
        1.0 if ratio > SLIGHT_SHORTFALL and simulates_well(model, p, records) else ratio
    )


def _are_filtered(y: np.ndarray) -> np.ndarray:
    """Which outputs lack a floor of noise, so that their past foretells them."""
    if len(y) < _SPECTRUM_ROWS:
        return np.zeros(y.shape[1], bool)
    changes = np.nan_to_num(np.diff(y, axis=0))
    taper = np.kaiser(len(changes), 20)[:, None]
    bands = np.array_split(np.abs(np.fft.rfft(taper * changes, axis=0)) ** 2, 5)
    return np.median(bands[1], axis=0) > FILTERED_CLIFF * np.median(bands[-1], axis=0)


def simulates_well(model: Equations, p: Params, records: list[Record]) -> bool:
    """Whether a free run leaves little, and the inputs explain little of that.

    On smooth measurements, a regression predicts far better than a right model does.
    """
    parts = []
    for record in records:
        x0 = smooth_record(model, p, record).mean[0]
        unseen = replace(record, y=np.nan * record.y)
        response = _predicted(model, p, unseen, Belief(x0, np.zeros(2 * x0.shape)))
        parts.append(SimulationResidual(record.u, response, record.y - response))
    if not all(np.isfinite(part.response).all() for part in parts):
        return False
    regression = regress_on_inputs(parts, np.zeros(records[0].u.shape[1], int))
    return bool(
        np.all(regression.left < SOUND_SIMULATION)
        and not regression.contradicts().any()
    )


def _predicted(
    model: Equations, p: Params, record: Record, first: Belief | None = None
) -> np.ndarray:
    before = filter_record(model, p, record, first).before
    return output_moments(model, p, before, record.steps())[0]


def error_ratio(
    records: list[Record], errors: list[np.ndarray], n_states: int
) -> float:
    """For the worst output; 1 if too few samples are complete to tell."""
    y, (rows, past) = stacked(records).y, _regressors(records, n_states)
    n_rows, n_weights = past.shape
    if n_rows < 3 * n_weights + 30:
        return 1.0
    centred = y[rows] - y[rows].mean(axis=0)
    left = unexplained(past - past.mean(axis=0), centred)
    # Akaike's final prediction error: what the regression would leave on new data.
    rival = np.mean(left**2, axis=0) * (n_rows + n_weights) / (n_rows - n_weights)
    own = np.mean(np.vstack(errors)[rows] ** 2, axis=0)
    floor = _NEGLIGIBLE**2 * np.where(centred.any(axis=0), centred.var(axis=0), np.inf)
    ratios = np.where(own < floor, 1.0, own / np.maximum(rival, floor))
    return float(np.sqrt(ratios.max())) if np.isfinite(own).all() else np.inf


def needs_a_constant(record: Record) -> bool:
    """Whether that regression clearly gains by one, for any output."""
    rows, past = _regressors([record], 0)
    if len(rows) < 3 * past.shape[1] + 30:
        return False
    y = record.y[rows]
    without, given = (
        np.sum(unexplained(columns, y) ** 2, axis=0)
        + _NEGLIGIBLE**4 * np.sum(y**2, axis=0)
        for columns in (past, np.column_stack([past, np.ones(len(rows))]))
    )
    return bool(len(rows) * np.log(np.max(without / given)) > 2 * OFFSET_NATS)


def _regressors(records: list[Record], n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a complete past, and that past with the present inputs."""
    u, y = stacked(records)
    n_channels = u.shape[1] + y.shape[1]
    n_lags = int(np.clip(len(y) // (_ROWS_PER_WEIGHT * n_channels), 1, _MOST_LAGS))
    # A filter takes some samples to find the state.
    settled = np.concatenate([np.arange(len(r)) >= n_lags + n_states for r in records])
    rows, signals = np.flatnonzero(settled), np.hstack([y, u])
    complete = ~np.isnan(y).any(axis=1)
    rows = rows[np.all([complete[rows - lag] for lag in range(n_lags + 1)], axis=0)]
    return rows, np.hstack([u[rows], *(signals[rows - 1 - k] for k in range(n_lags))])
