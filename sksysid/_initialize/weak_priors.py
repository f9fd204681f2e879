"""When a linear black box leaves an optimum that makes a poor model, on any engine."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from sksysid._core.linalg import inverse_factor, spectral_radius
from sksysid._core.priors import STABILITY, STABLE_PREDICTOR
from sksysid._core.records import KEPT_ROWS, Record, head
from sksysid._core.system import NOISE_FLOOR, LinearSystem
from sksysid._core.thresholds import SIGNIFICANT_NATS
from sksysid._core.units import fill_gaps
from sksysid._engines.problem import Problem
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.coordinates import Noise, Structure, predictor_of
from sksysid._objectives.linear.likelihood import run_batches
from sksysid._optimize.solution import Estimate, Solution

_FIRST_GAIN = 30.0  # of the predictor that the damping starts from, times the samples

Solve = Callable[[tuple[str, ...], Estimate], Solution]  # under some priors


def preferring_stable(
    solve: Solve,
    start: Estimate,
    priors: tuple[str, ...],
    noise: Noise,
    slack: float = 0.0,
) -> Solution:
    """Solve freely; if that ends unstable, again behind a stability barrier.

    The unstable model stands only if it is significantly better. A simulation error
    cannot vouch for one: the first state can cancel any mode.
    """
    free = solve(priors, start)
    if STABILITY in priors or not np.isfinite(free.objective):
        return free
    if spectral_radius(free.linear.A) < 1 + slack:
        return free
    stable = solve((STABILITY, *priors), Estimate(system=free.system))
    loss = (free.objective - stable.objective) * free.n_samples
    return stable if noise == "output" or loss < SIGNIFICANT_NATS else free


def preferring_stable_predictor(solve: Solve, best: Solution, noise: Noise) -> Solution:
    """``best``, or if its predictor never forgets, a close one that does.

    Only the noise model changes. Extra noise would hide from the fit what slow signals
    say of the dynamics.
    """
    if not (np.isfinite(best.objective) and has_slow_predictor(best, noise)):
        return best
    system = best.linear
    added = (
        (_FIRST_GAIN / best.n_samples) ** 2 * np.trace(system.R) * np.eye(len(system.A))
    )
    damped = solve(
        (*best.priors, STABLE_PREDICTOR),
        Estimate(system=system._replace(Q=system.Q + added)),
    )
    loss = (best.objective - damped.objective) * best.n_samples
    return damped if loss < SIGNIFICANT_NATS * (1 + len(best.linear.A)) else best


def has_slow_predictor(solution: Solution, noise: Noise) -> bool:
    """Whether the predictor has a time constant of over a quarter of the data.

    The likelihood of a short record often peaks there, and such a model drifts on
    new data. Without noise there is nothing to drift by.
    """
    try:
        predictor = predictor_of(solution.linear, noise)
    except np.linalg.LinAlgError:
        return False
    noisy = np.linalg.eigvalsh(predictor.innovation_cov)[0] > 100 * NOISE_FLOOR
    slow = spectral_radius(predictor.closed_loop) > np.exp(-4 / solution.n_samples)
    return bool(noise != "output" and noisy and slow)


def has_normal_tails(problem: Problem, solution: Solution) -> bool:
    """Return whether the errors' tails are no heavier than a normal density's."""
    records = head(problem.data.readers, 128 * KEPT_ROWS)
    return not _has_heavy_tails(solution.linear, records, problem.structure)


def _has_heavy_tails(
    system: LinearSystem, records: list[Record], structure: Structure
) -> bool:
    """Whether a Student t fits a Gaussian model's errors significantly better."""
    predictor = predictor_of(system, structure.noise)
    filled = [replace(record, y=record.y.copy()) for record in records]
    for record in filled:
        fill_gaps(record.y, np.zeros(len(system.R)))
    whiten, size = inverse_factor(predictor.innovation_cov), len(system.R)
    runs = run_batches(predictor, batched(filled, structure.at_rest), system)
    errors = np.vstack([run.innovations[run.batch.counted.any(axis=2)] for run in runs])
    distances = np.sum((errors @ whiten.T) ** 2, axis=1)
    distances *= size / (distances.mean() + 1e-300)

    def gain(dof: float) -> float:
        scale = 1 - 2 / dof  # of the same variance
        excess = (
            gammaln((dof + size) / 2)
            - gammaln(dof / 2)
            - size / 2 * np.log(dof * scale / 2)
        )
        return np.sum(
            excess
            + distances / 2
            - (dof + size) / 2 * np.log1p(distances / scale / dof)
        )

    return max(map(gain, np.geomspace(2.5, 1000, 12))) > SIGNIFICANT_NATS
