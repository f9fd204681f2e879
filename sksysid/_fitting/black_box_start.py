"""The linear model from which the general solvers start a black-box fit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sksysid._backend.core.system import LinearSystem
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.linear.basis import standardise
from sksysid._backend.linear.chart import NOISE_FLOOR, Structure
from sksysid._backend.linear.costs import likelihood_cost
from sksysid._backend.solvers.scoring import descend
from sksysid._backend.starts.linear import converted
from sksysid._backend.starts.search import Search

# These solvers move the logarithm of a variance, so none may start at the floor.
_LEAST_SHARE = 1e-3
_SIMULATION_TOL = 1e-6
_NOISE_TOL, _NOISE_ITERATIONS = 1e-5, 20


def linear_start(search: Search, warm: LinearSystem | None) -> LinearSystem:
    """The earlier fit, or else the start of the tuned route, with independent noises.

    ``search`` keeps the table from which it chose the order.
    """
    with one_blas_thread(), np.errstate(all="ignore"):
        system = search.candidates(search.order())[0] if warm is None else warm
        if warm is None and search.options.init == "zeros":
            return system
        if warm is None and search.structure.noise == "output":
            system = _best_simulator(search, system)
        if system.S.any() or not system.Q.any():
            system = _with_independent_noises(search, system)
        structure = search.structure._replace(noise="independent")
        system = converted(system, structure, search.lags.n_samples)
        system = standardise(system, structure, search.lags.excerpt)
    return system._replace(Q=_lifted(system.Q), R=_lifted(system.R))


def _best_simulator(search: Search, rough: LinearSystem) -> LinearSystem:
    """Simulation errors have local minima, so the best predictor is a start too."""
    options = replace(search.options, tol=_SIMULATION_TOL, max_iter=None)
    predicting = search.structure._replace(noise="independent")
    other = Search(search.lags, predicting, options).candidates(len(rough.A))[0]
    cost = likelihood_cost(search.lags.excerpt, "output")
    return replace(search, options=options).optimise(cost, [rough, other]).system


def _with_independent_noises(search: Search, system: LinearSystem) -> LinearSystem:
    excerpt = search.lags.excerpt
    structure = Structure("independent", offset=search.structure.offset, dynamics=False)
    if not system.Q.any():
        system = search.add_noise_model(system, excerpt).system
    system = converted(system, structure, search.lags.n_samples)
    with suppress(np.linalg.LinAlgError):
        cost = likelihood_cost(excerpt, "independent")
        fitted = descend(
            cost, system, structure, excerpt, _NOISE_TOL, _NOISE_ITERATIONS
        )
        system = fitted.system
    return system


def _lifted(cov: np.ndarray) -> np.ndarray:
    floor = _LEAST_SHARE * np.trace(cov) / len(cov) + NOISE_FLOOR
    return cov + floor * np.eye(len(cov))
