"""Bounded parts of the data, for all that need not see every sample."""

from collections.abc import Iterable, Sequence

import numpy as np

from sksysid._backend.core.contracts import Reader, Record

KEPT_ROWS = 8192  # of the start of the data, which a fit stores and starts from
PILOT_ROWS = 4096  # for the rough fits before and after a general solver's own
_LATER_ROWS = 1024


def head(readers: Iterable[Reader], n_rows: int) -> list[Record]:
    """The first rows of the data."""
    records = []
    for reader in readers:
        records.append(reader.read(0, n_rows))
        n_rows -= len(records[-1])
        if n_rows < 2:
            break
    return records


def latest(readers: Sequence[Reader], n_rows: int) -> list[Record]:
    """The last rows of the data."""
    records: list[Record] = []
    for reader in reversed(readers):
        records.insert(0, reader.read(max(len(reader) - n_rows, 0)))
        if (n_rows := n_rows - len(records[0])) < 2:
            break
    return records


def excerpt(readers: Iterable[Reader], n_rows: int = PILOT_ROWS) -> list[Record]:
    """The first rows of the longest records."""
    return head(sorted(readers, key=len, reverse=True), n_rows)


def scattered(readers: Iterable[Reader], count: int, length: int) -> list[Record]:
    """Stretches of one length, spread over the data; none if no record is so long."""
    starts = [(r, k) for r in readers for k in range(0, len(r) - length + 1, length)]
    chosen = np.unique(np.linspace(0, len(starts) - 1, count).astype(int))
    return [r.read(k, k + length) for r, k in (starts[i] for i in chosen if starts)]


def kept_of_stream(rows: np.ndarray, position: int) -> list[tuple[int, np.ndarray]]:
    """Of a block at a position: the stream's head, and a part each time it doubles."""
    doublings = range(1, ((position + len(rows)) // KEPT_ROWS).bit_length())
    spans = [(0, KEPT_ROWS), *((KEPT_ROWS << k, _LATER_ROWS) for k in doublings)]
    pieces = []
    for start, size in spans:
        low, high = max(start - position, 0), min(start + size - position, len(rows))
        if low < high:
            pieces.append((position + low, rows[low:high].copy()))
    return pieces
