"""The bounded part of the training data that a fit keeps for its reports."""

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._data.dataset import Dataset
from sksysid._data.digest import EXCERPT_ROWS
from sksysid._fitting.result import Fit


def keep_excerpt(
    fit: Fit, dataset: Dataset, earlier: Fit | None = None, continues: bool = False
) -> None:
    kept = training_excerpt(earlier) if earlier else []
    for source in dataset.sources:
        room = EXCERPT_ROWS - sum(len(y) for _, y in kept)
        if room <= 0:
            break
        record = source.read(0, room)
        if continues and kept:
            record = Record(*map(np.vstack, zip(kept.pop(), record)))
        kept.append(record)
        continues = False
    fit.memory["excerpt"] = [(np.array(u), np.array(y)) for u, y in kept]


def training_excerpt(fit: Fit) -> list[Record]:
    """The first training samples, as they were given."""
    return [Record(u, y) for u, y in fit.memory["excerpt"]]
