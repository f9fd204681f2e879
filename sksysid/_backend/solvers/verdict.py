"""Whether a solver has converged, and if not, why."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.curvature import Curvature

OUT_OF_ITERATIONS = (
    "The objective was still improving after {} iterations. Raise max_iter or tol, "
    "start closer to the solution, or lower n_states: spare states slow a fit down."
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
BROKE_DOWN = (
    "The linear algebra broke down ({}), so the model is the last sound one. This "
    "comes of spare states, or of outputs with almost no noise. Lower n_states."
)

_STALL_NATS = 1.0  # a gain still promised at the end, above which it is no optimum


class Minimum(NamedTuple):
    """The best finite iterate."""

    vector: np.ndarray
    history: list[float]  # the loss at the start and after each iteration
    stop_reason: str  # empty if converged

    @property
    def loss(self) -> float:
        return self.history[-1]


def damping_scale(
    curvature: Curvature, gradient: np.ndarray, n_samples: int
) -> np.ndarray:
    """The Hessian's own diagonal, so that damping does not depend on units."""
    scale = np.maximum(np.abs(curvature.diagonal()), 1e-3 * gradient**2 / n_samples)
    return np.where(scale == 0, 1.0, scale)


def verdict(
    curvature: Curvature,
    gradient: np.ndarray,
    n_samples: int,
    tol: float,
    blocked: bool,
    blend: Callable[..., tuple[np.ndarray, float]] = lambda slope, _: (slope, 0.0),
) -> str:
    """Why the point where a solver came to rest is no optimum; empty if it is one.

    ``blocked`` says that values which are not finite cut its last steps short.
    ``blend`` is that of the corners that it has met.
    """
    if not curvature.is_finite():
        return NOT_FINITE
    scale = damping_scale(curvature, gradient, n_samples)
    for damping in np.logspace(-10, 10, 11):
        if curvature.factor(damping * scale) is not None:
            break
    # More damping than the least keeps clear of a nearly singular matrix.
    solve = curvature.factor(10 * damping * scale)
    if solve is not None:
        gradient, approach = blend(gradient, solve)
        promise = approach + gradient @ solve(gradient) / 2
        if promise < max(_STALL_NATS, 100 * tol * n_samples):
            return ""
    return NOT_FINITE if blocked else STALLED
