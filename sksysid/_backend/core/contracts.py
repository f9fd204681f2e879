"""The records, criterion and options of a fit, and what every fitted model can do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np

Family = Literal[
    "time-varying", "steady-state", "convolution", "prediction", "simulation"
]

EVERY_ROW = slice(None)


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


@dataclass(frozen=True)
class Criterion:
    """What a fit optimises: the ELBO of one family, or a predictor's errors."""

    family: Family
    M: int | None = None  # None leaves the window to be found
    boundary: str = "auto"
    smoother_hidden: tuple[int, ...] = ()
    quadrature: str = "auto"
    n_points: int | None = None
    forgetting: float = 1.0
    priors: tuple[str, ...] = ()  # the weak ones that are in force
    screen: bool = False  # whether to set aside what the sensors and the logger did
    varying: str = ""  # what, beside gaps, makes the posterior differ between samples


@dataclass(frozen=True)
class Options:
    """How the optimum is searched for. ``None`` leaves the choice to the solver."""

    n_states: int | None = None
    optimizer: str = "auto"
    backend: str = "auto"
    init: str = "auto"
    max_iter: int | None = None
    tol: float = 1e-8  # on the objective per sample
    n_init: int = 1
    seed: int = 0
    verbose: int = 0
    batch_size: int | None = None
    learning_rate: Any = None  # a number or an optax schedule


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
