"""The choice of the number of states, by the score."""

from collections.abc import Callable

import numpy as np

from sksysid._core.score import penalty
from sksysid._initialize.rough import Starts
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.lag_data import LagData

MOST_AUTOMATIC_STATES = 60


def count_parameters(
    n_states: int, n_inputs: int, n_outputs: int, structure: Structure
) -> int:
    """How many numbers the input-output behaviour and the noise spectrum have."""
    direct = (n_inputs if structure.feedthrough else 0) + (1 if structure.offset else 0)
    dynamics = n_states * (n_inputs + 2 * n_outputs) + n_outputs * direct
    dynamics -= structure.n_undriven * n_inputs
    return dynamics + n_outputs * (n_outputs + 1) // 2


def state_penalty(lags: LagData, n_samples: int) -> float:
    """For each state, per sample."""
    per_state = lags.n_inputs + 2 * lags.n_outputs
    return penalty(n_samples, per_state) / n_samples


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
    per_state, each = (
        lags.n_inputs + 2 * lags.n_outputs,
        state_penalty(lags, n_samples),
    )
    most = max(min(most, lags.n_samples // (5 * per_state)), 1)
    scores: dict[int, float] = {}
    untried = [min(first, most)]
    while untried:
        scores[untried[0]] = cost_of(untried[0]) + untried[0] * each
        best = min(scores, key=scores.__getitem__)
        # A resonance may gain nothing from its first state, and much from its second.
        nearby = range(max(best - 1, 1), min(best + 2, most) + 1)
        untried = [order for order in nearby if order not in scores]
    orders = np.array(sorted(scores))
    return {
        "orders": orders,
        "criterion": 2 * n_samples * np.array([scores[order] for order in orders]),
    }
