"""A fitted grey box, whose parameters and first state may differ by record.

With ``n`` training records, a label below ``n`` is that of a training record. The next
``n`` labels are for other data in the same places, which keep the first states that the
user declared. Whatever else a record would have of its own is the mean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Record, System
from sksysid._backend.core.model import Params
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.taps import WIDTH, Taps, with_taps
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.inference.routed import RoutedSystem

UNKNOWN = -1  # the label of a record that has no place


def tapped(model: Any, p: Params, record: Record) -> Record:
    if not model._delayed:
        return record
    return with_taps(record, model._delays_at(p, record.u.shape[1]))


@dataclass(frozen=True)
class GreyBoxSystem(RoutedSystem):
    model: Any
    params: Params
    n_inputs: int
    linear: tuple[LinearSystem, Taps] | None  # if that is exact for every even record

    def route(self, record: Record) -> tuple[System, Record]:
        general = FilterSystem(self.model, self._params_of(record.label))
        if self.linear is None or record.durations is not None:
            return general, tapped(self.model, self.params, record)
        linear, taps = self.linear
        if self.model._first_state_varies(self.params):
            head = tapped(self.model, self.params, record.read(0, 2))
            mean, covariance = general.prior(head)
            linear = linear._replace(initial_mean=mean, initial_cov=covariance)
        return KalmanSystem(linear), replace(record, u=taps.of(record.u))

    def longest_lag(self) -> int:
        if not self.model._delayed:
            return 0
        return int(self.model._delays_at(self.params, self.n_inputs).max()) + WIDTH

    def _params_of(self, label: int) -> Params:
        p = marks.of_mean_record(self.params)
        p["initial_chol"] = p.get(marks.OPEN, p["initial_chol"])
        for key in marks.record_keys(p):
            rows = self.params[key]
            if 0 <= label < len(rows) * (1 + (key == marks.FIRST_STATES)):
                p[key] = rows[[label % len(rows)]]
            elif key == marks.FIRST_STATES:
                spread = np.diag(rows.var(axis=0))
                chol = p["initial_chol"]
                p["initial_chol"] = np.linalg.cholesky(chol @ chol.T + spread)
        return p
