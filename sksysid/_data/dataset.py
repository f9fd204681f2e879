"""Validated data: records that are read on demand, and their labels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sksysid._core.delays import delay_inputs
from sksysid._core.records import Reader, Record
from sksysid._core.units import Units
from sksysid._data.blocks import check_block
from sksysid._data.screening.finds import Find, Mends

_CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class Source:
    """One experiment: rows ``start:stop`` of arrays that may not be in memory."""

    u: Any  # sliceable by rows, 1-D or 2-D: ndarray, memmap, HDF5, Zarr, Dask or None
    y: Any
    start: int
    stop: int
    input_names: Sequence[str] = ()
    output_names: Sequence[str] = ()
    where: str = ""  # for messages: "[2]" if the arrays are the third items of lists
    label: int = 0  # its place among the records of the call
    durations: np.ndarray | None = None  # as in Record
    level: np.ndarray | None = None  # which `read` takes off the outputs
    unscreened: frozenset[str] = frozenset()  # the kinds of find still to look for
    finds: Sequence[Find] = ()
    mends: Mends | None = None  # of those finds, which `read` applies

    def __len__(self) -> int:
        return self.stop - self.start

    def read(self, start: int = 0, stop: int | None = None) -> Record:
        """Rows of this record as checked, read-only 2-D float64 arrays."""
        first, last, _ = slice(start, stop).indices(len(self))
        rows = slice(self.start + first, self.start + max(first, last))
        record = check_block(
            None if self.u is None else self.u[rows],
            None if self.y is None else self.y[rows],
            rows.start,
            self.input_names,
            self.output_names,
            self.where,
        )
        if self.mends is not None:
            record = self.mends.applied(record, first)
        if self.level is not None and self.y is not None:
            record = replace(record, y=record.y - self.level)
        durations = None if self.durations is None else self.durations[first:last]
        return replace(record, label=self.label, durations=durations)

    def mended(self, finds: list[Find]) -> "Source":
        """Return the record as screened, with these finds in place of any others."""
        mends = Mends.of(finds, len(self.output_names)) if finds else None
        return replace(self, unscreened=frozenset(), finds=finds, mends=mends)

    def chunks(self, first: int = 0) -> list[tuple[int, int]]:
        """Ranges of rows that cover the record, each of a few megabytes."""
        width = max(1, len(self.input_names) + len(self.output_names))
        size = max(1024, _CHUNK_VALUES // width)
        return [(k, min(k + size, len(self))) for k in range(first, len(self), size)]


@dataclass(frozen=True)
class Dataset:
    """The records of one call."""

    sources: list[Source]
    input_names: list[str]
    output_names: list[str]
    dt: float | None = None  # from a time index

    @classmethod
    def of(
        cls, records: list[Record], inputs: list[str], outputs: list[str], dt: Any
    ) -> "Dataset":
        sources = [
            Source(r.u, r.y, 0, len(r), inputs, outputs, "", r.label, r.durations)
            for r in records
        ]
        return cls(sources, inputs, outputs, dt)

    def holding(self, records: list[Record]) -> "Dataset":
        """Return other records of the same channels."""
        return Dataset.of(records, self.input_names, self.output_names, self.dt)

    def to_screen(self, kinds: frozenset[str]) -> "Dataset":
        """Return the records, marked as waiting for a survey."""
        return replace(
            self, sources=[replace(s, unscreened=kinds) for s in self.sources]
        )

    @property
    def uneven(self) -> bool:
        return any(source.durations is not None for source in self.sources)

    @property
    def n_samples(self) -> int:
        return sum(len(source) for source in self.sources)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of records and of outputs."""
        return len(self.sources), len(self.output_names)

    @property
    def levels(self) -> list[Any]:
        return [0.0 if s.level is None else s.level for s in self.sources]

    def blocks(self) -> Iterator[Record]:
        """Yield all rows, a few megabytes at a time."""
        return (s.read(*chunk) for s in self.sources for chunk in s.chunks())

    def load(self) -> list[Record]:
        return [source.read() for source in self.sources]


@dataclass(frozen=True)
class ScaledReader:
    """A record in a black box's units, with its inputs delayed.

    It lacks the first rows, whose delayed inputs are unknown.
    """

    reader: Reader
    delays: np.ndarray
    units: Units
    skipped: int

    def __len__(self) -> int:
        return max(len(self.reader) - self.skipped, 0)

    def read(self, start: int = 0, stop: int | None = None) -> Record:
        start += self.skipped
        lead = min(start, self.delays.max(initial=0))
        rows = self.reader.read(
            start - lead, None if stop is None else stop + self.skipped
        )
        return self.units.scaled_record(
            replace(rows, u=delay_inputs(rows.u, self.delays)).read(lead)
        )


def extremes_of(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Return the least and the most of each column, passing over NaN."""
    ends = np.array([[np.fmin.reduce(rows), np.fmax.reduce(rows)] for rows in blocks])
    return np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])])


def unknown_rows(delays: np.ndarray, at_rest: bool) -> int:
    """A record at rest has had its first input all along."""
    return 0 if at_rest else int(delays.max(initial=0))


def scaled(
    readers: Iterable[Reader], delays: np.ndarray, units: Units, at_rest: bool
) -> list[Reader]:
    """Those that have rows left."""
    skipped = unknown_rows(delays, at_rest)
    return [
        ScaledReader(r, delays, units, skipped) for r in readers if len(r) > skipped
    ]
