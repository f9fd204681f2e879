"""What every solver is given, and what every fitted model can do."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

Criterion = Literal[
    "time-varying", "steady-state", "convolution", "prediction", "simulation"
]


class Record(NamedTuple):
    """One experiment in memory, in float64. NaN in ``y`` is a missing sample."""

    u: np.ndarray  # (n_samples, n_inputs); a time series has no columns
    y: np.ndarray  # (n_samples, n_outputs)


@dataclass(frozen=True)
class Options:
    """An estimator's validated settings. ``None`` leaves the choice to the solver."""

    criterion: Criterion
    n_states: int | None = None
    dt: float = 1.0
    quadrature: str = "auto"
    n_points: int | None = None
    optimizer: str = "auto"
    init: str = "auto"
    max_iter: int | None = None
    tol: float = 1e-8  # on the objective per sample
    n_init: int = 1
    seed: int = 0
    verbose: int = 0
    M: int = 25
    boundary: str = "auto"
    batch_size: int | None = None
    learning_rate: Any = None  # a number or an optax schedule
    smoother_hidden: tuple[int, ...] = ()


class System(Protocol):
    """A fitted model in the user's units. Each method takes one record."""

    def simulate(
        self,
        u: np.ndarray,
        x0: np.ndarray,
        u_past: np.ndarray | None = None,
        u_next: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noise-free outputs, and the state that follows the last sample.

        Where ``u`` is a chunk of a record, ``u_past`` holds the rows before it, for
        input delays, and ``u_next`` is the row after it, for a linear input hold.
        """

    def predict(
        self, record: Record, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation of each ``y[k]`` given ``y[:k - horizon + 1]``.

        The first state is exactly ``x0`` if given, else it has the model's prior.
        Rows of NaN at the end of ``y`` make this a forecast.
        """

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """State means and covariances given the whole record."""

    def log_likelihood(self, record: Record) -> float:
        """Log-density of the observed outputs, with all constants."""

    def initial_state(self, record: Record) -> np.ndarray:
        """The first state whose simulation is closest to the observed outputs."""
