"""A linear system as the start of the solvers that take any model."""

from dataclasses import replace

import jax
import numpy as np

from sksysid._core.densities import log_chol_of
from sksysid._core.equations import Params
from sksysid._core.layout import Layout
from sksysid._core.records import Record
from sksysid._core.system import (
    NOISE_FLOOR,
    LinearSystem,
    params_of,
    split_matrix,
    system_of,
)
from sksysid._engines.problem import Problem
from sksysid._objectives.errors.predictor import Predictor
from sksysid._objectives.linear.conversion import converted, standardise
from sksysid._objectives.linear.coordinates import Structure, free_entries, predictor_of
from sksysid._objectives.linear.costs import likelihood_cost
from sksysid._objectives.linear.lag_data import LagData
from sksysid._optimize.linear_steps import descend
from sksysid._optimize.solution import Estimate

FIRST_DOF = 4.0

# These solvers move the logarithm of a variance, so none may start at the floor.
_LEAST_SHARE = 1e-3
_NOISE_TOL, _NOISE_ITERATIONS = 1e-5, 20


def with_params(
    problem: Problem, lags: LagData, start: Estimate, robust: bool
) -> Estimate:
    """Return the start as parameters, in the standard basis, with separate noises."""
    if start.params:
        return start
    system, predictor = start.linear, None
    structure = problem.structure
    independent = structure._replace(noise="independent")
    if not start.null:
        if problem.variational or not problem.traits.exact:
            system = _with_independent_noises(system, lags, structure)
            structure = independent
        system = converted(system, structure, lags.n_samples)
        system = standardise(system, structure, lags.batches)
        if structure.noise == "innovation":
            gain = np.linalg.lstsq(system.A, predictor_of(system, "innovation").gain)[0]
            predictor = Predictor(gain, log_chol_of(system.R))
        system = converted(system, independent, lags.n_samples)
        system = system._replace(Q=_lifted(system.Q), R=_lifted(system.R))
    params = params_of(system, FIRST_DOF if robust else None)
    return replace(start, params=with_floors(params), predictor=predictor)


def with_floors(params: Params) -> Params:
    """Keep the noise of exact data, in units of their spread, from vanishing."""
    return params | {
        f"floor_{name}": np.full(len(params[f"log_chol_{name}"]), NOISE_FLOOR)
        for name in "QR"
    }


def layout_of(problem: Problem, start: Estimate) -> Layout:
    """Which entries to estimate. Null matrices have no basis that could be pinned."""
    params = start.params
    entries = free_entries(system_of(params), problem.structure, pinned=not start.null)
    free = jax.tree.map(lambda value: np.zeros(np.shape(value), bool), params)
    if problem.variational or not problem.traits.exact:
        for name in "log_chol_Q", "log_chol_R":
            free[name] = np.tri(len(params[name]), dtype=bool)
    if "log_dof" in params:
        free["log_dof"] = np.array(True)
    return Layout.of(params, free | split_matrix(entries, len(params["A"])))


def with_noise_model(
    system: LinearSystem,
    records: list[Record],
    lags: LagData,
    offset: bool,
    tol: float = 1e-7,
) -> LinearSystem:
    """Fit innovations to a simulation model, with its dynamics held."""
    structure = Structure("innovation", offset=offset, dynamics=False)
    cost = likelihood_cost(records, "innovation", lags.at_rest)
    unit = np.eye(len(system.A))
    starts = (system._replace(Q=r * np.diag(system.R).mean() * unit) for r in (1e-3, 1))
    results = [descend(cost, s, structure, lags.batches, tol, 200) for s in starts]
    best = max(results, key=lambda result: result.objective)
    return best.linear if np.isfinite(best.objective) else system


def _with_independent_noises(
    system: LinearSystem, lags: LagData, structure: Structure
) -> LinearSystem:
    if not system.Q.any():
        system = with_noise_model(system, lags.excerpt, lags, structure.offset)
    if not system.S.any():
        return system
    structure = Structure("independent", offset=structure.offset, dynamics=False)
    cost = likelihood_cost(lags.excerpt, "independent", lags.at_rest)
    return descend(
        cost, system, structure, lags.batches, _NOISE_TOL, _NOISE_ITERATIONS
    ).linear


def _lifted(cov: np.ndarray) -> np.ndarray:
    floor = _LEAST_SHARE * np.trace(cov) / len(cov) + NOISE_FLOOR
    return cov + floor * np.eye(len(cov))
