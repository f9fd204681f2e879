"""What every fitted model can do: simulate, predict in blocks, smooth, and route."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from sksysid._core.chunks import take
from sksysid._core.delays import delay_inputs
from sksysid._core.equations import Belief
from sksysid._core.records import LazyRecord, Reader, Record

EVERY_ROW = slice(None)

_COVARIANCE_VALUES = 2**17  # that a block holds, as far as the two limits allow
_FEWEST_ROWS, _MOST_ROWS = 256, 4096
_READ_ROWS = 2**15  # at a time, since each read from a file or from Dask has a cost

# From a block and the belief about its first state: the belief about each state given
# the rows before it, and results with a row for each sample.
Run = Callable[[Record, Belief], tuple[Belief, Any]]


class System(Protocol):
    """A fitted model in the user's units. Each method takes one record."""

    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noise-free outputs of some rows, and the state that follows them.

        The rows before them serve input delays, and the row after a linear input hold.
        """

    def prior(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the first state, before any output is known."""

    def predictions(
        self, reader: Reader, horizon: int, x0: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Mean and standard deviation of each ``y[k]`` given ``y[:k - horizon + 1]``.

        They come for one block of rows after another. The first state is exactly ``x0``
        if given, else it has the model's prior. Rows of NaN at the end of ``y`` make
        this a forecast.
        """

    def predict(
        self, reader: Reader, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `predictions` of all rows."""
        means, stds = zip(*self.predictions(reader, horizon, x0))
        return np.vstack(means), np.vstack(stds)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """State means and covariances given the whole record."""

    def log_likelihood(self, reader: Reader) -> float:
        """Log-density of the observed outputs, with all constants."""

    def initial_state(self, record: Record) -> np.ndarray:
        """The first state whose simulation is closest to the observed outputs."""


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


@dataclass(frozen=True)
class RoutedSystem(System):
    route: Callable[[Record], tuple[System, Record]]
    longest_lag: int = 0  # how many earlier rows `route` reads to change a row
    is_whole: bool = False  # whether a simulation cannot go on from its last state

    @classmethod
    def delayed(cls, system: System, delays: np.ndarray) -> Self:
        """Put dead time in front of a system that holds each input until the next."""

        def route(record: Record) -> tuple[System, Record]:
            return system, replace(record, u=delay_inputs(record.u, delays))

        return cls(route, int(delays.max(initial=0)))

    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.simulate(record, x0, rows)

    def prior(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.prior(record)

    def predictions(
        self, reader: Reader, horizon: int, x0: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        system, reader = self.from_row(reader)
        return system.predictions(reader, horizon, x0)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.smooth(record)

    def log_likelihood(self, reader: Reader) -> float:
        system, reader = self.from_row(reader)
        return system.log_likelihood(reader)

    def initial_state(self, record: Record) -> np.ndarray:
        system, record = self.route(record)
        return system.initial_state(record)

    def from_row(self, reader: Reader, first: int = 0) -> tuple[System, Reader]:
        """Route the rows from ``first``, as a record that knows the earlier inputs."""

        def fetch(start: int, stop: int) -> Record:
            lead = min(first + start, self.longest_lag)
            rows = reader.read(first + start - lead, first + stop)
            return self.route(rows)[1].read(lead)

        opening = reader.read(first, first + 2)
        return self.route(opening)[0], LazyRecord(len(reader) - first, fetch)
