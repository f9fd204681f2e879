"""A linear system as the parameters of a model, for the solvers of any model."""

import jax
import numpy as np

from sksysid._backend.core.densities import covariance_of, log_chol_of
from sksysid._backend.core.model import Params
from sksysid._backend.core.system import LinearSystem, split_matrix
from sksysid._backend.linear.chart import NOISE_FLOOR, Structure, free_entries

_DYNAMICS = ("A", "B", "C", "D", "state_offset", "output_offset")


def params_of(system: LinearSystem, dof: float | None = None) -> Params:
    """``system`` has independent noises; ``dof`` makes the second a Student t."""
    params = {name: getattr(system, name) for name in _DYNAMICS}
    params.update(
        log_chol_Q=log_chol_of(system.Q),
        log_chol_R=log_chol_of(system.R),
        initial_mean=system.initial_mean,
        initial_chol=np.linalg.cholesky(system.initial_cov),
    )
    return params if dof is None else {**params, "log_dof": np.log(dof)}


def system_of(params: Params) -> LinearSystem:
    return LinearSystem(
        **{name: params[name] for name in _DYNAMICS},
        Q=_covariance(params, "Q"),
        R=_covariance(params, "R"),
        S=np.zeros(params["C"].T.shape),
        initial_mean=params["initial_mean"],
        initial_cov=params["initial_chol"] @ params["initial_chol"].T,
    )


def _covariance(params: Params, name: str) -> np.ndarray:
    cov = covariance_of(params[f"log_chol_{name}"])
    return cov + params.get(f"floor_{name}", 0.0) * np.eye(len(cov))


def with_floors(params: Params) -> Params:
    """Keep the noise of exact data, in units of their spread, from vanishing."""
    return params | {
        f"floor_{name}": np.full(len(params[f"log_chol_{name}"]), NOISE_FLOOR)
        for name in "QR"
    }


def free_params(params: Params, structure: Structure, pin_basis: bool) -> Params:
    """Which entries to estimate. Null matrices have no basis that could be pinned."""
    system, n_states = system_of(params), len(params["A"])
    if pin_basis:
        entries = free_entries(system, structure)
    else:
        entries = np.ones(system.matrix.shape, bool)
        entries[n_states:, n_states:-1] = structure.feedthrough
        entries[:, -1] = structure.offset
    free = jax.tree.map(lambda value: np.zeros(np.shape(value), bool), params)
    for name in "log_chol_Q", "log_chol_R":
        free[name] = np.tri(len(params[name]), dtype=bool)
    if "log_dof" in params:
        free["log_dof"] = np.array(True)
    return free | split_matrix(entries, n_states)
