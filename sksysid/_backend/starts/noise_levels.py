"""Noise levels that an extended Kalman filter finds more likely than a solver's."""

from functools import partial

import numpy as np
from scipy.optimize import minimize

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.densities import covariance_of, log_chol_of
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.layout import flatten
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.inference.extended import (
    filter_record,
    linearise,
    output_moments,
    total_log_likelihood,
)
from sksysid._backend.linear.costs import likelihood_cost
from sksysid._backend.objectives.problem import Problem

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
    model, layout = problem.model, problem.layout
    log_likelihood = partial(total_log_likelihood, model, records=problem.records)

    longest = max(problem.records, key=lambda record: len(record.y))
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


def fit_noise_levels(model: Snapshot, p: Params, records: list[Record]) -> Params:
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


def noise_of_errors(problem: Problem, errors: list[np.ndarray]) -> Params:
    """The most likely diagonal noises of a linear model, given its simulation errors.

    The closed forms find them without compiling anything.
    """
    p, first = problem.params, problem.records[0].read(0, 1)
    at = linearise(problem.model, p, p["initial_mean"], first.typical_step())
    of_x, of_y = (np.exp(np.diag(p[key])) for key in ("log_chol_Q", "log_chol_R"))
    records = [
        Record(e[:, :0], np.where(np.isnan(record.y), np.nan, e / of_y))
        for record, e in zip(problem.records, errors)
    ]
    cost, nx, ny = (
        likelihood_cost(head(records, KEPT_ROWS), "independent"),
        len(of_x),
        len(of_y),
    )
    system = LinearSystem(
        *(at.flow * of_x / of_x[:, None], np.zeros((nx, 0))),
        *(at.slope * of_x / of_y[:, None], np.zeros((ny, 0))),
        *(np.eye(nx), np.eye(ny), np.zeros((nx, ny))),
        *(np.zeros(nx), np.zeros(ny), np.zeros(nx), 1e4 * np.eye(nx)),
    )

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        variances = np.exp(2 * logs)
        try:
            Q, R = map(np.diag, np.split(variances, [nx]))
            value, (_, by_Q, by_R) = cost(system._replace(Q=Q, R=R))
        except np.linalg.LinAlgError:
            return np.inf, 0 * logs
        slope = 2 * variances * np.append(np.diag(by_Q), np.diag(by_R))
        return value / cost.n_samples, slope / cost.n_samples

    bounds = [(-_WIDEST, _WIDEST)] * (nx + ny)
    logs = minimize(loss, np.zeros(nx + ny), jac=True, bounds=bounds, tol=1e-9).x
    return p | {
        "log_chol_Q": _scaled(p["log_chol_Q"], logs[:nx]),
        "log_chol_R": _scaled(p["log_chol_R"], logs[nx:]),
    }


def _scaled(log_chol: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The factor of the noise whose channels are multiplied by ``exp(logs)``."""
    logs = np.broadcast_to(logs, len(log_chol))
    below = np.tril(log_chol, -1) * np.exp(logs)[:, None]
    return below + np.diag(np.diag(log_chol) + logs)
