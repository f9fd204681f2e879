"""Fitted transfer functions, whose disturbance is apart from the plant."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sksysid._core.delays import LaggedInputs, LaggedMatrices
from sksysid._core.equations import Belief, Params, Traits
from sksysid._core.options import TRANSIENT
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, split_matrix
from sksysid._core.thresholds import WRONG
from sksysid._fit.per_record import UNKNOWN
from sksysid._fitted.disturbed import Disturbance, DisturbedSystem
from sksysid._fitted.result import FittedSystem, system_attributes
from sksysid._fitted.retuned import Noises, retuned_system
from sksysid._fitted.steppers import KalmanStepper
from sksysid._fitted.system import RoutedSystem, System
from sksysid._uncertainty.covariance import drawn_params, flat_entries, split_like
from sksysid.models import StateSpaceModel


@dataclass(kw_only=True)
class FittedOutputs(FittedSystem):
    model: StateSpaceModel = field(metadata=TRANSIENT)
    params_root: np.ndarray | None = None  # of the covariance of ``params_``
    lagged: LaggedMatrices

    nudge: ClassVar[float] = 1e-7  # of a parameter, for the matrices' derivatives

    @abstractmethod
    def plant_at(self, p: Params) -> LinearSystem:
        """Return the matrices of `lagged_system` for other values of ``params_``."""

    @abstractmethod
    def opening(self, record: Record) -> LinearSystem:
        """Return `lagged_system` for a record, with its state at rest as the prior."""

    @property
    def traits(self) -> Traits:
        return replace(self.model._traits(), declares_first_state=True)

    @property
    def declares_first_state(self) -> bool:
        """A simulation starts from rest, but the user never said that records do."""
        return False

    @property
    def tolerance(self) -> float:
        return WRONG

    def pinned(self) -> Self:
        return self

    def lagged_system(self) -> tuple[LinearSystem, LaggedInputs]:
        B, D, inputs, lags = self.lagged
        return self.linear._replace(B=B, D=D), LaggedInputs(inputs, lags)

    @property
    def prior_excess(self) -> float:
        """As for `KalmanSystem`."""
        return 0.0

    def system(self) -> RoutedSystem:
        n_states, n_outputs = len(self.lagged.B), len(self.lagged.D)
        B, D = np.vsplit(np.eye(n_states + n_outputs), [n_states])

        def route(record: Record) -> tuple[System, Record]:
            system = self._disturbed(self.opening(record)._replace(B=B, D=D))
            return system, replace(record, u=self.lagged.drives(record.u))

        return RoutedSystem(route, int(self.lagged.lags.max(initial=0)))

    def stepper(self, record: Record, first: Belief, noises: Noises) -> KalmanStepper:
        system = self._disturbed(self.opening(record))
        whole = retuned_system(system.whole.system, noises)
        return KalmanStepper(whole, system.extended(first))

    def settled_model(self) -> StateSpaceModel:
        return self.model

    @property
    def bounds(self) -> Params:
        """The least and the most of those keys of ``params_`` that have any."""
        return {}

    def with_lags(self, p: Params) -> Self:
        """Return it with the lags and the delays that these values need."""
        return self

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[Self]:
        """The offsets keep the outputs' level, and their rate, at the mean inputs."""
        assert self.params_root is not None
        u, before = self.inputs.mean, self._at_rest(self.inputs.mean)
        for _ in range(count):
            p = drawn_params(
                self.attributes["params_"], self.params_root, self.bounds, rng
            )
            plant, lagged = (fit := self.with_lags(p)).plant_at(p), fit.lagged
            found = plant_attributes(plant, LaggedInputs(*lagged[2:]), len(u))
            found = {f"{name}_": found[f"{name}_"] for name in "ABCD"} | {"params_": p}
            lagged = lagged._replace(B=plant.B, D=plant.D)
            fit = replace(fit, attributes=fit.attributes | found, lagged=lagged)
            shifts = np.split(before - fit._at_rest(u), [len(plant.A)])
            for name, shift in zip(("state_offset_", "output_offset_"), shifts):
                fit.attributes[name] = fit.attributes[name] + shift
            yield fit

    def _at_rest(self, u: np.ndarray) -> np.ndarray:
        """Return the state's rate, and then the outputs, where a record would open."""
        system = self.opening(Record(u[None], u[None], UNKNOWN))
        x = system.initial_mean
        found = system.matrix @ np.r_[x, u[self.lagged.inputs], 1.0]
        return found - np.pad(x, (0, len(system.C)))

    def _disturbed(self, plant: LinearSystem) -> DisturbedSystem:
        disturbance = self.disturbance or Disturbance.none(len(plant.C))
        return DisturbedSystem(plant, False, self.prior_excess, disturbance)

    def deviations(self) -> list[LinearSystem]:
        assert self.params_root is not None
        reported, zero = self.attributes["params_"], self.lagged_system()[0]
        values, stds = flat_entries(reported), np.linalg.norm(self.params_root, axis=1)
        moving, slopes = np.flatnonzero(stds), []
        for entry in moving:
            move = np.zeros(len(values))
            move[entry] = self.nudge * (abs(values[entry]) or min(stds[entry], 1.0))
            ends = [
                self.plant_at(split_like(reported, values + m)) for m in (move, -move)
            ]
            slope = (ends[0].matrix - ends[1].matrix) / (2 * move[entry])
            slopes.append(sparse.csr_array(slope.reshape(1, -1)))
        by_entry = sparse.vstack(slopes or [sparse.csr_array((0, zero.matrix.size))])
        changes = (self.params_root[moving].T @ by_entry).reshape(
            -1, *zero.matrix.shape
        )
        return [zero._replace(**split_matrix(own, len(zero.A))) for own in changes]


def side_by_side(disturbances: list[Disturbance]) -> Disturbance:
    return Disturbance(*(block_diag(*parts) for parts in zip(*disturbances)))


def plant_attributes(
    plant: LinearSystem, lagged: LaggedInputs, n_inputs: int
) -> Params:
    """Return ``A_`` to ``initial_state_cov_``, with one column for each input."""
    spread = np.eye(n_inputs)[lagged.inputs]
    return system_attributes(plant._replace(B=plant.B @ spread, D=plant.D @ spread))
