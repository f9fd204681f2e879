"""Each estimator's objective as a cost per sample of a linear model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sksysid._core.linalg import powers
from sksysid._core.priors import PRIOR_NATS, STABLE_PREDICTOR
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem
from sksysid._filters.kalman import end_to_end, filter_cost
from sksysid._filters.steady_covariance import CovarianceCost
from sksysid._filters.steady_predictor import (
    Gradient,
    backpropagate,
    run_linear_predictor,
    steady_predictor,
    through_riccati,
)
from sksysid._objectives.linear.batches import Batch, batched
from sksysid._objectives.linear.coordinates import Noise, Structure, predictor_of
from sksysid._objectives.linear.gaps import Gaps
from sksysid._objectives.linear.lag_data import Forgetting, LagData
from sksysid._objectives.linear.likelihood import exact_cost, normalising_cost, total


class Cost(NamedTuple):
    """A total over ``n_samples`` with its gradient; ``LinAlgError`` if infeasible."""

    function: Callable[..., tuple[float, Gradient]]
    n_samples: Any  # or the sum of their weights
    takes_ceiling: bool = False  # above which it may skip the gradient

    def __call__(
        self, system: LinearSystem, ceiling: float = np.inf
    ) -> tuple[float, Gradient]:
        if self.takes_ceiling:
            return self.function(system, ceiling=ceiling)
        return self.function(system)


def batch_cost(batches: list[Batch], noise: Noise, n_samples: int) -> Cost:
    return Cost(partial(exact_cost, batches=batches, noise=noise), n_samples, True)


def likelihood_cost(records: list[Record], noise: Noise, at_rest: bool = False) -> Cost:
    """The time-varying bound, or the prediction or simulation error."""
    return batch_cost(batched(records, at_rest), noise, sum(map(len, records)))


def forgetting_likelihood(forgetting: Forgetting) -> Cost:
    """The time-varying bound, with a weight on each sample's innovation."""
    rows, weights = end_to_end(forgetting.records), np.hstack(forgetting.weights)
    return Cost(partial(filter_cost, rows=rows, weights=weights), forgetting.total)


def steady_state_cost(records: list[Record], at_rest: bool = False) -> Cost:
    n_samples, batches = sum(map(len, records)), batched(records, at_rest)
    of_covariance = CovarianceCost(n_samples, len(records), at_rest)

    def function(
        system: LinearSystem, ceiling: float = np.inf
    ) -> tuple[float, Gradient]:
        spread = of_covariance(system)
        return total(
            [
                spread,
                exact_cost(system, batches, "independent", True, ceiling - spread[0]),
            ]
        )

    return Cost(function, n_samples, True)


def predictor_memory(system: LinearSystem, limit: int) -> int:
    """The samples until the predictor forgets, to far below its own error."""
    predictor, _ = steady_predictor(system)
    size = np.abs(powers(predictor.closed_loop, limit)).max(axis=(1, 2))
    floor = 1e-4 * np.sqrt(min(np.diag(predictor.innovation_cov).min(), 1))
    return int(np.flatnonzero(size > floor)[-1]) + 2


def moment_cost(lags: LagData, width: int, noise: Noise) -> Cost:
    """The innovations' cost from lag moments, for a predictor that fits the window.

    The first ``width - 1`` samples of each record only start the predictor.
    """
    factor, count = lags.window_factor(width), lags.n_windows(width)
    n_outputs, n_channels = lags.n_outputs, lags.n_outputs + lags.n_inputs
    # The predictor's taps are its answers to an impulse in each channel of [y; u; 1].
    impulses = np.zeros((width, n_channels + 1, n_channels + 1))
    impulses[0] = np.eye(n_channels + 1)
    y, inputs = impulses[..., :n_outputs], impulses[..., n_outputs:]

    def function(system: LinearSystem) -> tuple[float, Gradient]:
        if noise == "independent":
            predictor, error_cov = steady_predictor(system)
        else:
            predictor = predictor_of(system, noise)
        states, taps = run_linear_predictor(
            predictor, inputs, y, np.zeros(len(system.A))
        )
        flat = np.vstack([taps[:, -1].sum(axis=0), *taps[::-1, :-1]])
        errors = flat.T @ factor
        weighted = np.linalg.solve(predictor.innovation_cov, errors)
        by_flat, by_taps = factor @ weighted.T, np.empty_like(taps)
        by_taps[:, -1] = by_flat[0]
        by_taps[::-1, :-1] = by_flat[1:].reshape(width, n_channels, n_outputs)
        misfit = Gradient(
            *backpropagate(predictor, inputs, states, taps, by_taps),
            -weighted @ weighted.T / 2,
        )
        value, gradient = total(
            [
                (float(np.vdot(weighted, errors)) / 2, misfit),
                normalising_cost(predictor, count),
            ]
        )
        if noise == "independent":
            gradient = through_riccati(predictor, error_cov, gradient)
        return value, gradient

    return Cost(function, count)


def with_lively_noise(cost: Cost) -> Cost:
    """Add a barrier of one nat that keeps ``Q`` away from singular matrices.

    Many ``Q`` have the same likelihood. The bounds prefer one in their midst.
    """

    def function(
        system: LinearSystem, ceiling: float = np.inf
    ) -> tuple[float, Gradient]:
        barrier = -np.linalg.slogdet(system.Q)[1]
        value, gradient = cost(system, ceiling - barrier)
        gradient.state_noise[:] -= np.linalg.inv(system.Q)
        return value + barrier, gradient

    return Cost(function, cost.n_samples, True)


def prior_cost(system: LinearSystem, structure: Structure) -> tuple[float, Gradient]:
    """The structure's barriers: `weak_penalty` in closed form."""
    n_states, noise = len(system.A), structure.noise
    noises = 0 * (system.Q if noise == "independent" else system.S), 0 * system.R
    terms = [(0.0, Gradient(0 * system.matrix, *noises))]
    for prior in structure.priors:
        gain = (
            predictor_of(system, noise).gain
            if prior == STABLE_PREDICTOR
            else 0 * system.S
        )
        value, by_loop = instability(system.A - gain @ system.C)
        by_loop, by_matrix = PRIOR_NATS[prior] * by_loop, 0 * system.matrix
        by_matrix[:, :n_states] = np.vstack([by_loop, -gain.T @ by_loop])
        gradient = Gradient(by_matrix, *noises)
        if prior == STABLE_PREDICTOR:
            gradient = gradient._replace(state_noise=-by_loop @ system.C.T)
            if noise == "independent":
                gradient = through_riccati(*steady_predictor(system), gradient)
        terms.append((PRIOR_NATS[prior] * value, gradient))
    return total(terms)


def instability(A: np.ndarray) -> tuple[float, np.ndarray]:
    """The barrier ``-log det(I - A (x) A)``, which no basis alters; its gradient."""
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        raise np.linalg.LinAlgError("the model is not stable")
    resolvents = np.linalg.inv(np.eye(len(A)) - poles[:, None, None] * A)
    value = -np.log(np.abs(1 - np.outer(poles, poles))).sum()
    return float(value), 2 * np.tensordot(poles, resolvents, 1).real.T


def window_cost(
    lags: LagData, system: LinearSystem, noise: Noise, gaps: Gaps | None = None
) -> Cost | None:
    """The likelihood from lag moments, if the record is long and the predictor forgets.

    Only the start of each record, and the rows around any ``gaps``, are filtered.
    """
    widest = lags.moments[0].max_lag + 1
    if lags.is_short or lags.at_rest or noise == "output":
        return None
    try:
        memory = predictor_memory(system, widest)
    except np.linalg.LinAlgError:
        return None
    width = min(16 * -(-3 * memory // 32), widest)
    n_around = 0 if gaps is None else gaps.n_rows_around(width)
    if memory > widest or 2 * (lags.n_windows(width) - n_around) < lags.n_samples:
        return None

    def build() -> Cost:
        heads = [lags.as_record(moments.head[: width - 1]) for moments in lags.moments]
        parts = [
            (1, moment_cost(lags, width, noise)),
            (1, likelihood_cost(heads, noise)),
        ]
        if gaps is not None:  # what the moments hold of the filled rows is taken back
            around = gaps.around(width)
            parts += [(s, likelihood_cost(r, noise)) for s, r in zip((1, -1), around)]

        def function(system: LinearSystem) -> tuple[float, Gradient]:
            terms = [(sign, *part.function(system)) for sign, part in parts]
            return total(
                [(s * value, Gradient(*(s * b for b in by))) for s, value, by in terms]
            )

        return Cost(function, lags.n_samples)

    return lags.remembered((width, noise, gaps is None), build)
