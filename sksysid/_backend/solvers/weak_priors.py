"""When a linear black box leaves an optimum that makes a poor model, on any engine."""

from collections.abc import Callable

import numpy as np

from sksysid._backend.core.priors import FORGETTING, STABILITY
from sksysid._backend.core.system import NOISE_FLOOR
from sksysid._backend.linear.algebra import spectral_radius
from sksysid._backend.linear.chart import Noise, predictor_of
from sksysid._backend.solvers.solution import Estimate, Solution

_SIGNIFICANT_NATS = 4.0  # a one-sided likelihood-ratio test at about 0.2 %

Solve = Callable[[tuple[str, ...], Estimate], Solution]  # under some priors


def preferring_stable(
    solve: Solve, start: Estimate, priors: tuple[str, ...], noise: Noise
) -> Solution:
    """Solve freely; if that ends unstable, again behind a stability barrier.

    The unstable model stands only if it is significantly better. A simulation error
    cannot vouch for one: the first state can cancel any mode.
    """
    free = solve(priors, start)
    if STABILITY in priors or not np.isfinite(free.objective):
        return free
    if spectral_radius(free.linear.A) < 1:
        return free
    stable = solve((STABILITY, *priors), Estimate(system=free.system))
    loss = (free.objective - stable.objective) * free.n_samples
    return stable if noise == "output" or loss < _SIGNIFICANT_NATS else free


def preferring_forgetful(
    solve: Solve, start: Estimate, best: Solution, priors: tuple[str, ...], noise: Noise
) -> Solution:
    """``best``, or if its predictor never forgets, a close one that does."""
    if not (np.isfinite(best.objective) and never_forgets(best, noise)):
        return best
    damped = preferring_stable(solve, start, (*priors, FORGETTING), noise)
    loss = (best.objective - damped.objective) * best.n_samples
    return damped if loss < _SIGNIFICANT_NATS * (1 + len(best.linear.A)) else best


def never_forgets(solution: Solution, noise: Noise) -> bool:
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
