"""A fitted model that hands each record, perhaps changed, to another."""

from collections.abc import Iterator

import numpy as np

from sksysid._backend.core.contracts import (
    EVERY_ROW,
    LazyRecord,
    Reader,
    Record,
    System,
)


class RoutedSystem(System):
    """The ``System`` protocol, from a subclass's `route`."""

    def route(self, record: Record) -> tuple[System, Record]:
        raise NotImplementedError

    def longest_lag(self) -> int:
        """Return how many earlier rows `route` reads to change a row."""
        raise NotImplementedError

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

    def innermost(self, record: Record) -> tuple[System, Record]:
        """Follow `route` to the system that does the work."""
        system, record = self.route(record)
        if isinstance(system, RoutedSystem):
            return system.innermost(record)
        return system, record

    def from_row(self, reader: Reader, first: int = 0) -> tuple[System, Reader]:
        """Route the rows from ``first``, as a record that knows the earlier inputs."""

        def fetch(start: int, stop: int) -> Record:
            lead = min(first + start, self.longest_lag())
            rows = reader.read(first + start - lead, first + stop)
            return self.route(rows)[1].read(lead)

        opening = reader.read(first, first + 2)
        return self.route(opening)[0], LazyRecord(len(reader) - first, fetch)
