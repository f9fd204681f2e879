"""The fit of a `LinearGreyBox`."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.compiler import compiled, double_precision
from sksysid._backend.core.contracts import Record, Step, System
from sksysid._backend.core.delays import (
    WIDTH,
    LaggedInputs,
    LaggedMatrices,
    with_past_inputs,
)
from sksysid._backend.core.equations import Params, of_mean_record
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.inference.routed import RoutedSystem
from sksysid.models._equations import ModelEquations
from sksysid.models._named_errors import split_like
from sksysid.models.physical.report import FittedPhysical


@dataclass(kw_only=True)
class FittedGreyBox(FittedPhysical):
    lagged: LaggedMatrices | None = None  # with dead time

    def facts(self) -> dict[str, str]:
        return {"Offsets": "estimated" if self.model._has_offsets else "none"}

    def as_seen(self, record: Record) -> Record:
        return with_past_inputs(record, self._delays()) if self.lagged else record

    def system(self) -> RoutedSystem:
        lag = int(self._delays().max()) + WIDTH if self.lagged else 0
        return RoutedSystem(self._route, lag)

    def lagged_system(self) -> tuple[LinearSystem, LaggedInputs]:
        if self.lagged is None:
            return super().lagged_system()
        B, D, inputs, lags = self.lagged
        return self.linear._replace(B=B, D=D), LaggedInputs(inputs, lags)

    @double_precision()
    def deviations(self) -> list[LinearSystem]:
        keys = self.constants.per_record
        still = jax.tree.map(np.zeros_like, self.params)
        step = self.as_seen(self.excerpt[0].read(0, 1)).typical_step()
        zero, found = LinearSystem(*map(np.zeros_like, self.lagged_system()[0])), []
        for column in self.params_root.T:
            direction = still | split_like(self.attributes["params_"], column)
            at = (of_mean_record(p, keys) for p in (self.params, direction))
            changes = _matrix_derivatives(self.equations, step, *at)
            found.append(zero._replace(**dict(zip("ABCD", map(np.array, changes)))))
        return found

    def _delays(self) -> np.ndarray:
        return self.equations.model._delays_at(self.params, self.excerpt[0].u.shape[1])

    def _route(self, record: Record) -> tuple[System, Record]:
        general, traits = self.filter_of(record.label), self.traits
        if not traits.exact or traits.per_record or record.durations is not None:
            return general, self.as_seen(record)
        linear, lagged = self.lagged_system()
        if self.equations.model._first_state_varies:
            mean, covariance = general.prior(self.as_seen(record.read(0, 2)))
            linear = linear._replace(initial_mean=mean, initial_cov=covariance)
        return KalmanSystem(linear), replace(record, u=lagged.of(record.u))


@compiled
def discrete_matrices(equations: ModelEquations, step: Step, p: Params) -> Any:
    """Return ``B``, ``D``, and the place of each late input among the step's lags."""
    model, p = equations.at(step, p)
    return *model._discrete(p)[1:4:2], model._split_delays(p)[0]


@compiled
def _matrix_derivatives(
    equations: ModelEquations, step: Step, p: Params, direction: Params
) -> Any:
    def matrices(moved: Params) -> Any:
        model, own = equations.at(step, moved)
        return model._discrete(own)[:4]

    return jax.jvp(matrices, (p,), (direction,))[1]
