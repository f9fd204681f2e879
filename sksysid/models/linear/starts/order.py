"""The choice of the number of states, by the criterion of Hannan and Quinn.

The Bayesian one leaves out weak slow modes, whose gain in prediction is slight although
they set the static gain.
"""

from collections.abc import Callable

import numpy as np

from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.lag_data import LagData
from sksysid.models.linear.starts.rough import Starts

MOST_AUTOMATIC_STATES = 60
# On a very long record any flaw is significant; a state must also be of some use.
_LEAST_GAIN = 1e-4
# A nonlinear plant rewards every further state a little, and each rung costs more.
_FREE_RUNGS, _RUNG_GAIN = 8, 4e-3


def count_parameters(
    n_states: int, n_inputs: int, n_outputs: int, structure: Structure
) -> int:
    """How many numbers the input-output behaviour and the noise spectrum have."""
    direct = (n_inputs if structure.feedthrough else 0) + (1 if structure.offset else 0)
    dynamics = n_states * (n_inputs + 2 * n_outputs) + n_outputs * direct
    return dynamics + n_outputs * (n_outputs + 1) // 2


def state_penalty(lags: LagData, n_samples: int) -> float:
    """For each state, per sample."""
    per_state = lags.n_inputs + 2 * lags.n_outputs
    return max(per_state * np.log(np.log(n_samples + 10)) / n_samples, _LEAST_GAIN)


def ladder_toll(order: int) -> float:
    """What the rungs up to an order must gain in all, per sample, past the penalty."""
    return _RUNG_GAIN * sum(range(order - _FREE_RUNGS + 1))


def suggested_order(lags: LagData, starts: Starts) -> tuple[int, np.ndarray]:
    """How many canonical correlations of past and future are clear; and all."""
    if not (spaces := starts.spaces(1)):
        return 1, np.zeros(0)
    space, per_state = spaces[:2][-1], lags.n_inputs + 2 * lags.n_outputs
    gains = -np.log(np.maximum(1 - space.correlations**2, 1e-12)) / 2
    chance = 2 * len(gains) * per_state / (lags.n_outputs * space.n_windows)
    return max(
        int(np.sum(gains > state_penalty(lags, lags.n_samples) + chance)), 1
    ), space.correlations


def select_order(
    lags: LagData,
    n_samples: int,
    first: int,
    most: int,
    cost_of: Callable[[int], float],
) -> dict[str, np.ndarray]:
    """Search outwards from one order, by ``cost_of``, the loss per sample."""
    per_state, penalty = (
        lags.n_inputs + 2 * lags.n_outputs,
        state_penalty(lags, n_samples),
    )
    most = max(min(most, lags.n_samples // (5 * per_state)), 1)
    scores: dict[int, float] = {}
    untried = [min(first, most)]
    while untried:
        scores[untried[0]] = cost_of(untried[0]) + untried[0] * penalty
        best = min(scores, key=scores.__getitem__)
        # A resonance may gain nothing from its first state, and much from its second.
        nearby = range(max(best - 1, 1), min(best + 2, most) + 1)
        untried = [order for order in nearby if order not in scores]
    orders = np.array(sorted(scores))
    return {
        "orders": orders,
        "criterion": 2 * n_samples * np.array([scores[order] for order in orders]),
    }
