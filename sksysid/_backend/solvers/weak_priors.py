"""Barriers against optima that the data barely favour, and that make poor models."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sksysid._backend.core.progress import Report
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import spectral_radius
from sksysid._backend.linear.chart import NOISE_FLOOR, Noise, Structure, predictor_of
from sksysid._backend.linear.costs import Cost, with_forgetting
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.solvers.scoring import Descent, descend
from sksysid._backend.starts.linear import converted

_SIGNIFICANT_NATS = 4.0  # a one-sided likelihood-ratio test at about 0.2 %
_FORGETTING_NATS = 2.0


def descend_preferring_stable(
    cost: Cost,
    system: LinearSystem,
    structure: Structure,
    lags: LagData,
    tol: float,
    max_iter: int,
    report: Report,
) -> Descent:
    """Descend freely; if that ends unstable, again behind a stability barrier.

    The unstable model stands only if it is allowed, and significantly better.
    A simulation error cannot vouch for one: the first state can cancel any mode.
    """

    def run(start: LinearSystem, stable: bool) -> Descent:
        searched = structure._replace(stable=stable)
        try:
            start = converted(start, searched, lags.n_samples)
        except np.linalg.LinAlgError:
            return Descent(start)
        return descend(cost, start, searched, lags.excerpt, tol, max_iter, report)

    free = run(system, False)
    if spectral_radius(free.system.A) < 1:
        return free
    stable = run(free.system, True)
    loss = (stable.cost - free.cost) * cost.n_samples
    required = structure.stable or structure.noise == "output"
    return stable if required or loss < _SIGNIFICANT_NATS else free


def never_forgets(system: LinearSystem, noise: Noise, n_samples: int) -> bool:
    """Whether the predictor has a time constant of over a quarter of the data.

    The likelihood of a short record often peaks there, and such a model drifts on
    new data. Without noise there is nothing to drift by.
    """
    try:
        predictor = predictor_of(system, noise)
    except np.linalg.LinAlgError:
        return False
    noisy = np.linalg.eigvalsh(predictor.innovation_cov)[0] > 100 * NOISE_FLOOR
    slow = spectral_radius(predictor.closed_loop) > np.exp(-4 / n_samples)
    return bool(noise != "output" and noisy and slow)


def damped(
    best: Descent, cost: Cost, noise: Noise, run: Callable[[Cost], Descent]
) -> Descent:
    """The optimum under a weak prior that makes the predictor forget, if it is near."""
    result = run(with_forgetting(cost, noise, _FORGETTING_NATS))
    with suppress(np.linalg.LinAlgError):
        plain = cost.function(result.system)[0] / cost.n_samples
        affordable = _SIGNIFICANT_NATS * (1 + len(best.system.A)) / cost.n_samples
        if np.isfinite(result.cost) and plain < best.cost + affordable:
            history = [value - result.cost + plain for value in result.history]
            return Descent(result.system, plain, result.converged, history)
    return best
