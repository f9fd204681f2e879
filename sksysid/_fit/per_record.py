"""Records with values of their own: their levels, and how to know them again.

A fitted model sees each record less its level, so nothing else needs to know of them.
"""

import hashlib
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._core.records import KEPT_ROWS, Record, stacked
from sksysid._core.regression import MOST_GROUPS, lag_edges, past_means, regress
from sksysid._core.units import fill_gaps
from sksysid._data.dataset import Dataset
from sksysid._fitted.result import FittedSystem
from sksysid._fitted.system import System

# With ``n`` training records, a label below ``n`` is that of a training record. The
# next ``n`` labels are for other data in the same places, and this one is for the rest.
UNKNOWN = -1
Signature = tuple[str, str]  # of the inputs with their times, and of the outputs

_LANDMARKS, _LANDMARK_ROWS = 5, 4


def less_levels(dataset: Dataset, levels: np.ndarray) -> Dataset:
    sources = [replace(s, level=level) for s, level in zip(dataset.sources, levels)]
    return replace(dataset, sources=sources)


def levels_for(fit: FittedSystem, dataset: Dataset, measured: bool) -> np.ndarray:
    """Return a training record's own level, and another's from its outputs, if any."""
    known = fit.attributes["record_offsets_"]
    levels = np.zeros((len(dataset.sources), known.shape[1]))
    for level, source in zip(levels, dataset.sources):
        if 0 <= source.label < len(known):
            level[:] = known[source.label]
        elif measured:
            rows = source.read(0, KEPT_ROWS + fit.blind_rows)
            level[:] = level_of(fit, rows, simulates=False)
    return levels


def rough_levels(records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Return them by a regression on the inputs' past, and that one's static gains."""
    n_rows, n_inputs = sum(map(len, records)), records[0].u.shape[1]
    n_groups = min(MOST_GROUPS, n_rows // (5 * n_inputs + 1))
    edges, tables = lag_edges(max(map(len, records)) // 2, n_groups), []
    for u, y in records:
        fill_gaps(y := y.copy(), np.nanmean(stacked(records).y, axis=0))
        tables.append(np.hstack([past_means(u, edges).reshape(len(u), -1), y]))
    means = np.array([table.mean(axis=0) for table in tables])
    centred = np.vstack([table - mean for table, mean in zip(tables, means)])
    n_known = n_inputs * (len(edges) - 1)
    weights = regress(centred.T @ centred, n_known, n_known).weights
    levels = means[:, n_known:] - means[:, :n_known] @ weights
    gains = weights.reshape(n_inputs, len(edges) - 1, levels.shape[1]).sum(axis=1)
    return levels - levels.mean(axis=0), gains


def level_of(fit: FittedSystem, record: Record, simulates: bool) -> np.ndarray:
    """Return a record's level by least squares, as the errors are linear in it."""
    first = min(fit.blind_rows, len(record) - 1)
    system, reader = fit.system().from_row(record, first)
    record = reader.read()
    steps = np.sqrt(np.diag(fit.attributes["R_"]))
    errors, *moved = (
        _errors(fit, system, replace(record, y=record.y - shift), simulates)
        for shift in (0 * steps, *np.diag(steps))
    )
    mixing = np.diag(1 / (errors.std(axis=0) + 1e-150))
    if not simulates and len(errors) > 10 * len(steps):
        gram = mixing @ errors.T @ errors @ mixing + 1e-9 * np.eye(len(steps))
        mixing = mixing @ np.linalg.cholesky(np.linalg.inv(gram))
    columns = np.transpose([((errors - own) @ mixing).ravel() for own in moved])
    return steps * np.linalg.lstsq(columns, (errors @ mixing).ravel(), 1e-9)[0]


def _errors(
    fit: FittedSystem, system: System, record: Record, simulates: bool
) -> np.ndarray:
    if simulates and not np.isnan(record.y).all():
        x0 = (
            system.prior(record)[0]
            if fit.traits.at_rest
            else system.initial_state(record)
        )
        return np.nan_to_num(record.y - system.simulate(record, x0)[0])
    mean, std = system.predict(record, 1)
    return np.nan_to_num((record.y - mean) / std)


def with_signatures(fit: FittedSystem, records: list[Record]) -> FittedSystem:
    signatures, landmarks = [*map(_signature, records)], [*map(_landmarks, records)]
    return replace(fit, signatures=signatures, landmarks=landmarks)


def resembled(record: Record, landmarks: list[np.ndarray]) -> int | None:
    """Return the place of the one training record that this is a part or a copy of."""
    rows = _rounded(record)
    if len(rows) < _LANDMARK_ROWS or not rows.size:
        return None
    runs = sliding_window_view(rows, _LANDMARK_ROWS, axis=0)
    matches = []
    for place, marks in enumerate(landmarks):
        hits = [(runs == m[: rows.shape[1]]).all(axis=(1, 2)).any() for m in marks]
        if sum(hits) > len(marks) / 2:
            matches.append(place)
    return matches[0] if len(matches) == 1 else None


def relabelled(dataset: Dataset, known: list[Signature], measured: bool) -> Dataset:
    """Label the records. Unless they are ``measured``, the inputs alone decide."""
    known_parts = [signature[: 1 + measured] for signature in known]
    same_count, sources = len(known) == len(dataset.sources), []
    for place, source in enumerate(dataset.sources):
        own = _signature(source.read())[: 1 + measured]
        if same_count and own == known_parts[place]:
            label = place
        elif known_parts.count(own) == 1:
            label = known_parts.index(own)
        else:
            label = len(known) + place if same_count else UNKNOWN
        sources.append(replace(source, label=label))
    return replace(dataset, sources=sources)


def _signature(record: Record) -> Signature:
    inputs = np.column_stack([record.u, record.steps().duration])
    first, second = (
        hashlib.sha256(np.nan_to_num(part, nan=np.inf).tobytes()).hexdigest()[:16]
        for part in (inputs, record.y)
    )
    return first, second


def _landmarks(record: Record) -> np.ndarray:
    """Return a few short runs of rows, which outlast trimming and rounding."""
    rows = _rounded(record)
    if len(rows) < _LANDMARK_ROWS:
        return np.zeros((0, rows.shape[1], _LANDMARK_ROWS), np.float32)
    runs = sliding_window_view(rows, _LANDMARK_ROWS, axis=0)
    return runs[np.linspace(0, len(runs) - 1, _LANDMARKS + 2).astype(int)[1:-1]]


def _rounded(record: Record) -> np.ndarray:
    rows = np.nan_to_num(np.hstack([record.u, record.y]), nan=np.inf)
    with np.errstate(over="ignore"):
        return rows.astype(np.float32)
