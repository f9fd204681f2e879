"""Noise levels that an extended Kalman filter finds more likely than a solver's."""

from functools import partial

import numpy as np
from scipy.optimize import minimize

from sksysid._core.densities import covariance_of, log_chol_of
from sksysid._core.equations import Equations, Params
from sksysid._core.layout import flatten
from sksysid._core.records import Record
from sksysid._engines.problem import Problem
from sksysid._filters.extended import (
    filter_record,
    output_moments,
    total_log_likelihood,
)

NOISE_ROWS = 2048  # enough for the levels
_SHARE = 0.02  # of the variance of one-step errors
_WORTHWHILE_NATS = 0.1

_SETTLING = 0.05  # share of a record that the filter takes to find the state
_WIDEST = 9.0  # change in the logarithm of a standard deviation


def revive_noise(problem: Problem, p: Params) -> Params | None:
    """``p`` with more noise, if that collapsed while the dynamics were still wrong.

    The bound is nearly flat in the logarithm of a tiny variance, so an optimiser can
    stop there even though a larger one is better.
    """
    keys = [key for key in ("log_chol_Q", "log_chol_R") if key in p]
    if not keys:
        return None
    model, layout = problem.equations, problem.layout
    log_likelihood = partial(total_log_likelihood, model, records=problem.data.records)

    longest = max(problem.data.records, key=lambda record: len(record.y))
    before = filter_record(model, p, longest).before
    outputs, variances = output_moments(model, p, before, longest.steps())
    errors = np.median(variances, axis=0)
    unexplained = np.min(errors / (errors + outputs.var(axis=0)))
    sizes = {"log_chol_Q": unexplained * before.mean.var(axis=0), "log_chol_R": errors}

    best, to_beat = None, log_likelihood(p) + _WORTHWHILE_NATS
    for key in keys:
        try:
            larger = log_chol_of(covariance_of(p[key]) + _SHARE * np.diag(sizes[key]))
        except np.linalg.LinAlgError:
            continue
        values = flatten(p)
        values[layout.index] = flatten(p | {key: larger})[layout.index]
        candidate = layout.unflatten(values)
        if (value := log_likelihood(candidate)) > to_beat:
            best, to_beat = candidate, value
    return best


def fit_noise_levels(model: Equations, p: Params, records: list[Record]) -> Params:
    """Rescale the process noise, and each output's, to the filter's likelihood.

    The shapes of the covariances stay, which leaves few enough variables to do
    without derivatives.
    """
    n_outputs = len(p["log_chol_R"])

    def rescaled(logs: np.ndarray) -> Params:
        changes = {
            "log_chol_Q": _scaled(p["log_chol_Q"], logs[:1]),
            "log_chol_R": _scaled(p["log_chol_R"], logs[1 : 1 + n_outputs]),
        }
        if "log_dof" in p:
            changes["log_dof"] = np.array(p["log_dof"] + logs[-1])
        return p | changes

    def loss(logs: np.ndarray) -> float:
        runs = [filter_record(model, rescaled(logs), r) for r in records]
        terms = [r.log_likelihood[int(_SETTLING * len(r.A)) :] for r in runs]
        return float(np.nan_to_num(-np.concatenate(terms).mean(), nan=np.inf))

    size = 1 + n_outputs + np.size(p.get("log_dof", ()))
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
