"""Records side by side, so that thousands of short ones cost what one long one does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sksysid._core.records import Record, stacked
from sksysid._filters.steady_predictor import with_ones
from sksysid._objectives.linear.holes import Holes


class Batch(NamedTuple):
    """Records of similar length. Time is the first axis, and the record the second."""

    inputs: np.ndarray  # with the constant channel
    y: np.ndarray  # a stand-in where it is missing, and zero past a record's end
    patterns: np.ndarray  # the distinct masks of the errors that count
    which: np.ndarray  # each record's pattern
    holes: Holes | None  # the outputs that are missing, if any are
    at_rest: bool  # whether each starts in equilibrium with its first input

    @property
    def counted(self) -> np.ndarray:
        return self.patterns[:, self.which]

    def without_holes(self) -> "Batch":
        """Return the batch in which the errors of missing outputs do not count."""
        if self.holes is None:
            return self
        patterns, which = _distinct(self.counted & ~self.holes.missing)
        return self._replace(patterns=patterns, which=which, holes=None)


def batched(
    records: list[Record], at_rest: bool = False, missing: Sequence[np.ndarray] = ()
) -> list[Batch]:
    """An output is missing where it is NaN, or where its record's mask says so."""
    groups: dict[tuple[int, bool], list[tuple[Record, np.ndarray]]] = {}
    for record, mask in zip(records, missing or (np.isnan(r.y) for r in records)):
        key = len(record).bit_length(), bool(mask.any())
        groups.setdefault(key, []).append((record, mask))
    return [_batch(group, at_rest) for group in groups.values()]


def _batch(group: list[tuple[Record, np.ndarray]], at_rest: bool) -> Batch:
    records, masks = zip(*group)
    lengths, (u, y) = np.array([*map(len, records)]), stacked([*records])
    live = np.arange(lengths.max()) < lengths[:, None]

    def side_by_side(rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((*live.shape, rows.shape[1]), rows.dtype)
        padded[live] = rows
        return np.ascontiguousarray(padded.swapaxes(0, 1))

    patterns, which = _distinct(side_by_side(np.ones(y.shape, bool)))
    holes = Holes(side_by_side(np.vstack(masks)), lengths) if masks[0].any() else None
    inputs, y = side_by_side(with_ones(u)), side_by_side(np.nan_to_num(y))
    return Batch(inputs, y, patterns, which, holes, at_rest)


def _distinct(counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct masks among the records', and which one each has."""
    seen: dict[bytes, int] = {}
    which = [
        seen.setdefault(mask.tobytes(), len(seen)) for mask in counted.swapaxes(0, 1)
    ]
    return counted[:, np.unique(which, return_index=True)[1]], np.array(which)
