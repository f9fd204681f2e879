"""The choice of the number of states, by the Bayesian information criterion."""

from collections.abc import Callable

import numpy as np

from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.starts.linear import Starts

MOST_AUTOMATIC_STATES = 60
# On a very long record any flaw is significant; a state must also be of some use.
_LEAST_GAIN = 1e-4


def count_parameters(
    n_states: int, n_inputs: int, n_outputs: int, structure: Structure
) -> int:
    """How many numbers the input-output behaviour and the noise spectrum have."""
    direct = structure.feedthrough * n_inputs + structure.offset
    dynamics = n_states * (n_inputs + 2 * n_outputs) + n_outputs * direct
    return dynamics + n_outputs * (n_outputs + 1) // 2


def select_order(
    lags: LagData, starts: Starts, cost_of: Callable[[int], float]
) -> dict[str, np.ndarray]:
    """Search outwards from the order that the canonical correlations suggest.

    ``cost_of`` fits an order and gives its negative log-likelihood per sample.
    """
    n_samples, n_outputs = lags.n_samples, lags.n_outputs
    per_state = lags.n_inputs + 2 * n_outputs
    penalty = max(per_state * np.log(n_samples) / (2 * n_samples), _LEAST_GAIN)
    most = min(starts.most_states, MOST_AUTOMATIC_STATES, n_samples // (5 * per_state))
    most, correlations, guess = max(most, 1), np.zeros(0), 1
    if spaces := starts.spaces(1):
        space = spaces[-1] if len(spaces) < 2 else spaces[1]
        correlations = space.correlations
        gains = -np.log(np.maximum(1 - correlations**2, 1e-12)) / 2
        chance = 2 * len(correlations) * per_state / (n_outputs * space.n_windows)
        guess = int(np.clip(np.sum(gains > penalty + chance), 1, most))

    scores = {guess: cost_of(guess) + guess * penalty}
    reach = 3 if lags.is_short else 1
    while True:
        best = min(scores, key=scores.__getitem__)
        nearby = range(max(best - reach, 1), min(best + reach, most) + 1)
        untried = [order for order in nearby if order not in scores]
        if not untried:
            break
        scores[untried[0]] = cost_of(untried[0]) + untried[0] * penalty
    orders = np.array(sorted(scores))
    return {
        "orders": orders,
        "criterion": 2 * n_samples * np.array([scores[order] for order in orders]),
        "singular_values": correlations,
    }
