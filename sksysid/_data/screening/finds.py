"""What screening finds in a record, and the view of the record without it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sksysid._core.records import Record

SPIKE, DROPOUT, STUCK, BRIDGED = "spike", "dropout", "stuck", "bridged"
CLIPPED, JUMP, WRAP, INPUT_SPIKE = "clipped", "jump", "wrap", "input spike"
# A flat top with no chatter may be a clipped sensor, or a tank that overflows.
FLAT_TOP = "flat top"
HELD = "held"  # the repeats of a sensor that is read less often than it is logged
STEPS, STRETCHES = (JUMP, WRAP), (STUCK, BRIDGED, HELD)
KINDS = frozenset({SPIKE, DROPOUT, CLIPPED, FLAT_TOP, INPUT_SPIKE, *STEPS, *STRETCHES})


@dataclass(frozen=True)
class Find:
    """Some rows of one channel. A jump or a wrap has the first row after it."""

    kind: str
    column: int  # of ``[y; u]``
    rows: np.ndarray
    measured: np.ndarray  # the values in those rows
    mended: np.ndarray  # what takes their place; NaN is a missing sample
    size: float = 0.0  # of a jump or a wrap

    def within(self, start: int, stop: int, offset: int = 0) -> "Find":
        """Return the part in these rows, with ``offset`` added to their numbers."""
        inside = (self.rows >= start) & (self.rows < stop)
        values = self.measured[inside], self.mended[inside]
        rows = self.rows[inside] + offset
        return Find(self.kind, self.column, rows, *values, self.size)


def level_changes(finds: Iterable[Find], n_columns: int) -> np.ndarray:
    """Return what these finds add to all rows before them, and to all rows after them.

    A record keeps the level after its last jump, as later data will have that one. An
    angle keeps its first turn.
    """
    changes = np.zeros((2, n_columns))
    for find in finds:
        if find.kind == JUMP:
            changes[0, find.column] += find.size
        elif find.kind == WRAP:
            changes[1, find.column] -= find.size
    return changes


class Mends(NamedTuple):
    """The finds of one record, sorted so that any of its rows are quickly mended."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    steps: np.ndarray  # the rows at which a level changes
    levels: np.ndarray  # to add before the first of those, and after each

    @classmethod
    def of(cls, finds: list[Find], n_outputs: int) -> "Mends":
        steps = sorted((f for f in finds if f.kind in STEPS), key=lambda f: f.rows[0])
        changes = np.zeros((len(steps) + 1, n_outputs))
        changes[0] = level_changes(steps, n_outputs)[0]
        for change, find in zip(changes[1:], steps):
            change[find.column] = -find.size
        others, none = [f for f in finds if f.kind not in STEPS], np.zeros(0, int)
        rows = np.concatenate([none, *(find.rows for find in others)])
        columns = np.repeat([f.column for f in others], [len(f.rows) for f in others])
        values = np.concatenate([none, *(find.mended for find in others)])
        order, firsts = np.argsort(rows), np.array([f.rows[0] for f in steps], int)
        parts = rows[order], columns[order].astype(int), values[order]
        return cls(*parts, firsts, np.cumsum(changes, axis=0))

    def applied(self, record: Record, first: int) -> Record:
        """Return a mended copy of the rows that begin at ``first``."""
        (u, y), n_outputs = record, record.y.shape[1]
        inside = slice(*np.searchsorted(self.rows, [first, first + len(y)]))
        if inside.start < inside.stop:
            both = np.hstack([y, u])
            both[self.rows[inside] - first, self.columns[inside]] = self.values[inside]
            y, u = map(np.ascontiguousarray, np.hsplit(both, [n_outputs]))
        if len(self.steps):
            y = y + self.level_at(first + np.arange(len(y)))
        return replace(record, u=u, y=y)

    def level_at(self, rows: np.ndarray) -> np.ndarray:
        """Return what the jumps and the wraps add to the outputs of these rows."""
        return self.levels[np.searchsorted(self.steps, rows, "right")]


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Return the first row of each run of True, and the row after it, as rows."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
