"""What a test against past inputs must allow for, when the errors are not white."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from sksysid._core.linalg import propagate
from sksysid._core.records import Record
from sksysid._core.regression import filtered, lag_edges, past_means
from sksysid._fitted.result import FittedSystem
from sksysid.diagnostics._fitted import Evidence
from sksysid.diagnostics._response_test import residuals

Columns = list[np.ndarray]  # for each record

_MOST_GROUPS, _ROWS_PER_WEIGHT = 16, 20


def beyond_noise(
    evidence: Evidence, white: Columns, by_simulation: bool
) -> tuple[Columns, Callable[[int], Columns]]:
    """Return the errors to test, and for each the regressors that may explain it.

    Those are the errors' own past. A simulation's parameters have not whitened their
    errors, and so the changes of its response that they can make are further ones.
    """
    fit: FittedSystem = evidence.estimator._current_fit()
    errors = white
    if by_simulation:
        rests = [part.rest for part in residuals(fit, evidence.records)]
        pooled = np.ma.masked_invalid(np.vstack(rests))
        mean, std = pooled.mean(axis=0).filled(0), pooled.std(axis=0).filled(0)
        errors = [np.nan_to_num((rest - mean) / (std + 1e-300)) for rest in rests]
        (system, lagged), directions = fit.lagged_system(), fit.deviations()
    n_rows, width = evidence.n_samples // _ROWS_PER_WEIGHT, errors[0].shape[1]
    edges = lag_edges(n_rows, min(n_rows // width, _MOST_GROUPS))
    pasts = [past_means(e, edges) for e in errors]
    shared = [np.c_[own.reshape(len(own), -1), np.ones(len(own))] for own in pasts]

    def with_changes(output: int) -> Columns:
        own = np.vstack([past[:, output] for past in pasts])
        weights = np.linalg.lstsq(own, np.vstack(errors)[:, output])[0]
        weights = np.repeat(weights / np.diff(edges), np.diff(edges))
        columns = []
        for record, past in zip(evidence.records, shared):
            u = lagged.of(record.u - record.u[0])
            x = _states(system.A, u @ system.B.T)
            changes = [
                _states(system.A, x @ d.A.T + u @ d.B.T) @ system.C[output]
                + (x @ d.C[output] + u @ d.D[output])
                for d in directions
            ]
            moves = np.nan_to_num(np.reshape(changes, (-1, len(u))).T)
            columns.append(np.c_[past, filtered(Record(u, moves), weights).y])
        return _orthonormal(columns)

    return errors, with_changes if by_simulation else lambda _: _orthonormal(shared)


def less_regression(errors: Columns, basis: Columns) -> tuple[Columns, int]:
    """Return what orthonormal columns leave of the errors, and the columns' number."""
    weights = np.sum([e @ own for e, own in zip(errors, basis)], axis=0) / sum(
        map(len, errors)
    )
    left = [(e - own @ weights) * (e != 0) for e, own in zip(errors, basis)]
    return left, basis[0].shape[1]


def _orthonormal(columns: Columns) -> Columns:
    """Return a basis whose columns have a mean square of one."""
    whole = np.vstack(columns)
    basis = linalg.orth(whole / (np.linalg.norm(whole, axis=0) + 1e-300), 1e-6)
    return np.split(basis * np.sqrt(len(whole)), np.cumsum([*map(len, columns)])[:-1])


def _states(A: np.ndarray, drive: np.ndarray) -> np.ndarray:
    return propagate(A, np.vstack([0 * drive[:1], drive[:-1]]))
