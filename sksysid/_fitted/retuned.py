"""A fitted model with other noises than it was fitted with."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from sksysid._core.equations import Equations, Params, Traits
from sksysid._core.records import Step
from sksysid._core.system import LinearSystem


class Noises(NamedTuple):
    """Covariances in the units of ``Q_`` and ``R_``. None leaves one as it is."""

    Q: Any = None
    R: Any = None

    @property
    def are_given(self) -> bool:
        return self.Q is not None or self.R is not None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RetunedEquations:
    plant: Equations
    noises: Noises

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "plant":
            raise AttributeError(name)
        return getattr(self.plant, name)

    @property
    def traits(self) -> Traits:
        """A given measurement noise is normal, whatever density the model has."""
        is_additive = self.plant.traits.additive or self.noises.R is not None
        return replace(self.plant.traits, additive=is_additive)

    def transition_covariance(self, x: Array, step: Step, p: Params) -> Array:
        if self.noises.Q is None:
            return self.plant.transition_covariance(x, step, p)
        return self.noises.Q * (step.duration if self.traits.timed else 1.0)

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array:
        if self.noises.R is None:
            return self.plant.measurement_covariance(x, step, p)
        return jax.numpy.asarray(self.noises.R)

    def prepared(self, step: Step, p: Params) -> Self:
        return replace(self, plant=self.plant.prepared(step, p))


def retuned(model: Equations, noises: Noises) -> Equations:
    return RetunedEquations(model, noises) if noises.are_given else model


def retuned_system(system: LinearSystem, noises: Noises) -> LinearSystem:
    """A new noise is independent of the other. Any further states keep their own."""
    Q, R, S = (own.copy() for own in (system.Q, system.R, system.S))
    if noises.Q is not None:
        own = slice(len(noises.Q))
        if not np.allclose(noises.Q, Q[own, own], 1e-12, 0):
            Q[own, own], S[own] = noises.Q, 0.0
    if noises.R is not None and not np.allclose(noises.R, R, 1e-12, 0):
        R, S = noises.R, 0 * S
    return system._replace(Q=Q, R=R, S=S)
