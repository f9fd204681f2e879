"""What diagnostics, plots and export read from a fitted estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sksysid._core.delays import LaggedInputs
from sksysid._core.records import Reader, Record
from sksysid._data.dataset import Dataset
from sksysid._data.screening.finds import Find
from sksysid._data.timeline import as_times
from sksysid._fit.screening import finds_in
from sksysid._fitted.outline import opening_of
from sksysid._fitted.result import FittedSystem
from sksysid._fitted.system import System
from sksysid._pipeline import final_step


class Matrices(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


@dataclass
class Evidence:
    """A fitted estimator and the records that it is judged on."""

    estimator: Any
    records: list[Record]
    is_training: bool
    indexes: list[Any]  # the pandas index of each record, or None
    levels: Any  # of each record, which its outputs here lack
    finds: Sequence[list[Find]] = ()  # of each training record, which is mended here

    @property
    def n_samples(self) -> int:
        return sum(len(record.y) for record in self.records)

    @property
    def dataset(self) -> Dataset:
        own = self.estimator
        return Dataset.of(self.records, own.input_names_, own.output_names_, own.dt_)

    def time_axis(self) -> np.ndarray:
        """The data's own times if they run on through the records, else a count."""
        durations = np.concatenate([r.steps().duration for r in self.records])
        time = self.estimator.dt_ * (np.cumsum(durations) - durations)
        first, *others = self.indexes
        if all(index is not None for index in self.indexes):
            index = as_times(first.append(others).get_level_values(-1))
            if index.is_monotonic_increasing:
                if index.dtype.kind == "m":
                    time = index.total_seconds().to_numpy()
                elif index.dtype.kind == "M":
                    time = index.tz_localize(None).to_numpy()
                elif index.dtype.kind == "f":
                    time = index.to_numpy()
                elif index.dtype.kind in "iu" and (np.diff(index) == 1).any():
                    time = (
                        time
                        if self.estimator._clock
                        else self.estimator.dt_ * index.to_numpy()
                    )
        return time

    @cached_property
    def innovations(self) -> list[np.ndarray]:
        """One-step errors in standard deviations; NaN where there is none."""
        errors = [np.full(record.y.shape, np.nan) for record in self.records]
        records = self.estimator._current_fit().judged(self.records)
        for k, system, known in known_parts(self.estimator, records):
            with np.errstate(all="ignore"):
                mean, std = system.predict(known, 1)
                scaled = (known.read().y - mean) / std
            errors[k][-len(known) :] = np.where(np.isfinite(scaled), scaled, np.nan)
        return errors


def known_parts(
    estimator: Any, readers: Sequence[Reader]
) -> Iterator[tuple[int, System, Reader]]:
    """Yield each record's place, its system, and the rows that known inputs drive."""
    fit: FittedSystem = estimator._current_fit()
    system, first = fit.system(), fit.blind_rows
    for place, reader in enumerate(readers):
        if len(reader) > first:
            inner, known = system.from_row(reader, first)
            yield place, inner, known


def warm_up(n_samples: int) -> int:
    """How many samples of a record set its first state, and are not scored."""
    return min(50, n_samples // 5)


def first_state(system: System, record: Record, default: np.ndarray) -> np.ndarray:
    """The state that best explains ``record``, or ``default`` if it has no output."""
    if np.isnan(record.y).all():
        return default
    with np.errstate(all="ignore"):
        return np.asarray(system.initial_state(record))


def predicted_rows(
    evidence: Evidence, horizon: int | None, with_std: bool
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each record's means and deviations, with NaN where inputs are unknown.

    Without a horizon it is the simulation that ``score`` judges.
    """
    estimator, records = evidence.estimator, evidence.records
    means, stds = ([np.full(own.y.shape, np.nan) for own in records] for _ in range(2))
    for k, system, known in known_parts(estimator, records):
        record, rows = known.read(), slice(-len(known), None)
        if horizon:
            means[k][rows], stds[k][rows] = system.predict(record, horizon)
        else:
            head = record.read(0, warm_up(len(record)))
            x0 = first_state(system, head, estimator.state_mean_)
            means[k][rows] = system.simulate(record, x0)[0]
            if with_std:
                stds[k][rows] = system.predict(
                    replace(record, y=np.nan * record.y), 1, x0
                )[1]
        means[k] += evidence.levels[k]
    return means, stds


def fitted(estimator: Any) -> Any:
    """The fitted estimator, taken out of any pipeline or search."""
    return final_step(estimator)[0]


def gather(estimator: Any, u: Any, y: Any, records: Any) -> Evidence:
    """The given data, or without any the training data that the estimator kept.

    Training data are judged as they were screened, and other data as they come.
    """
    estimator, u, transform = final_step(estimator, u)
    y, kept = transform.forward(y), estimator._current_fit().excerpt

    def finds_of(count: int) -> list[list[Find]]:
        if getattr(estimator, "forgetting", 1) < 1:  # it keeps only its latest rows
            return []
        screening, n_outputs = estimator.screening_, estimator.n_outputs_
        return [finds_in(screening, place, n_outputs) for place in range(count)]

    if u is None and y is None:
        if not kept:
            kind = "loaded model" if estimator.n_samples_ else "fit to a response"
            raise ValueError(
                f"A {kind} has no samples to judge, as it keeps no training rows. "
                "Pass u and y."
            )
        levels = getattr(estimator, "record_offsets_", np.zeros(len(kept)))
        indexes = [None] * len(kept)
        return Evidence(estimator, kept, True, indexes, levels, finds_of(len(kept)))

    dataset, packing = estimator._check_measured(u, y, records)
    indexes, levels = packing.indexes(), dataset.levels
    if dataset.n_samples == estimator.n_samples_:
        finds = finds_of(len(dataset.sources))
        mended = [s.mended(own).read() for s, own in zip(dataset.sources, finds)]
        if _start_alike(mended := mended or dataset.load(), estimator._fitted):
            return Evidence(estimator, mended, True, indexes, levels, finds)
    return Evidence(estimator, dataset.load(), False, indexes, levels)


def linear_matrices(estimator: Any, purpose: str, needs_inputs: bool) -> Matrices:
    """The matrices of a fitted linear model, or an error that names ``purpose``."""
    check_is_fitted(estimator)
    if not estimator._fitted.traits.linear:
        raise ValueError(
            f"{purpose} needs a linear model, but a {type(estimator.model_).__name__} "
            "was fitted. To linearise it at an operating point, pass that point's "
            "inputs as u0, or its state as x0."
        )
    if needs_inputs and not estimator.n_features_in_:
        raise ValueError(
            f"{purpose} needs inputs, but the model is a time series. Its dynamics "
            "are in A_ and C_, and its noise in Q_, R_ and S_."
        )
    return Matrices(*(np.array(getattr(estimator, name + "_")) for name in "ABCD"))


def lagged_matrices(estimator: Any, purpose: str) -> tuple[Matrices, LaggedInputs]:
    """Those with a column of ``B`` and ``D`` for each lag of an input that acts."""
    linear_matrices(estimator, purpose, needs_inputs=True)
    system, lagged = estimator._current_fit().lagged_system()
    return Matrices(*system[:4]), lagged


def _start_alike(given: list[Record], fit: FittedSystem) -> bool:
    if fit.outline is not None:
        return opening_of(given[0].y[: fit.outline.opening[0]]) == fit.outline.opening
    first, second = given[0].y, fit.excerpt[0].y
    n_rows = min(len(first), len(second))
    return np.array_equal(first[:n_rows], second[:n_rows], equal_nan=True)
