"""Measures of a model's quality, and scorers for model selection."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from sksysid._checks import argument
from sksysid._core.thresholds import LONG_GAP
from sksysid._data.blocks import as_floats
from sksysid._data.dataset import Dataset
from sksysid._data.table import Table, as_table, is_list_of_records
from sksysid._data.timeline import (
    DT_TOLERANCE,
    intervals_within,
    split_levels,
    starts_from_labels,
)
from sksysid._estimators import scoring
from sksysid._estimators.joins import check_scored
from sksysid._estimators.scoring import Comparison
from sksysid._pipeline import OutputTransform, final_step
from sksysid.diagnostics._systems import impulse_of, step_of

__all__ = [
    "fit_percent",
    "impulse_response_error_ratio",
    "make_log_likelihood_scorer",
    "make_prediction_scorer",
    "make_simulation_scorer",
]


def fit_percent(
    y_true: Any,
    y_pred: Any,
    *,
    multioutput: str = "uniform_average",
    records: Any = None,
) -> Any:
    """The fit ``100 (1 - |y - y_pred| / |y - mean(y)|)``, as MATLAB reports it.

    With several records, ``mean(y)`` is each record's own.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Measured outputs, or a list of such records. NaN is left out.
    y_pred : array-like of the same shape
        Predicted outputs.
    multioutput : {"uniform_average", "raw_values"}, default="uniform_average"
        Whether to average over the outputs.
    records : array-like of shape (n_samples,), default=None
        The experiment that each row of stacked data belongs to. By default, a new
        outer label of a ``MultiIndex`` starts one, and so does a gap of over 20 steps
        in a pandas index.

    Returns
    -------
    fit : float or ndarray of shape (n_outputs,)
        100 is perfect, 0 is as good as the mean, and ``-inf`` is a prediction that
        diverges. A constant output gets 100 if it is matched, else 0.

    Examples
    --------
    >>> from sksysid.metrics import fit_percent
    >>> fit_percent([1.0, -1.0], [0.5, -0.5])
    50.0
    """
    argument.choice("multioutput", multioutput, ("uniform_average", "raw_values"))
    true, other = _tables(y_true, "y_true"), _tables(y_pred, "y_pred")
    measured, predicted = _stack(true), _stack(other)
    lengths = [[table.n_rows for table in own] for own in (true, other)]
    if measured.shape != predicted.shape:
        raise ValueError(
            f"y_true has shape {measured.shape}, but y_pred has {predicted.shape}. "
            "Pass one prediction for each measured sample."
        )
    if min(len(true), len(other)) > 1 and lengths[0] != lengths[1]:
        raise ValueError(
            f"The records of y_true have {lengths[0]} rows, but those of y_pred have "
            f"{lengths[1]}. Pass the same records in the same order."
        )
    _check_order([*true, *other])
    if np.isinf(measured).any() or np.isnan(measured).all(axis=0).any():
        raise ValueError("y_true must be free of inf, and have a value in each column.")

    if records is None:
        starts = np.union1d(_starts(true), _starts(other))
    else:
        starts = starts_from_labels(records, len(measured))
    pairs = zip(np.split(measured, starts[1:]), np.split(predicted, starts[1:]))
    parts = (Comparison(k, 0, *pair) for k, pair in enumerate(pairs))
    fit = scoring.RSquared(parts, (len(starts), measured.shape[1])).fit_percent()
    return fit if multioutput == "raw_values" else float(fit.mean())


def impulse_response_error_ratio(
    true: Any, estimated: Any, *, horizon: int = 100, dt: float | None = None
) -> float:
    """Norm of the impulse response's error over the norm of the true response.

    The ratio is averaged over the pairs of an input and an output. Pairs whose true
    response is zero are left out. It does not depend on the state basis.

    Parameters
    ----------
    true, estimated : linear system
        Each is a fitted linear estimator, a system of SciPy or python-control, a tuple
        ``(A, B, C, D)`` in discrete time, or an object with those attributes, such as
        the result of :func:`~sksysid.datasets.make_linear_system`.
    horizon : int, default=100
        The last sample of the responses that is compared.
    dt : float, default=None
        The sampling time, if neither system has one. A continuous system is sampled
        at it, with its inputs held. Systems with different ones are refused.

    Returns
    -------
    ratio : float
        0 is perfect, and 1 is as bad as a model with no response.

    Examples
    --------
    >>> from sksysid.metrics import impulse_response_error_ratio
    >>> round(impulse_response_error_ratio((0.9, 1, 1, 0), (0.9, 1.1, 1, 0)), 6)
    0.1
    """
    n_samples = argument.count("horizon", horizon, 0) + 1
    if dt is not None:
        dt = argument.positive("dt", dt, "None or a positive number")
    given = {"true": step_of(true), "estimated": step_of(estimated), "dt": dt}
    steps = {name: step for name, step in given.items() if step}
    dt = max(steps.values(), default=None)
    if dt and not math.isclose(dt, min(steps.values()), rel_tol=DT_TOLERANCE):
        raise ValueError(
            f"The sampling times differ: {steps}. Resample one system, or pass it in "
            "continuous time, as from to_scipy(continuous=True)."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        wanted, found = (impulse_of(own, n_samples, dt) for own in (true, estimated))
        if wanted.shape != found.shape:
            raise ValueError(
                f"The true system has (outputs, inputs) = {wanted.shape[1:]}, but "
                f"the estimated one has {found.shape[1:]}. They need the same."
            )
        size = np.linalg.norm(wanted, axis=0)
        if not (size.any() and np.isfinite(size).all()):
            raise ValueError(
                "The true system has no response to compare with: it is zero, or not "
                f"finite, up to horizon={horizon}. Check the system and the horizon."
            )
        ratio = np.mean(
            np.linalg.norm(found - wanted, axis=0)[size > 0] / size[size > 0]
        )
    return float(ratio) if np.isfinite(ratio) else np.inf


def make_simulation_scorer() -> Any:
    """Make a scorer of the free-run R², which is what ``score`` returns.

    Returns
    -------
    scorer : callable
        ``scorer(estimator, u, y, records=None)``, for ``scoring=``. It sees through
        a ``Pipeline``, a search and a ``TransformedTargetRegressor``, and scores in the
        units of ``y``. It asks for ``records`` when metadata routing is on.
    """
    return _Scorer("simulation")


def make_prediction_scorer(horizon: int = 1) -> Any:
    """Make a scorer of the R² of predictions some steps ahead.

    It skips the same first samples of each record as ``score``, and gives ``-inf``
    where the predictions diverge.

    Parameters
    ----------
    horizon : int, default=1
        Each ``y[k]`` is predicted from the outputs up to ``y[k - horizon]``.

    Returns
    -------
    scorer : callable
        As for :func:`make_simulation_scorer`.
    """
    return _Scorer("prediction", argument.count("horizon", horizon))


def make_log_likelihood_scorer() -> Any:
    """Make a scorer of the log-likelihood per sample, which judges the noise too.

    Returns
    -------
    scorer : callable
        As for :func:`make_simulation_scorer`.
    """
    return _Scorer("log-likelihood")


@dataclass(frozen=True)
class _Scorer:
    kind: str
    horizon: int | None = None

    def __call__(self, estimator: Any, u: Any, y: Any, records: Any = None) -> float:
        estimator, u, transform = final_step(estimator, u)
        dataset, _ = check_scored(estimator, u, transform.forward(y), records)
        if self.kind == "log-likelihood":
            first, added = estimator._current_fit().blind_rows, 0.0
            for source, level in zip(
                dataset.sources, dataset.levels if transform else ()
            ):
                added += transform.log_jacobian(source.read(first).y + level)
            return scoring.likelihood_score(estimator, dataset, added)
        parts = scoring.compared(estimator, dataset, self.horizon)
        if not transform:
            return scoring.r_squared(parts, dataset.shape)
        measured = _stack(_tables(y, "y"))
        parts = _transformed_back(parts, dataset, transform, measured)
        return scoring.r_squared(parts, (len(dataset.sources), measured.shape[1]))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="records", alias=True)
        return request


def _transformed_back(
    parts: Iterable[Comparison],
    dataset: Dataset,
    transform: OutputTransform,
    measured: np.ndarray,
) -> Iterator[Comparison]:
    """Compare with the user's own outputs, of which a transform may keep a part."""
    edges, levels = np.cumsum([0, *map(len, dataset.sources)]), dataset.levels
    for k, start, _, predicted in parts:
        if len(predicted):
            rows = measured[edges[k] + start :][: len(predicted)]
            yield Comparison(k, start, rows, transform.inverse(predicted + levels[k]))


def _tables(y: Any, name: str) -> list[Table]:
    if not is_list_of_records(y):
        return [as_table(y, name)]
    tables = [as_table(record, f"{name}[{k}]") for k, record in enumerate(y)]
    if len(widths := {table.n_columns for table in tables}) > 1:
        raise ValueError(
            f"The records of {name} have {sorted(widths)} columns. All need the same."
        )
    return tables


def _stack(tables: list[Table]) -> np.ndarray:
    """Outputs of all records, of shape (n_samples, n_outputs)."""
    return np.concatenate([as_floats(table.values, table.n_rows) for table in tables])


def _check_order(tables: list[Table]) -> None:
    """Predictions may have names of their own, but no name may change its place."""
    labelled = [[*map(str, table.columns)] for table in tables if table.columns]
    for labels in labelled:
        if any(a != b and a in labelled[0] for a, b in zip(labels, labelled[0])):
            raise ValueError(
                f"The outputs have the columns {labelled[0]} in one place, and "
                f"{labels} in another. They need the same order."
            )


def _starts(tables: list[Table]) -> np.ndarray:
    """The first row of each record. Unlike a fit, a metric takes any index."""
    found, n_rows = [], 0
    for table in tables:
        starts = np.zeros(1, int)
        if table.index is not None:
            with suppress(ValueError):  # rows in no order show no records
                starts, index = split_levels(table.index, starts)
                _, rows, intervals = intervals_within(index, starts)
                if len(rows):
                    gaps = intervals > LONG_GAP * np.median(intervals)
                    starts = np.union1d(starts, rows[gaps])
        found.append(n_rows + starts)
        n_rows += table.n_rows
    return np.concatenate(found)
