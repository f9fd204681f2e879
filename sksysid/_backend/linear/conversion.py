"""A black-box model in its standard basis, and with another form of noise."""

import numpy as np
from scipy.linalg import schur

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.priors import STABILITY
from sksysid._backend.core.system import NOISE_FLOOR, LinearSystem
from sksysid._backend.linear.algebra import (
    lyapunov,
    matrix_power,
    spectral_radius,
    symmetric,
)
from sksysid._backend.linear.chart import Structure, predictor_of, with_innovations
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
    """The same dynamics, with all of each output's free-run error as white noise."""
    system = system._replace(
        Q=0 * system.Q, S=0 * system.S, R=np.diag(np.diag(system.R))
    )
    factor = np.linalg.cholesky(system.initial_cov)
    runs = run_records(
        predictor_of(system, "output"), records, system.initial_mean, factor
    )
    variances = np.mean(np.vstack([run.innovations for run in runs]) ** 2, axis=0)
    return system._replace(R=np.diag(variances + NOISE_FLOOR))


def stabilised(system: LinearSystem, radius: float) -> LinearSystem:
    """Move each pole beyond ``radius`` in to it, and leave the others."""
    if spectral_radius(system.A) <= radius:
        return system
    form, basis = schur(system.A)
    start = 0
    while start < len(form):
        size = 2 if start + 1 < len(form) and form[start + 1, start] else 1
        block = form[start : start + size, start : start + size]
        block *= radius / max(spectral_radius(block), radius)
        start += size
    return system._replace(A=basis @ form @ basis.T)


def _is_stable_predictor(system: LinearSystem) -> bool:
    """Whether all the noise is one innovation, which the model can recover."""
    gain = predictor_of(system, "innovation").gain
    explained = np.allclose(gain @ system.S.T, system.Q, rtol=1e-9, atol=0)
    return explained and spectral_radius(system.A - gain @ system.C) < 1


def converted(
    system: LinearSystem, structure: Structure, n_samples: int
) -> LinearSystem:
    """A model near the given one that has the structure."""
    if STABILITY in structure.priors or structure.noise == "output":
        system = stabilised(system, 1 - 0.1 / n_samples)
    if structure.noise == "output":
        return system._replace(Q=0 * system.Q, S=0 * system.S)
    if structure.noise == "independent" and not system.S.any() and system.Q.any():
        return system
    if structure.noise == "innovation" and _is_stable_predictor(system):
        return system
    identity = np.eye(len(system.A))
    floor = max(1e-9 * np.trace(system.Q), NOISE_FLOOR)
    predictor, _ = steady_predictor(system._replace(Q=system.Q + floor * identity))
    system = with_innovations(system, predictor.gain, predictor.innovation_cov)
    if structure.noise == "innovation":
        return system
    # Share the innovations between the two noises, and keep every state in reach.
    seen = lyapunov(
        predictor.closed_loop.T, system.C.T @ np.linalg.solve(system.R, system.C)
    )
    Q = symmetric(system.Q + np.linalg.inv(seen + 10 * identity)) / 2
    Q += NOISE_FLOOR * identity
    return system._replace(Q=Q, R=system.R / 2, S=0 * system.S)
