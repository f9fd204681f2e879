"""Records that are read on demand, and their division into mini-batches."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sksysid._backend.core.contracts import Record


class Reader(Protocol):
    """One experiment that need not be in memory."""

    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> Record: ...


@dataclass(frozen=True)
class Loaded:
    """A `Reader` of a record in memory."""

    record: Record

    def __len__(self) -> int:
        return len(self.record.y)

    def read(self, start: int, stop: int) -> Record:
        return Record(self.record.u[start:stop], self.record.y[start:stop])


class Piece(NamedTuple):
    """The contiguous samples of one mini-batch."""

    record: int
    start: int
    stop: int
    held_out: bool

    @property
    def length(self) -> int:
        return self.stop - self.start


def cut(spans: list[range], size: int, held_share: float) -> list[Piece]:
    """Pieces of at most ``size`` samples, in order. Each span's end is held out."""
    pieces = []
    for record, span in enumerate(spans):
        split = span.stop - int(held_share * len(span))
        for start, stop in (span.start, split), (split, span.stop):
            # Equal lengths, since Adam would scale a remnant's noisy gradient up.
            edges = np.linspace(start, stop, -((start - stop) // size) + 1).astype(int)
            pieces += [
                Piece(record, int(low), int(high), start == split)
                for low, high in zip(edges, edges[1:])
            ]
    return pieces


def padded_length(length: int) -> int:
    """One of four lengths in each octave, so that compiled steps are reused."""
    grain = max(64, 1 << max(length.bit_length() - 3, 0))
    return length + -length % grain


def read_padded(reader: Reader, rows: np.ndarray) -> Record:
    """Rows by number, in any shape. The first and last stand for those outside."""
    rows = np.clip(rows, 0, len(reader) - 1)
    first = int(rows.min())
    u, y = reader.read(first, int(rows.max()) + 1)
    return Record(u.take(rows - first, axis=0), y.take(rows - first, axis=0))


def read_excerpt(readers: list[Reader], n_samples: int) -> list[Record]:
    """The first samples of the longest records."""
    records = []
    for reader in sorted(readers, key=len, reverse=True):
        records.append(reader.read(0, min(n_samples, len(reader))))
        n_samples -= len(records[-1].y)
        if n_samples < 2:
            break
    return records
