"""A fitted model that hands each record, perhaps changed, to another."""

import numpy as np

from sksysid._backend.core.contracts import EVERY_ROW, Record, System


class RoutedSystem:
    """The ``System`` protocol, from a subclass's `route`."""

    def route(self, record: Record) -> tuple[System, Record]:
        raise NotImplementedError

    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.simulate(record, x0, rows)

    def prior(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.prior(record)

    def predict(
        self, record: Record, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.predict(record, horizon, x0)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        system, record = self.route(record)
        return system.smooth(record)

    def log_likelihood(self, record: Record) -> float:
        system, record = self.route(record)
        return system.log_likelihood(record)

    def initial_state(self, record: Record) -> np.ndarray:
        system, record = self.route(record)
        return system.initial_state(record)
