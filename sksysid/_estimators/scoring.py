"""The R² of a fitted system, summed over chunks and records."""

from typing import Any

import numpy as np

from sksysid._data.dataset import Dataset
from sksysid._data.packing import Packing
from sksysid._estimators.simulation import first_state, simulate_chunks
from sksysid.diagnostics._fitted import known_parts

_DIVERGED = -1e12  # errors a million times the spread of the signal
_NOTHING = (
    "There is nothing to score: after the dead time, and the samples that set each "
    "record's first state, no output is left that is measured and has a weight. Give "
    "longer records."
)

Weights = list[np.ndarray] | None


class RSquared:
    """Weighted sums of squares for each output, which leave missing samples out."""

    def __init__(self, n_outputs: int) -> None:
        self.weight, self.mean, self.spread, self.error = np.zeros((4, n_outputs))

    def add(self, y: np.ndarray, predicted: np.ndarray, weights: Any = None) -> None:
        weights = ~np.isnan(y) * (1.0 if weights is None else weights[:, None])
        counted = weights > 0
        y = np.where(counted, y, 0.0)
        with np.errstate(all="ignore"):
            errors = np.where(counted, y - predicted, 0.0)
            self.error += np.einsum("ki,ki,ki->i", weights, errors, errors)

        # Merge centred sums, since raw ones cancel under a large offset.
        weight = weights.sum(axis=0)
        mean = np.einsum("ki,ki->i", weights, y) / np.where(weight > 0, weight, 1.0)
        y -= mean
        share = weight / np.where(weight > 0, self.weight + weight, 1.0)
        self.spread += np.einsum("ki,ki,ki->i", weights, y, y)
        self.spread += (mean - self.mean) ** 2 * self.weight * share
        self.mean += share * (mean - self.mean)
        self.weight += weight

    def per_output(self) -> np.ndarray:
        """NaN for an output with no sample. A constant one gets 1 or 0, as matched."""
        size = self.weight * self.mean**2
        with np.errstate(all="ignore"):
            scores = 1.0 - self.error / self.spread
        is_matched = self.error <= 1e-16 * np.where(size > 0, size, self.weight)
        scores = np.where(self.spread <= 1e-28 * size, 1.0 * is_matched, scores)
        scores[~np.isfinite(self.error) | (scores < _DIVERGED)] = -np.inf
        return np.where(self.weight > 0, scores, np.nan)

    def average(self) -> float:
        if not self.weight.any():
            raise ValueError(_NOTHING)
        return float(np.nanmean(self.per_output()))


def warm_up(n_samples: int) -> int:
    """How many samples of a record set its first state, and are not scored."""
    return min(50, n_samples // 5)


def simulation_score(
    estimator: Any, dataset: Dataset, weights: Weights = None
) -> RSquared:
    """Compare each record with its simulation from an estimated first state."""
    sums = RSquared(len(dataset.output_names))
    delay = estimator._current_fit().longest_delay
    system, first = estimator._system(), estimator._current_fit().blind_rows
    for k, inner, known in known_parts(estimator, dataset.sources):
        head = known.read(0, warm_up(len(known)))
        x0 = first_state(inner, head, estimator.state_mean_)
        chunks = simulate_chunks(system, dataset.sources[k], x0, delay, first)
        for start, y, simulated in chunks:
            rows = slice(max(0, first + len(head) - start), len(y))
            own = None if weights is None else weights[k][start:][rows]
            sums.add(y[rows], simulated[rows], own)
    return sums


def prediction_score(
    estimator: Any, dataset: Dataset, horizon: int, weights: Weights = None
) -> RSquared:
    """Compare each record with its predictions ``horizon`` steps ahead."""
    sums = RSquared(len(dataset.output_names))
    for k, system, known in known_parts(estimator, dataset.sources):
        rows = slice(warm_up(len(known)) - len(known), None)
        with np.errstate(all="ignore"):
            predicted = system.predict(known, horizon)[0]
        own = None if weights is None else weights[k][rows]
        sums.add(known.read().y[rows], predicted[rows], own)
    return sums


def likelihood_score(estimator: Any, dataset: Dataset) -> float:
    """Return the log-likelihood per sample."""
    parts = [*known_parts(estimator, dataset.sources)]
    if not parts:
        raise ValueError(_NOTHING)
    total = sum(system.log_likelihood(known) for _, system, known in parts)
    n_samples = sum(len(known) for *_, known in parts)
    return total / n_samples if np.isfinite(total) else -np.inf


def check_weights(sample_weight: Any, packing: Packing) -> Weights:
    """The user's ``sample_weight``, split into the records."""
    if sample_weight is None:
        return None
    weights = packing.unpack(sample_weight, "sample_weight")
    if not all(np.isfinite(own).all() and own.min() >= 0 for own in weights):
        raise ValueError("sample_weight must be finite and at least 0 in every row.")
    return weights
