"""What a minimiser is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sksysid._backend.core.curvature import Curvature

OUT_OF_ITERATIONS = (
    "The optimiser stopped after {} iterations. Raise max_iter, or start closer to "
    "the solution."
)
NOT_FINITE = (
    "The optimiser met values that are not finite. Bound the parameters with Param, "
    "or make the model's functions and their derivatives finite for every state."
)
STALLED = (
    "The optimiser stalled short of an optimum. If the model has corners (maximum, "
    "clip, abs, where), round them, for instance with jax.nn.softplus. Otherwise try "
    "other starting values, or n_init above 1."
)


class Objective(Protocol):
    """A loss in nats, summed over ``n_samples`` samples, of one flat vector."""

    n_samples: int

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]: ...

    def curvature(self, vector: np.ndarray) -> Curvature:
        """The Hessian, or a Gauss-Newton approximation of it."""

    def hessian_product(
        self, vector: np.ndarray, direction: np.ndarray
    ) -> np.ndarray: ...


# Maps a vector to one that may well be better, or to None.
Proposal = Callable[[np.ndarray], np.ndarray | None]


class Minimum(NamedTuple):
    """The best finite iterate."""

    vector: np.ndarray
    history: list[float]  # the loss at the start and after each iteration
    stop_reason: str  # empty if converged

    @property
    def loss(self) -> float:
        return self.history[-1]
