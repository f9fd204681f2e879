"""Tell the training records from other data, where each has values of its own."""

import hashlib
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._backend.core.contracts import Record
from sksysid._backend.inference.fitted import FittedSystem
from sksysid._data.dataset import Dataset

# With ``n`` training records, a label below ``n`` is that of a training record. The
# next ``n`` labels are for other data in the same places, and this one is for the rest.
UNKNOWN = -1
Signature = tuple[str, str]  # of the inputs with their times, and of the outputs

_LANDMARKS, _LANDMARK_ROWS = 5, 4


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
