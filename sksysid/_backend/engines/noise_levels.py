"""Noise levels for a model whose dynamics were fitted without them."""

import numpy as np
from scipy.optimize import minimize

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.inference.extended import filter_record, prior_belief

_SETTLING = 0.05  # share of a record that the filter takes to find the state
_WIDEST = 9.0  # change in the logarithm of a standard deviation


def fit_noise_levels(frozen: Snapshot, p: Params, records: list[Record]) -> Params:
    """Rescale the process noise, and each output's, to the filter's likelihood.

    The shapes of the covariances stay, which leaves few enough variables to do
    without derivatives.
    """
    first, n_outputs = prior_belief(frozen, p), len(p["log_chol_R"])

    def rescaled(logs: np.ndarray) -> Params:
        changes = {
            "log_chol_Q": _scaled(p["log_chol_Q"], logs[:1]),
            "log_chol_R": _scaled(p["log_chol_R"], logs[1 : 1 + n_outputs]),
        }
        if "log_dof" in p:
            changes["log_dof"] = np.array(p["log_dof"] + logs[-1])
        return p | changes

    def loss(logs: np.ndarray) -> float:
        runs = [filter_record(frozen, rescaled(logs), r, first) for r in records]
        terms = [r.log_likelihood[int(_SETTLING * len(r.flow)) :] for r in runs]
        return float(np.nan_to_num(-np.concatenate(terms).mean(), nan=np.inf))

    size = 1 + n_outputs + ("log_dof" in p)
    options = {
        "initial_simplex": np.vstack([np.zeros(size), -np.eye(size)]),
        "xatol": 0.05,
        "fatol": 1e-3,
    }
    bounds = [(-_WIDEST, _WIDEST)] * size
    found = minimize(
        loss, np.zeros(size), method="Nelder-Mead", bounds=bounds, options=options
    )
    return rescaled(found.x)


def _scaled(log_chol: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The factor of the noise whose channels are multiplied by ``exp(logs)``."""
    logs = np.broadcast_to(logs, len(log_chol))
    below = np.tril(log_chol, -1) * np.exp(logs)[:, None]
    return below + np.diag(np.diag(log_chol) + logs)
