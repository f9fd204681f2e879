"""Dead time in front of any fitted model."""

from dataclasses import dataclass, replace

import numpy as np

from sksysid._backend.core.contracts import Record, System
from sksysid._backend.core.delays import delay_inputs
from sksysid._backend.inference.routed import RoutedSystem


@dataclass(frozen=True)
class DelayedSystem(RoutedSystem):
    """For a system that holds each input until the next."""

    system: System
    input_delay: np.ndarray

    def route(self, record: Record) -> tuple[System, Record]:
        return self.system, replace(record, u=delay_inputs(record.u, self.input_delay))

    def longest_lag(self) -> int:
        return int(self.input_delay.max(initial=0))
