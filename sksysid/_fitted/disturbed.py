"""A linear plant with a disturbance at its outputs, which is no part of its state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksysid._core.equations import Belief
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, independent_parts
from sksysid._fitted.linear import KalmanSystem
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE

_FEW_STATES = 32  # which one filter runs faster than several compile


class Disturbance(NamedTuple):
    """``d+ = A d + w`` adds ``C d`` to the outputs. It may have no states."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    S: np.ndarray  # the covariance of ``w`` with the measurement noise
    gain: np.ndarray  # of the steady-state predictor
    spread: np.ndarray  # the covariance of ``d`` over the training data

    @classmethod
    def none(cls, n_outputs: int = 1) -> "Disturbance":
        square, wide = np.zeros((0, 0)), np.zeros((0, n_outputs))
        return cls(square, wide.T, square, wide, wide, square)

    def joined(self, plant: LinearSystem) -> LinearSystem:
        """Return the system whose last states are the disturbance's."""
        extra = 0, len(self.A)
        return plant._replace(
            A=block_diag(plant.A, self.A),
            B=np.pad(plant.B, [extra, (0, 0)]),
            C=np.hstack([plant.C, self.C]),
            Q=block_diag(plant.Q, self.Q),
            S=np.vstack([plant.S, self.S]),
            state_offset=np.pad(plant.state_offset, extra),
            initial_mean=np.pad(plant.initial_mean, extra),
            initial_cov=block_diag(plant.initial_cov, PRIOR_VARIANCE * self.spread),
        )


class _Place(NamedTuple):
    states: np.ndarray
    outputs: np.ndarray

    def write(self, whole: Belief, own: Belief) -> None:
        whole.mean[:, self.states] = own.mean
        whole.covariance[:, self.states[:, None], self.states] = own.covariance


def _blank(like: Belief, n_rows: int) -> Belief:
    return Belief(*(np.zeros((n_rows, *part.shape)) for part in like))


@dataclass(frozen=True)
class DisturbedSystem(KalmanSystem):
    """It simulates the plant alone, and predicts with the disturbance too."""

    disturbance: Disturbance | None = None

    @cached_property
    def whole(self) -> KalmanSystem:
        assert self.disturbance is not None
        return KalmanSystem(self.disturbance.joined(self.system))

    def extended(self, first: Belief) -> Belief:
        """A plant whose state is known has a disturbance like that of training."""
        assert self.disturbance is not None
        spread = self.disturbance.spread
        spread = PRIOR_VARIANCE * spread if first.covariance.any() else spread
        mean = np.pad(first.mean, (0, len(spread)))
        return Belief(mean, block_diag(first.covariance, spread))

    def predict_block(
        self, record: Record, first: Belief, horizon: int
    ) -> tuple[Belief, tuple[np.ndarray, np.ndarray]]:
        before, (y, std) = _blank(first, len(record)), np.zeros((2, *record.y.shape))
        for place, system, own, start in self._parts(record, first):
            found, predicted = system.predict_block(own, start, horizon)
            place.write(before, found)
            y[:, place.outputs], std[:, place.outputs] = predicted
        return before, (y, std)

    def weigh_block(self, record: Record, first: Belief) -> tuple[Belief, np.ndarray]:
        before, total = _blank(first, len(record)), np.zeros(len(record))
        for place, system, own, start in self._parts(record, first):
            found, weights = system.weigh_block(own, start)
            place.write(before, found)
            total += weights
        return before, total

    def _parts(
        self, record: Record, first: Belief
    ) -> Iterator[tuple[_Place, KalmanSystem, Record, Belief]]:
        """A filter's work grows with the cube of its size, so outputs get their own."""
        A, _, C, _, Q, R, S, *_ = whole = self.whole.system
        places = [(np.arange(len(A)), np.arange(len(C)))]
        if len(A) > _FEW_STATES:
            links = np.abs([A, Q, first.covariance]).sum(axis=0)
            parts = independent_parts(np.block([[links, S], [C, R]]), len(A))
            places = parts if all(len(states) for states, _ in parts) else places
        for x, y in places:
            start = Belief(first.mean[x], first.covariance[np.ix_(x, x)])
            own = replace(record, y=record.y[:, y])
            yield _Place(x, y), KalmanSystem(whole.part(x, y)), own, start

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        (means, covariances), own = self.whole.smooth(record), slice(len(self.system.A))
        return means[:, own], covariances[:, own, own]
