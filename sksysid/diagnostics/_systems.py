"""The sampling time and impulse response of a linear system from any library."""

from typing import Any

import numpy as np
from scipy import signal

from sksysid._checks import argument
from sksysid.diagnostics._fitted import fitted
from sksysid.diagnostics._responses import impulse_response


def step_of(system: Any) -> float | None:
    """Return the sampling time: 0 in continuous time, and None if it is not known."""
    if hasattr(system, "_known_dt"):
        return fitted(system)._known_dt()
    if isinstance(system, signal.lti):
        return 0.0
    is_timed_tuple = isinstance(system, tuple | list) and len(system) == 5
    dt = system[4] if is_timed_tuple else getattr(system, "dt", None)
    if dt is None or dt is True:
        return None
    is_continuous = np.ndim(dt) == 0 and dt == 0
    return 0.0 if is_continuous else argument.positive("A system's dt", dt, "positive")


def impulse_of(system: Any, n_samples: int, dt: float | None) -> np.ndarray:
    """Return the Markov parameters, of shape (n_samples, n_outputs, n_inputs)."""
    if hasattr(system, "_known_dt"):
        return impulse_response(system, n_samples, with_std=False).response
    A, B, C, D = _matrices(system)
    if step_of(system) == 0:
        if dt is None:
            raise ValueError(
                "A continuous system is compared at a sampling time, but neither "
                "system has one. Pass dt, which is 1 for an export of a fit without it."
            )
        A, B, *_ = signal.cont2discrete((A, B, C, D), dt)
    response = np.empty((n_samples, *D.shape))
    response[0] = D
    for k in range(1, n_samples):
        response[k] = C @ B
        B = A @ B
    return response


def _matrices(system: Any) -> tuple[np.ndarray, ...]:
    try:
        if isinstance(system, tuple | list) and len(system) in (4, 5):
            given = system[:4]
        else:
            own = system.to_ss() if hasattr(system, "to_ss") else system
            given = [getattr(own, name) for name in "ABCD"]
        A, B, C, D = (np.atleast_2d(np.asarray(m, dtype=float)) for m in given)
        B, n = B.T if np.ndim(given[1]) == 1 and len(A) > 1 else B, len(A)
        if A.shape != (n, n) or B.shape[:-1] != (n,) or C.shape[1:] != (n,):
            raise ValueError(f"A, B and C have shapes {A.shape}, {B.shape}, {C.shape}")
        return A, B, C, np.broadcast_to(D, (len(C), B.shape[1]))
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(
            f"This {type(system).__name__} gives no state-space matrices ({error}). "
            "Pass a fitted linear estimator, or a tuple (A, B, C, D) of real matrices."
        ) from None
