"""Tell the training records from other data, where each has values of its own."""

import hashlib
from dataclasses import replace

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.marks import record_keys
from sksysid._backend.inference.grey_box_system import UNKNOWN
from sksysid._data.dataset import Dataset
from sksysid._fitting.fitted import Fit

Signature = tuple[str, str]  # of the inputs with their times, and of the outputs


def signatures_to_keep(fit: Fit, dataset: Dataset) -> list[Signature] | None:
    if not record_keys(fit.memory.get("params", {})):
        return None
    return [_signature(record) for record in dataset.load()]


def relabelled(dataset: Dataset, known: list[Signature], measured: bool) -> Dataset:
    """With the labels of `GreyBoxSystem`. Unless ``measured``, inputs alone decide."""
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
