"""The state basis of black-box models, and the prior that goes with it."""

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import matrix_power
from sksysid._backend.linear.chart import NOISE_FLOOR, Structure, predictor_of
from sksysid._backend.linear.likelihood import run_records
from sksysid._backend.linear.predictor import steady_predictor

# The first state may lie ten times as far out as the states of the training data.
# Unlike a stationary prior, this exists for integrators and unstable plants.
PRIOR_VARIANCE = 100.0


def standardise(
    system: LinearSystem, structure: Structure, records: list[Record]
) -> LinearSystem:
    """Give the predicted states zero mean and unit covariance, and reset the prior."""
    n_states = len(system.A)
    if structure.noise == "independent":
        predictor, error_cov = steady_predictor(system)
    else:
        predictor = predictor_of(system, structure.noise)
        error_cov = np.zeros((n_states, n_states))
    factor = np.linalg.cholesky(system.initial_cov)
    runs = run_records(predictor, records, system.initial_mean, factor)
    states = np.vstack([run.states for run in runs])
    origin = states.mean(axis=0) * structure.offset
    spread = (states - origin).T @ (states - origin) / len(states) + error_cov
    floor = max(1e-10 * np.trace(spread), 1e-12)
    return system.in_basis(matrix_power(spread, -0.5, floor), origin)._replace(
        initial_mean=np.zeros(n_states), initial_cov=PRIOR_VARIANCE * np.eye(n_states)
    )


def with_output_noise(system: LinearSystem, records: list[Record]) -> LinearSystem:
    """The same dynamics, with all of the free-run error taken as white noise."""
    identity = np.eye(len(system.R))
    system = system._replace(
        Q=0 * system.Q, S=0 * system.S, R=np.mean(np.diag(system.R)) * identity
    )
    factor = np.linalg.cholesky(system.initial_cov)
    runs = run_records(
        predictor_of(system, "output"), records, system.initial_mean, factor
    )
    variance = np.mean(np.vstack([run.innovations for run in runs]) ** 2)
    return system._replace(R=(variance + NOISE_FLOOR) * identity)
