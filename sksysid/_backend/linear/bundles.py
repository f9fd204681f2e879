"""Records side by side, so that thousands of short ones cost what one long one does."""

from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Record, stacked
from sksysid._backend.linear.steady_predictor import with_ones


class Bundle(NamedTuple):
    """Records of similar length. Time is the first axis, and the record the second."""

    inputs: np.ndarray  # with the constant channel
    y: np.ndarray  # zero where it is missing, or past a record's end
    patterns: np.ndarray  # the distinct masks of the errors that count
    which: np.ndarray  # each record's pattern
    holes: np.ndarray  # (n_holes, 2): times and outputs that every record lacks
    at_rest: bool  # whether each starts in equilibrium with its first input

    @property
    def counted(self) -> np.ndarray:
        return self.patterns[:, self.which]


def bundled(
    records: list[Record], at_rest: bool = False, feedback: bool = True
) -> list[Bundle]:
    """A predictor with ``feedback`` needs a value for each missing sample: a hole."""
    groups: dict[tuple[int, bytes], list[Record]] = {}
    for record in records:
        holes = np.flatnonzero(np.isnan(record.y)) if feedback else np.empty(0, int)
        groups.setdefault((len(record).bit_length(), holes.tobytes()), []).append(
            record
        )
    return [_bundle(group, at_rest, feedback) for group in groups.values()]


def _bundle(records: list[Record], at_rest: bool, feedback: bool) -> Bundle:
    lengths, (u, y) = np.array([len(record) for record in records]), stacked(records)
    live = np.arange(lengths.max()) < lengths[:, None]

    def side_by_side(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((*live.shape, rows.shape[1]), rows.dtype)
        padded[live] = rows
        return np.ascontiguousarray(padded.swapaxes(0, 1))

    counted = side_by_side(~np.isnan(y) | feedback)
    seen: dict[bytes, int] = {}
    which = [
        seen.setdefault(mask.tobytes(), len(seen)) for mask in counted.swapaxes(0, 1)
    ]
    patterns = counted[:, np.unique(which, return_index=True)[1]]
    holes = np.argwhere(np.isnan(records[0].y) & feedback)
    inputs, y = side_by_side(with_ones(u)), side_by_side(np.nan_to_num(y))
    return Bundle(inputs, y, patterns, np.array(which), holes, at_rest)
