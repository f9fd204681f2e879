"""Where a grey-box model's states lie, and how much they vary, judged from the data."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.window import Standardiser

_LONGEST_HORIZON = 200
_REST_WEIGHT = 0.01  # of staying at rest, against matching the mean output


class Linearisation(NamedTuple):
    """The two means at one state, their Jacobians, and the noise covariances."""

    x_next: Any
    flow: Any
    y: Any
    slope: Any
    process_noise: Any
    measurement_noise: Any

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self[:4])


class Scales(NamedTuple):
    centre: np.ndarray  # a state near rest that gives the mean output
    state: np.ndarray  # the change of each state that moves an output by its spread
    output: np.ndarray
    drift: np.ndarray  # how far typical inputs move the state from the centre in a step


def linearise(
    frozen: Snapshot, p: Params, x: np.ndarray, u: np.ndarray
) -> Linearisation:
    return Linearisation(*map(np.asarray, _linearise(frozen, p, x, u)))


@compiled
def _linearise(frozen: Snapshot, p: Params, x: Array, u: Array) -> tuple[Array, ...]:
    model = frozen.model
    return (
        model.transition_mean(x, u, u, p),
        jax.jacfwd(model.transition_mean)(x, u, u, p),
        model.measurement_mean(x, u, p),
        jax.jacfwd(model.measurement_mean)(x, u, p),
        model.transition_covariance(x, u, u, p),
        model.measurement_covariance(x, u, p),
    )


def typical_input(records: list[Record]) -> np.ndarray:
    return np.vstack([record.u for record in records]).mean(axis=0)


def find_scales(
    frozen: Snapshot, p: Params, records: list[Record], x: np.ndarray
) -> Scales:
    """Search from the state ``x``, by Gauss-Newton steps of least norm."""
    n_outputs, u = records[0].y.shape[1], typical_input(records)
    y_mean, y_scale = (part[:n_outputs] for part in Standardiser.of(records))
    horizon = _horizon(records, y_scale, len(x))

    def misfit(x: np.ndarray, at: Linearisation, scale: np.ndarray) -> np.ndarray:
        motion = _REST_WEIGHT * (at.x_next - x) / scale
        return np.concatenate([(at.y - y_mean) / y_scale, motion])

    here = linearise(frozen, p, x, u)
    for _ in range(20):
        scale = _state_scale(here, x, y_scale, horizon)
        residual = misfit(x, here, scale)
        rest = _REST_WEIGHT * (here.flow - np.eye(len(x))) / scale[:, None]
        jacobian = np.vstack([here.slope / y_scale[:, None], rest]) * scale
        if not np.isfinite(jacobian).all():
            break
        step = -scale * np.linalg.lstsq(jacobian, residual, rcond=1e-5)[0]
        for length in 0.5 ** np.arange(20):
            moved = x + length * step
            there = linearise(frozen, p, moved, u)
            distance = np.linalg.norm(misfit(moved, there, scale))
            if there.is_finite() and distance < 0.99 * np.linalg.norm(residual):
                x, here = moved, there
                break
        else:
            break
    inputs = np.vstack([record.u for record in records])
    probes = inputs[np.linspace(0, len(inputs) - 1, 8).astype(int)]
    moves = [linearise(frozen, p, x, probe).x_next - x for probe in probes]
    drift = np.median(np.abs(np.nan_to_num(moves)), axis=0)
    return Scales(x, _state_scale(here, x, y_scale, horizon), y_scale, drift)


def _horizon(records: list[Record], y_scale: np.ndarray, n_states: int) -> int:
    """About the number of samples in which an output moves by its spread."""
    changes = np.vstack([np.diff(record.y, axis=0) for record in records]) / y_scale
    changes = changes[np.isfinite(changes)]
    pace = np.sqrt(np.mean(changes**2)) if changes.size else 1.0
    return n_states + int(1 / max(pace, 1 / _LONGEST_HORIZON))


def _state_scale(
    at: Linearisation, x: np.ndarray, y_scale: np.ndarray, horizon: int
) -> np.ndarray:
    fallback = np.maximum(np.abs(x), 1.0)  # for states that no output shows
    if not at.is_finite():
        return fallback
    flow = at.flow / max(1.0, np.abs(np.linalg.eigvals(at.flow)).max())
    response, effect = at.slope / y_scale[:, None], np.zeros(len(x))
    for _ in range(horizon):
        effect = np.maximum(effect, np.abs(response).max(axis=0))
        response = response @ flow
    return np.where(effect > 0, 1 / effect, fallback)
