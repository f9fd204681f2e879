"""The R² of a fitted system, summed over chunks and records."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sksysid._data.dataset import Dataset
from sksysid._data.packing import Packing
from sksysid._estimators.simulation import simulate_chunks
from sksysid.diagnostics._fitted import first_state, known_parts, warm_up

_DIVERGED = 1e12  # errors a million times the spread of the signal
_NOTHING = (
    "There is nothing to score: after the dead time, and the samples that set each "
    "record's first state, no output is left that is measured and has a weight. Give "
    "longer records."
)

Weights = list[np.ndarray] | None


class Comparison(NamedTuple):
    """Consecutive rows of one record. NaN is a missing measurement."""

    place: int  # of the record
    start: int  # the first row, counted within the record
    measured: np.ndarray  # (n_rows, n_outputs)
    predicted: np.ndarray


class RSquared:
    """Weighted sums of squares for each record and output.

    Each record's spread is about its own mean, so that no model gains by knowing only
    the levels of the records.
    """

    def __init__(
        self,
        parts: Iterable[Comparison],
        shape: tuple[int, int],
        weights: Weights = None,
    ) -> None:
        self.weight, self.mean, self.spread, self.error = np.zeros((4, *shape))
        for k, start, y, predicted in parts:
            own = 1.0 if weights is None else weights[k][start:][: len(y), None]
            with np.errstate(all="ignore"):
                self._add(k, y, predicted, ~np.isnan(y) * own)

    def _add(
        self, k: int, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray
    ) -> None:
        counted, weight = weights > 0, weights.sum(axis=0)
        y, errors = np.where(counted, y, 0.0), np.where(counted, y - predicted, 0.0)
        self.error[k] += np.einsum("ki,ki,ki->i", weights, errors, errors)

        # Merge centred sums, since raw ones cancel under a large offset.
        mean, divisor = np.zeros(len(weight)), np.where(weight > 0, weight, 1.0)
        for _ in range(2):  # the second pass leaves a constant no spread
            shift = np.einsum("ki,ki->i", weights, y) / divisor
            y -= shift
            mean += shift
        share = weight / (self.weight[k] + divisor)
        self.spread[k] += np.einsum("ki,ki,ki->i", weights, y, y)
        self.spread[k] += (mean - self.mean[k]) ** 2 * self.weight[k] * share
        self.mean[k] += share * (mean - self.mean[k])
        self.weight[k] += weight

    def unexplained(self) -> np.ndarray:
        """One less each output's R², and NaN for an output with no sample.

        A constant output gets 0 if it is matched, else 1.
        """
        weight, spread, error = np.sum([self.weight, self.spread, self.error], axis=1)
        with np.errstate(all="ignore"):
            size, shares = (self.weight * self.mean**2).sum(axis=0), error / spread
        is_missed = error > 1e-16 * np.where(size > 0, size, weight)
        shares = np.where(spread <= 1e-28 * size, 1.0 * is_missed, shares)
        shares[~np.isfinite(error) | (shares > _DIVERGED)] = np.inf
        return np.where(weight > 0, shares, np.nan)

    def fit_percent(self) -> np.ndarray:
        return 100 * (1 - np.sqrt(self.unexplained()))


def r_squared(
    parts: Iterable[Comparison], shape: tuple[int, int], weights: Weights = None
) -> float:
    """The mean R² of the outputs that have samples."""
    sums = RSquared(parts, shape, weights)
    if not sums.weight.any():
        raise ValueError(_NOTHING)
    return 1.0 - float(np.nanmean(sums.unexplained()))


def compared(
    estimator: Any, dataset: Dataset, horizon: int | None = None
) -> Iterator[Comparison]:
    """Yield the scored rows with their predictions ``horizon`` steps ahead.

    None is a simulation from an estimated first state, or for a time series one step.
    """
    fit = estimator._current_fit()
    system, first = fit.system(), fit.blind_rows
    for k, inner, known in known_parts(estimator, dataset.sources):
        n_head = warm_up(len(known))
        if horizon or not estimator.n_features_in_:
            with np.errstate(all="ignore"):
                ahead = inner.predict(known, horizon or 1)[0]
            yield Comparison(k, first + n_head, known.read().y[n_head:], ahead[n_head:])
            continue
        x0 = first_state(inner, known.read(0, n_head), estimator.state_mean_)
        source, delay = dataset.sources[k], fit.longest_delay
        for start, y, simulated in simulate_chunks(system, source, x0, delay, first):
            skip = max(0, first + n_head - start)
            yield Comparison(k, start + skip, y[skip:], simulated[skip:])


def likelihood_score(estimator: Any, dataset: Dataset, added: float = 0.0) -> float:
    """Return the log-likelihood per sample, with a term ``added`` to its total."""
    parts = [*known_parts(estimator, dataset.sources)]
    if not parts:
        raise ValueError(_NOTHING)
    total = added + sum(system.log_likelihood(known) for _, system, known in parts)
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
