"""The data of a fit, as the engines read them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sksysid._core.records import Reader, Record, excerpt, stacked
from sksysid._core.units import Units
from sksysid._objectives.linear.gaps import Gaps
from sksysid._objectives.linear.lag_data import LagData


@dataclass(frozen=True, kw_only=True)
class RecordData:
    """Records that are read on demand."""

    readers: list[Reader]
    units: Units  # in which the channels have unit size
    observed: np.ndarray  # the share of each output's samples
    delays: np.ndarray  # of each input, in whole samples
    scaled: bool = False  # whether the readers give delayed inputs, in those units
    uneven: bool = False  # whether the sampling times are uneven
    n_inserted: int = 0  # rows that only cut long intervals into pieces

    @cached_property
    def records(self) -> list[Record]:
        return [reader.read() for reader in self.readers]

    @cached_property
    def lengths(self) -> list[int]:
        return [len(reader) for reader in self.readers]

    @property
    def has_gaps(self) -> bool:
        return bool((self.observed < 1).any())

    @property
    def mean(self) -> np.ndarray:
        """The mean of each of the `signals`."""
        return np.zeros(self.units.kept.sum())

    @property
    def excerpt(self) -> list[Record]:
        """A bounded part of the records."""
        return excerpt(self.readers)

    def signals(self, record: Record) -> np.ndarray:
        """Return ``[y; u]`` at unit size, which is what a kernel filters."""
        record = replace(record, u=self.inputs_of(record))
        u, y = record if self.scaled else self.units.scaled_record(record)
        return np.hstack([y, u])

    def inputs_of(self, record: Record) -> np.ndarray:
        """Return the inputs behind the whole samples of any dead time."""
        if record.past_u is None:
            return record.u
        inputs = np.arange(len(self.delays))
        return record.past_u[:, inputs, self.delays - record.first_lags[inputs]]

    def on(self, records: list[Record]) -> Self:
        observed = np.mean(~np.isnan(stacked(records).y), axis=0)
        return replace(self, readers=[*records], observed=observed)


@dataclass(frozen=True, kw_only=True)
class MomentData(RecordData):
    """Scaled records with their lag moments. A stream has the moments alone."""

    lags: LagData
    gaps: Gaps | None = None  # in the records behind the moments
    past: tuple[Reader, ...] = ()  # all that forgetting weighs; the rest is the latest
    scaled: bool = True

    @cached_property
    def lengths(self) -> list[int]:
        return [*map(len, self.readers)] or self.lags.lengths.tolist()

    @property
    def filled_readers(self) -> list[Reader]:
        """The readers, with the lag moments' stand-ins for missing outputs."""
        return self.readers if self.gaps is None else self.gaps.filled_readers()

    @property
    def filled_pieces(self) -> list[Reader]:
        """The `filled_readers` less their long gaps, unless each must start at rest."""
        if self.gaps is None or self.lags.at_rest:
            return self.filled_readers
        return self.gaps.filled_pieces()

    @property
    def mean(self) -> np.ndarray:
        return self.lags.mean

    @property
    def excerpt(self) -> list[Record]:
        return self.lags.excerpt
