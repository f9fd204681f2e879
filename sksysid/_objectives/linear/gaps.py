"""The gaps of a record: their stand-ins, and the rows near them that moments lack."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sksysid._core.records import LazyRecord, Reader, Record
from sksysid._data.moments import LagMoments, lag_products

_CHUNK = 2**15  # rows that are filled at once
_LONG_GAP, _SHORTEST_PIECE = 64, 256  # rows
_LEAST_SHARE = 0.25  # of all rows, that the pieces between long gaps must keep


@dataclass(frozen=True)
class Gaps:
    """Where outputs are missing, and what stands in for them in the lag moments."""

    readers: list[Reader]
    rows: list[np.ndarray]  # of each record, those that lack an output
    filled: list[np.ndarray]  # the outputs that stand in for those rows

    def read(self, index: int, start: int, stop: int) -> tuple[Record, Record]:
        """Return some rows of one record: as they were measured, and filled."""
        record, rows = self.readers[index].read(start, stop), self.rows[index]
        inside, y = slice(*np.searchsorted(rows, [start, stop])), record.y.copy()
        y[rows[inside] - start] = self.filled[index][inside]
        return record, replace(record, y=y)

    def filled_readers(self) -> list[Reader]:
        return [self._filled(i, 0, len(own)) for i, own in enumerate(self.readers)]

    def filled_pieces(self) -> list[Reader]:
        """Return the filled records, cut at their long gaps if that leaves enough.

        Over a long gap the stand-ins follow their own model, and no longer the plant.
        """
        pieces = []
        for index, (reader, rows) in enumerate(zip(self.readers, self.rows)):
            gaps = runs_among(rows)
            gaps = gaps[gaps[:, 1] - gaps[:, 0] >= _LONG_GAP]
            for start, stop in np.r_[0, gaps.ravel(), len(reader)].reshape(-1, 2):
                if stop - start >= _SHORTEST_PIECE:
                    pieces.append(self._filled(index, int(start), int(stop)))
        is_enough = sum(map(len, pieces)) >= _LEAST_SHARE * sum(map(len, self.readers))
        return pieces if is_enough else self.filled_readers()

    def _filled(self, index: int, first: int, end: int) -> Reader:
        def fetch(start: int, stop: int) -> Record:
            return self.read(index, first + start, first + stop)[1]

        return LazyRecord(end - first, fetch)

    def n_rows_around(self, width: int) -> int:
        return sum(
            np.ptp(self._spans(rows, width), axis=1).sum()
            for rows in self.rows
            if len(rows)
        )

    def around(self, width: int) -> tuple[list[Record], list[Record]]:
        """Every stretch within ``width`` of a gap: as it was measured, and filled."""
        pairs = [
            self.read(index, start, stop)
            for index, rows in enumerate(self.rows)
            for start, stop in (self._spans(rows, width) if len(rows) else ())
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def refilled(
        self, moments: list[LagMoments], fill: Callable[[Record, bool], np.ndarray]
    ) -> tuple["Gaps", list[LagMoments]]:
        """Return the gaps with other stand-ins, and the records' moments with those.

        ``fill`` completes the outputs of some rows, and is told if they open a record.
        """
        gaps = replace(self, filled=[own.copy() for own in self.filled])
        moments, margin = [*moments], moments[0].max_lag
        for index, rows in enumerate(self.rows):
            cuts = np.flatnonzero(np.diff(rows // _CHUNK)) + 1
            for chosen in np.split(np.arange(len(rows)), cuts) if len(rows) else ():
                start = max(rows[chosen[0]] - margin, 0)
                stop = rows[chosen[-1]] + margin + 1
                measured, (u, old) = gaps.read(index, start, stop)
                # Earlier rows are filled already, so a long gap goes on from those.
                places, y, new = rows[chosen] - start, old.copy(), old.copy()
                y[places[0] :] = measured.y[places[0] :]
                new[places] = fill(Record(u, y), start == 0)[places]
                gaps.filled[index][chosen] = new[places]
                versions = np.hstack([old, u]), np.hstack([new, u])
                moments[index] = _changed(moments[index], start, *versions)
        return gaps, moments

    @staticmethod
    def _spans(rows: np.ndarray, width: int) -> np.ndarray:
        apart = np.diff(rows) > 2 * width
        firsts, lasts = rows[np.append(True, apart)], rows[np.append(apart, True)]
        return np.column_stack([np.maximum(firsts - width, 0), lasts + width + 1])


def runs_among(rows: np.ndarray) -> np.ndarray:
    """Return the start and the stop of each run of consecutive rows: (n_runs, 2)."""
    _, firsts, counts = np.unique(
        rows - np.arange(len(rows)), return_index=True, return_counts=True
    )
    return np.column_stack([rows[firsts], rows[firsts] + counts])


def _changed(
    moments: LagMoments, start: int, old: np.ndarray, new: np.ndarray
) -> LagMoments:
    """Return the moments with ``new`` rows for ``old``, which span all their lags."""
    max_lag, head, tail = moments.max_lag, moments.head, moments.tail
    if len(new) == moments.n_rows:
        return LagMoments.of(new, max_lag)
    n_later = moments.n_rows - start - len(new)
    return LagMoments(
        moments.n_rows,
        moments.sums + np.sum(new - old, axis=0),
        moments.products + lag_products(new, max_lag) - lag_products(old, max_lag),
        np.vstack([head[:start], new[: max(max_lag - start, 0)]]),
        np.vstack([new[-max_lag:], tail[max(max_lag - n_later, 0) :]])[-max_lag:],
    )
