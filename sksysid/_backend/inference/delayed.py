"""Dead time in front of any fitted model."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._backend.core.contracts import Record, System


def delay_inputs(
    u: np.ndarray, delays: np.ndarray, u_past: np.ndarray | None = None
) -> np.ndarray:
    """Delay each column. Before the earliest known row, an input holds its value."""
    if not np.any(delays):
        return u
    known = u if u_past is None else np.vstack([u_past, u])
    rows = np.arange(len(known) - len(u), len(known))[:, None] - delays
    return np.take_along_axis(known, np.maximum(rows, 0), axis=0)


@dataclass(frozen=True)
class DelayedSystem:
    """The ``System`` protocol, for a system that holds each input until the next."""

    system: System
    input_delay: np.ndarray

    def _delayed(self, record: Record) -> Record:
        return replace(record, u=delay_inputs(record.u, self.input_delay))

    def simulate(
        self,
        u: np.ndarray,
        x0: np.ndarray,
        u_past: np.ndarray | None = None,
        u_next: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.system.simulate(delay_inputs(u, self.input_delay, u_past), x0)

    def predict(
        self, record: Record, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.system.predict(self._delayed(record), horizon, x0)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        return self.system.smooth(self._delayed(record))

    def log_likelihood(self, record: Record) -> float:
        return self.system.log_likelihood(self._delayed(record))

    def initial_state(self, record: Record) -> np.ndarray:
        return self.system.initial_state(self._delayed(record))
