"""Records in the units of a black-box fit, read on demand."""

from dataclasses import dataclass

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.units import Units
from sksysid._data.dataset import Dataset, Source
from sksysid._fitting.preparation import Prepared, delayed_records


@dataclass(frozen=True)
class ScaledSource:
    """A record with its inputs delayed, less the first rows, which have none."""

    source: Source
    delays: np.ndarray
    units: Units

    def __len__(self) -> int:
        return max(len(self.source) - self._longest, 0)

    def read(self, start: int, stop: int) -> Record:
        rows = self.source.read(start, stop + self._longest)
        return self.units.scaled_record(delayed_records([rows], self.delays)[0])

    @property
    def _longest(self) -> int:
        return int(self.delays.max(initial=0))


def scaled_sources(dataset: Dataset, prepared: Prepared) -> list[ScaledSource]:
    delays, units = prepared.digest.delays, prepared.units
    sources = [ScaledSource(source, delays, units) for source in dataset.sources]
    return [source for source in sources if len(source)]
