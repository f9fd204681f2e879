"""A view of the data without its spikes, from which robust fits take their start."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from sksysid._core.records import KEPT_ROWS, head
from sksysid._data.dataset import Source

_WIDTH = 7  # of the running median, which ignores up to three spikes among as many
_TYPICAL = 0.75  # the quantile of distances from that median that sets their scale
_LIMIT = 6.0  # in that scale


def despiked(sources: list[Source]) -> list[Source]:
    """The same records, read on demand, with outliers of ``y`` replaced."""
    views = (
        (source, _DespikedOutputs(replace(source, level=None))) for source in sources
    )
    return [replace(source.mended([]), y=view) for source, view in views]


@dataclass(frozen=True)
class _DespikedOutputs:
    source: Source

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop = rows.start - self.source.start, rows.stop - self.source.start
        before = min(start, _WIDTH)
        y = np.array(self.source.read(start - before, stop + _WIDTH).y)
        for channel in y.T:
            observed = ~np.isnan(channel)
            channel[observed] = _despike(channel[observed])
        return y[before : before + stop - start]


def _despike(values: np.ndarray) -> np.ndarray:
    if len(values) < _WIDTH:
        return values
    median = median_filter(values, _WIDTH, mode="mirror")
    distance = np.abs(values - median)
    # A smooth signal mostly equals its running median, so its steps count too.
    scale = np.quantile([distance[1:], np.abs(np.diff(values))], _TYPICAL, axis=1).max()
    return np.where((distance > _LIMIT * scale) & (scale > 0), median, values)


def has_spikes(sources: list[Source]) -> bool:
    """Whether the head of the data has any."""
    pairs = zip(head(sources, KEPT_ROWS), head(despiked(sources), KEPT_ROWS))
    return not all(
        np.array_equal(raw.y, clean.y, equal_nan=True) for raw, clean in pairs
    )
