"""Dead time in front of any fitted model."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._backend.core.contracts import Record, System
from sksysid._backend.inference.routed import RoutedSystem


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
class DelayedSystem(RoutedSystem):
    """For a system that holds each input until the next."""

    system: System
    input_delay: np.ndarray

    def route(self, record: Record) -> tuple[System, Record]:
        return self.system, replace(record, u=delay_inputs(record.u, self.input_delay))
