"""The few rows of a long record that lag moments cannot stand for: those near a gap."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._backend.core.contracts import Reader, Record


@dataclass(frozen=True)
class Gaps:
    """Where outputs are missing, and what stands in for them in the lag moments."""

    readers: list[Reader]
    rows: list[np.ndarray]  # of each record, those that lack an output
    filled: list[np.ndarray]  # the outputs that stand in for those rows

    def n_rows_around(self, width: int) -> int:
        return sum(
            np.ptp(self._spans(rows, width), axis=1).sum()
            for rows in self.rows
            if len(rows)
        )

    def around(self, width: int) -> tuple[list[Record], list[Record]]:
        """Every stretch within ``width`` of a gap: as it was measured, and filled."""
        measured, completed = [], []
        for reader, rows, filled in zip(self.readers, self.rows, self.filled):
            for start, stop in self._spans(rows, width) if len(rows) else ():
                measured.append(record := reader.read(start, stop))
                inside = slice(*np.searchsorted(rows, [start, stop]))
                y = record.y.copy()
                y[rows[inside] - start] = filled[inside]
                completed.append(replace(record, y=y))
        return measured, completed

    @staticmethod
    def _spans(rows: np.ndarray, width: int) -> np.ndarray:
        apart = np.diff(rows) > 2 * width
        firsts, lasts = rows[np.append(True, apart)], rows[np.append(apart, True)]
        return np.column_stack([np.maximum(firsts - width, 0), lasts + width + 1])
