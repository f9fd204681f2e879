"""A fitted model that hands each record, perhaps changed, to another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sksysid._backend.core.contracts import (
    EVERY_ROW,
    LazyRecord,
    Reader,
    Record,
    System,
)
from sksysid._backend.core.delays import delay_inputs


@dataclass(frozen=True)
class RoutedSystem(System):
    route: Callable[[Record], tuple[System, Record]]
    longest_lag: int = 0  # how many earlier rows `route` reads to change a row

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
