"""A filter run over a record in blocks, so that its memory does not grow."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.chunks import take
from sksysid._backend.core.contracts import LazyRecord, Reader, Record, System
from sksysid._backend.inference.measurement_update import Belief

_COVARIANCE_VALUES = 2**17  # that a block holds, as far as the two limits allow
_FEWEST_ROWS, _MOST_ROWS = 256, 4096
_READ_ROWS = 2**15  # at a time, since each read from a file or from Dask has a cost

# From a block and the belief about its first state: the belief about each state given
# the rows before it, and results with a row for each sample.
Run = Callable[[Record, Belief], tuple[Belief, Any]]


class BlockwiseSystem(System):
    """Predictions and the likelihood of a record, from those of one block."""

    def predict_block(
        self, record: Record, first: Belief, horizon: int
    ) -> tuple[Belief, tuple[np.ndarray, np.ndarray]]:
        """A `Run` whose results are the mean and the deviation of the outputs."""
        raise NotImplementedError

    def weigh_block(self, record: Record, first: Belief) -> tuple[Belief, np.ndarray]:
        """A `Run` whose result is the log-likelihood of each sample."""
        raise NotImplementedError

    def first_belief(self, reader: Reader) -> Belief:
        return Belief(*self.prior(reader.read(0, 2)))

    def extended(self, first: Belief) -> Belief:
        """Add to a belief about the state whatever else the filter tracks."""
        return first

    def predictions(
        self, reader: Reader, horizon: int, x0: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = self.first_belief(reader)
        if x0 is not None:
            first = Belief(np.asarray(x0, float), np.zeros_like(first.covariance))
        if horizon >= len(reader):
            reader, horizon = unmeasured(reader, reader.read(0, 1).y.shape[1]), 1

        def run(record: Record, first: Belief) -> tuple[Belief, Any]:
            return self.predict_block(record, first, horizon)

        return _in_blocks(run, reader, self.extended(first), horizon - 1)

    def log_likelihood(self, reader: Reader) -> float:
        first = self.extended(self.first_belief(reader))
        blocks = _in_blocks(self.weigh_block, reader, first, 0)
        total = float(sum(block.sum() for block in blocks))
        return total if np.isfinite(total) else -np.inf


def unmeasured(reader: Reader, n_outputs: int) -> Reader:
    """Return the same rows with every output missing."""

    def fetch(start: int, stop: int) -> Record:
        record = reader.read(start, stop)
        return replace(record, y=np.full((len(record), n_outputs), np.nan))

    return LazyRecord(len(reader), fetch)


def _in_blocks(run: Run, reader: Reader, first: Belief, lag: int) -> Iterator[Any]:
    """Yield the results for consecutive rows.

    A row's result needs the belief ``lag`` rows before it, so blocks overlap by that
    many. One more row gives the last step its next input.
    """
    affordable = _COVARIANCE_VALUES // first.covariance.size
    n_rows = int(np.clip(2 ** affordable.bit_length() // 2, _FEWEST_ROWS, _MOST_ROWS))
    stride = max(n_rows - lag - 1, lag)
    stretch = stride * max(_READ_ROWS // stride, 1)
    for start in range(0, max(len(reader) - lag, 1), stride):
        if start % stretch == 0:
            rows = reader.read(start, start + stretch + lag + 1)
        block = rows.read(start % stretch, start % stretch + stride + lag + 1)
        beliefs, results = run(block, first)
        yield take(results, slice(lag if start else 0, stride + lag))
        if len(block) > stride:
            first = take(beliefs, stride)
