"""One experiment's rows, readers of them, and excerpts for what need not see all."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

KEPT_ROWS = 8192  # of the start of the data, which a fit stores and starts from
PILOT_ROWS = 4096  # for the rough fits before and after a general solver's own
_LATER_ROWS = 1024


class Step(NamedTuple):
    """All that a model may know of one sample, and of the transition out of it."""

    u: Any
    u_next: Any
    duration: Any  # in sampling times; zero for padding, where the state stands still
    record: Any  # the label of the experiment
    past_u: Any = None  # as in Record
    first_lags: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Record:
    """One experiment in memory, in float64. It unpacks as ``u, y``."""

    u: np.ndarray  # (n_samples, n_inputs); a time series has no columns
    y: np.ndarray  # (n_samples, n_outputs); NaN is a missing sample
    label: int = field(default=0, metadata={"static": True})  # its place in the call
    # Of the step out of each row, in sampling times. None if the times are even.
    durations: np.ndarray | None = None
    # For a model with dead time, (n_samples, n_delays, width): the input of each delay
    # at consecutive lags, and where those begin.
    past_u: Any = None
    first_lags: Any = None

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.u, self.y))

    def __len__(self) -> int:
        return len(self.y)

    def read(self, start: int = 0, stop: int | None = None) -> "Record":
        parts = {key: getattr(self, key) for key in ("u", "y", "durations", "past_u")}
        rows = {k: part[start:stop] for k, part in parts.items() if part is not None}
        return replace(self, **rows)

    def steps(self) -> Step:
        """A row for each sample. After the last one, the input is held."""
        following, n_rows = np.vstack([self.u[1:], self.u[-1:]]), len(self.u)
        durations = np.ones(n_rows) if self.durations is None else self.durations
        first = None if self.past_u is None else np.tile(self.first_lags, (n_rows, 1))
        labels = np.full(n_rows, self.label)
        return Step(self.u, following, durations, labels, self.past_u, first)

    def typical_step(self) -> Step:
        u = self.u.mean(axis=0)
        past_u = None if self.past_u is None else self.past_u.mean(axis=0)
        return Step(u, u, np.float64(1), np.int64(self.label), past_u, self.first_lags)


class Reader(Protocol):
    """One experiment that need not be in memory."""

    def __len__(self) -> int: ...

    def read(self, start: int = 0, stop: int | None = None) -> Record: ...


@dataclass(frozen=True)
class LazyRecord:
    """A `Reader` whose rows are made when they are read."""

    n_rows: int
    fetch: Callable[[int, int], Record]  # from a first row up to a last, both in range

    def __len__(self) -> int:
        return self.n_rows

    def read(self, start: int = 0, stop: int | None = None) -> Record:
        first, last, _ = slice(start, stop).indices(self.n_rows)
        return self.fetch(first, last)


def has_gaps(records: list[Record]) -> bool:
    return any(np.isnan(record.y).any() for record in records)


def stacked(records: list[Record]) -> Record:
    """The rows of all records, for statistics in which time plays no part."""
    u, y = map(np.vstack, zip(*records))
    if records[0].past_u is None:
        return Record(u, y)
    past_u = np.vstack([record.past_u for record in records])
    return Record(u, y, past_u=past_u, first_lags=records[0].first_lags)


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
