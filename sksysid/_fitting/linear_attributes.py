"""Between a linear system and the fitted attributes that describe it."""

from typing import Any

import numpy as np

from sksysid._backend.core.system import LinearSystem
from sksysid._backend.inference.delayed import DelayedSystem
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.linear.predictor import steady_predictor


def linear_attributes(
    system: LinearSystem,
    input_delay: np.ndarray | None = None,
    gain: np.ndarray | None = None,
) -> dict[str, Any]:
    """``A_`` to ``initial_state_cov_``, ``input_delay_`` and ``gain_``."""
    if input_delay is None:
        input_delay = np.zeros(system.B.shape[1], dtype=int)
    if gain is None:
        gain = _kalman_gain(system)
    matrices = {
        _attribute(name): np.array(value) for name, value in system._asdict().items()
    }
    return {**matrices, "input_delay_": input_delay, "gain_": gain}


def fitted_system(attributes: dict[str, Any]) -> LinearSystem:
    fields = (attributes[_attribute(name)] for name in LinearSystem._fields)
    return LinearSystem(*(np.asarray(field, dtype=float) for field in fields))


def restore_linear(attributes: dict[str, Any]) -> DelayedSystem:
    exact = KalmanSystem(fitted_system(attributes))
    return DelayedSystem(exact, np.asarray(attributes["input_delay_"]))


def _attribute(field: str) -> str:
    return field.replace("initial_", "initial_state_") + "_"


def _kalman_gain(system: LinearSystem) -> np.ndarray:
    try:
        return steady_predictor(system)[0].gain
    except np.linalg.LinAlgError:
        # An unstable mode that the outputs or the noise miss has no steady state.
        A, C, cov = system.A, system.C, system.initial_cov
        for _ in range(100):
            gain = (A @ cov @ C.T + system.S) @ np.linalg.pinv(C @ cov @ C.T + system.R)
            cov = A @ cov @ A.T + system.Q - gain @ (C @ cov @ A.T + system.S.T)
        return gain
