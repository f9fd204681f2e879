"""A record of a fitted model as its sensors would log it, with all its noise."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import scan_rows
from sksysid._core.compiler import compiled, double_precision
from sksysid._core.densities import cholesky
from sksysid._core.equations import Equations, Params
from sksysid._core.linalg import covariance_root, propagate
from sksysid._core.pieces import in_pieces
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem
from sksysid._fitted.disturbed import DisturbedSystem
from sksysid._fitted.filtered import FilteredSystem
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.result import FittedSystem


@double_precision()
def noisy_outputs(fit: FittedSystem, record: Record, rng: np.random.Generator) -> Any:
    """It starts where a simulation does."""
    system, record = fit.system().route(record)
    is_placed = fit.traits.at_rest or fit.traits.declares_first_state
    x0 = (
        system.prior(record.read(0, 1))[0]
        if is_placed
        else fit.attributes["state_mean_"]
    )
    if isinstance(system, KalmanSystem):
        whole = system.whole if isinstance(system, DisturbedSystem) else system
        y = _of_linear(whole.system, record.u, x0, rng)
    elif isinstance(system, FilteredSystem):
        pairs = zip(system.filters, _of_any(system.plant, record, x0, rng).T)
        y = np.transpose(
            [
                f.applied(y) + rng.normal(0, f.floor**0.5, len(y)) if f else y
                for f, y in pairs
            ]
        )
    else:
        assert isinstance(system, FilterSystem)
        y = _of_any(system, record, x0, rng)
    if not np.all(np.abs(y) < 1e100):
        raise ValueError(
            "The model diverges under these inputs, as an unstable plant does without "
            "its controller. Plan a shorter or a gentler test."
        )
    return y


def _of_linear(
    system: LinearSystem, u: np.ndarray, x0: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    A, B, C, D, Q, R, S, drift, level, *_ = system
    root = covariance_root(np.block([[Q, S], [S.T, R]]))
    w, v = np.hsplit(rng.standard_normal((len(u), len(root))) @ root.T, [len(A)])
    x0 = np.pad(x0, (0, len(A) - len(x0)))
    states = propagate(A, np.vstack([x0, u @ B.T + drift + w]))[:-1]
    return states @ C.T + u @ D.T + level + v


def _of_any(
    system: FilterSystem, record: Record, x0: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    model, p = system.model, system.params
    if not model.traits.additive:
        raise ValueError(
            "A model of its own log-densities cannot be simulated with its noise. "
            "Simulate the planned test yourself, and fit that."
        )
    record, places = in_pieces(model, record)
    w, v = (
        rng.standard_normal((len(record), len(x0))),
        rng.standard_normal(record.y.shape),
    )
    if "log_dof" in p:
        v /= np.sqrt(rng.chisquare(dof := np.exp(p["log_dof"]), (len(v), 1)) / dof)
    run = partial(_noisy_chunk, model, p)
    return scan_rows(run, np.asarray(x0, float), (record.steps(), w, v))[places]


@compiled
def _noisy_chunk(model: Equations, p: Params, x0: Array, rows: tuple) -> Any:
    def advance(x: Array, row: tuple) -> tuple[Array, Array]:
        step, w, v = row
        Q, R = (
            model.transition_covariance(x, step, p),
            model.measurement_covariance(x, step, p),
        )
        w, v = cholesky(Q + 1e-200 * jnp.eye(len(x))) @ w, cholesky(R) @ v
        return model.transition_mean(x, step, p) + w, model.measurement_mean(
            x, step, p
        ) + v

    return jax.lax.scan(advance, x0, rows)
