"""Find where the records of a test fold meet, if their labels were withheld.

Without metadata routing, scikit-learn gives ``records`` to ``fit`` and not to
``score``. A simulation that runs on across a join is wrong until the plant settles.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._core.records import Record
from sksysid._core.thresholds import JOIN_CURE, JOIN_OVER_MEDIAN, JOIN_OVER_TRAINING
from sksysid._data.dataset import Dataset
from sksysid._data.packing import Packing
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import Evidence

_SETTLING = 20  # rows in which a filter forgets its first state
_WIDTHS = 1, 10  # rows that are averaged: to place a large jump, and to see a small one


def check_scored(
    estimator: Any, u: Any, y: Any, records: Any
) -> tuple[Dataset, Packing]:
    """Validate data to be scored, and cut them at any join that has lost its label."""
    dataset, packing = estimator._check_measured(u, y, records)
    is_fold = not packing.is_list and type(dataset.sources[0].y) is np.ndarray
    if not (estimator._had_records and records is None and is_fold):
        return dataset, packing
    usual = usual_changes(estimator)
    joins = [
        source.start + row
        for source in dataset.sources
        for row in _joins(estimator, source.read(), usual)
    ]
    if not joins:
        return dataset, packing
    warn(
        "The model was fitted with records, but is scored without them. The state "
        f"jumps at the rows {joins}, so each is taken to start a record. To say where "
        "they start, pass records; in cross-validation, that needs "
        "sklearn.set_config(enable_metadata_routing=True)."
    )
    labels = np.searchsorted(joins, np.arange(dataset.n_samples), side="right")
    return estimator._check_measured(u, y, labels)


def usual_changes(estimator: Any) -> np.ndarray:
    """Return the largest changes of the errors in training."""
    if estimator._fitted.outline is not None:
        return estimator._fitted.outline.error_changes
    usual = np.zeros((len(_WIDTHS), estimator.n_outputs_))
    for record in estimator._fitted.excerpt:
        usual = np.maximum(usual, _changes(estimator, record).max(axis=0))
    return usual


def _joins(estimator: Any, record: Record, usual: np.ndarray) -> list[int]:
    """Return the rows at which the errors change, in a way that a fresh state cures."""
    changes = _changes(estimator, record)
    medians = np.ma.median(np.ma.masked_equal(changes, 0), axis=0).filled(1.0)
    limits = np.maximum(JOIN_OVER_TRAINING * usual, JOIN_OVER_MEDIAN * medians)
    sharp, broad = (changes / limits).max(axis=2).T
    reach, joins = _SETTLING + estimator._current_fit().blind_rows, [0]
    seen = 0
    for row in np.flatnonzero((sharp > 1) | (broad > 1)).tolist():
        if row < max(seen, joins[-1] + reach):
            continue
        near = slice(row, row + _WIDTHS[1] + 1)
        is_sharp = sharp[near] > 1
        row += int(np.argmax(is_sharp if is_sharp.any() else broad[near]))
        first, seen = max(joins[-1], row - 3 * reach), row + 2
        if _is_join(estimator, record.read(first, row + reach), row - first):
            joins.append(row)
        elif is_sharp.any():  # a spike, which must not upset the tests of later rows
            y = record.y.copy()
            y[near][is_sharp] = np.nan
            record = replace(record, y=y)
    return joins[1:]


def _is_join(estimator: Any, record: Record, row: int) -> bool:
    """Whether only a fresh state at this row brings the errors back to their size."""
    y = record.y.copy()
    y[row] = np.nan
    earlier, on = np.split(_errors(estimator, replace(record, y=y)), [row])
    anew = _errors(estimator, record.read(row))[1:]
    usual, uncured, cured = (
        np.ma.masked_invalid(own**2).mean(axis=0).filled(1.0).clip(1.0)
        for own in (earlier, on, anew)
    )
    is_usual = (cured < JOIN_CURE**2 * usual).all()
    return bool(is_usual and (uncured > JOIN_CURE * cured).any())


def _errors(estimator: Any, record: Record) -> np.ndarray:
    return Evidence(estimator, [record], False, [None], [0.0]).innovations[0]


def _changes(estimator: Any, record: Record) -> np.ndarray:
    """Return how far the mean one-step error moves at each row, where a bias cancels.

    The shape is (n_samples, n_widths, n_outputs).
    """
    errors = _errors(estimator, record)
    changes = np.zeros((len(errors), len(_WIDTHS), errors.shape[1]))
    for i, own in enumerate(errors.T):
        rows = np.flatnonzero(~np.isnan(own))[_SETTLING // 2 :]
        sums = np.append(0.0, np.cumsum(own[rows]))
        for j, n in enumerate(_WIDTHS):
            at = np.arange(n, len(rows) - n + 1)
            moves = sums[at + n] - 2 * sums[at] + sums[at - n]
            changes[rows[at], j, i] = np.abs(moves) / n
    return changes
