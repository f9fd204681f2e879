"""Several candidates, judged on the same rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksysid._checks import argument
from sksysid._display import Display, table_lines
from sksysid._docstrings import with_shared_docs
from sksysid._pipeline import final_step
from sksysid.diagnostics._fitted import Evidence, known_parts, predicted_rows, warm_up


@dataclass(eq=False, repr=False)
class CandidateComparison(Display):
    """A table that prints, and a plot of the predictions with the fits in its legend.

    Parameters
    ----------
    fit_percent : dict of ndarray of shape (n_outputs,)
        For each candidate by its name: 100 is perfect, and 0 is each record's mean.
    rmse : dict of ndarray of shape (n_outputs,)
        The root mean square of its errors.
    log_likelihood : dict of float
        For each sample, of its one-step predictions. Higher is better.
    n_parameters : dict of int
        Those that it fitted.
    time : ndarray of shape (n_samples,)
        The time of each row, with records end to end.
    measured : ndarray of shape (n_samples, n_outputs)
        The outputs.
    predicted : dict of ndarray of shape (n_samples, n_outputs)
        They are NaN in the rows that are not scored.
    names : list of str
        A name for each output.
    """

    _panel = (7.5, 2.4)
    _legends_all = True

    fit_percent: dict[str, np.ndarray]
    rmse: dict[str, np.ndarray]
    log_likelihood: dict[str, float]
    n_parameters: dict[str, int]
    time: np.ndarray
    measured: np.ndarray
    predicted: dict[str, np.ndarray]
    names: list[str]

    def __repr__(self) -> str:
        columns = self._columns()
        rows = [[name, *(own[name] for own in columns.values())] for name in self.rmse]
        return "\n".join(table_lines([["Model", *columns], *rows]))

    def to_frame(self) -> Any:
        """Return the table as a pandas frame, with a row for each candidate."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, dict[str, Any]]:
        columns: dict[str, dict[str, Any]] = {"parameters": self.n_parameters}
        for i, output in enumerate(self.names):
            for title, values in ("fit %", self.fit_percent), ("RMSE", self.rmse):
                columns[f"{output} {title}"] = {
                    k: float(v[i]) for k, v in values.items()
                }
        return columns | {"log-likelihood": self.log_likelihood}

    def _grid(self) -> tuple[int, int]:
        return len(self.names), 1

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        for i, (panel, output) in enumerate(zip(axes[:, 0], self.names)):
            panel.plot(
                self.time, self.measured[:, i], ".", c="0.4", ms=2, label="measured"
            )
            limits = panel.get_ylim()  # which a divergence would spoil
            for name, values in self.predicted.items():
                label = f"{name}: {self.fit_percent[name][i]:.1f} %"
                panel.plot(
                    self.time,
                    values[:, i],
                    **{"linewidth": 1.2} | style | {"label": label},
                )
            panel.set(ylabel=output, ylim=limits)
        axes[-1, 0].set_xlabel("Time")


@with_shared_docs
def compare(
    estimators: Any, u: Any, y: Any, *, horizon: int | None = None, records: Any = None
) -> CandidateComparison:
    """Judge several fitted models on the same rows, best on data that none has seen.

    The rows are those that every candidate's ``score`` would count.

    Parameters
    ----------
    estimators : dict, or list
        Fitted estimators, pipelines or searches by name. Those of a list are named for
        their models.
    u, y : array-like, or lists of them
        Inputs and outputs, as for ``fit``.
    horizon : int, default=None
        Steps ahead. None is a free simulation, or one step for a time series.
    %(records)s

    Returns
    -------
    comparison : CandidateComparison
        Print it for the table, or call its ``plot()``.
    """
    horizon = (
        None if horizon is None else argument.count("horizon", horizon, other="None")
    )
    candidates = {
        name: _Candidate(own, u, y, records) for name, own in _named(estimators).items()
    }
    first = next(iter(candidates.values()))
    if any(own.lengths != first.lengths for own in candidates.values()):
        raise ValueError(
            "The candidates cut these data into different records, as a model with "
            "dt=None does at a gap. Pass the records as a list."
        )
    starts = np.max([own.starts for own in candidates.values()], axis=0)
    is_scored = np.concatenate(
        [np.arange(n) >= k for n, k in zip(first.lengths, starts)]
    )
    measured = np.where(is_scored[:, None], first.measured, np.nan)
    if np.isnan(measured).all():
        raise ValueError(
            "There is nothing to compare after the dead times, and the samples that "
            "set each record's first state. Give longer records."
        )
    parts = np.split(np.ma.masked_invalid(measured), np.cumsum(first.lengths)[:-1])
    spread = np.ma.vstack([own - own.mean(axis=0) for own in parts]).filled(0.0)
    found = CandidateComparison(
        {},
        {},
        {},
        {},
        first.evidence.time_axis(),
        first.measured,
        {},
        first.evidence.estimator.output_names_,
    )
    for name, own in candidates.items():
        predicted = np.where(is_scored[:, None], own.predicted(horizon), np.nan)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(predicted - measured, nan=np.inf)
            squares = np.sum(np.where(np.isnan(measured), 0.0, errors**2), axis=0)
            found.fit_percent[name] = 100 * (
                1 - np.sqrt(squares / np.sum(spread**2, axis=0))
            )
            found.rmse[name] = np.sqrt(squares / np.sum(~np.isnan(measured), axis=0))
        found.log_likelihood[name] = own.log_likelihood(starts) / float(is_scored.sum())
        found.n_parameters[name] = own.evidence.estimator.n_parameters_
        found.predicted[name] = predicted
    return found


def _named(estimators: Any) -> dict[str, Any]:
    if isinstance(estimators, list | tuple) and estimators:
        if all(isinstance(own, tuple) and len(own) == 2 for own in estimators):
            names, estimators = zip(*estimators)
        else:
            names = tuple(
                type(final_step(own)[0].model_).__name__ for own in estimators
            )
    elif isinstance(estimators, Mapping) and estimators:
        names, estimators = zip(*estimators.items())
    else:
        raise argument.error(
            "estimators", estimators, "a dict of fitted estimators by name"
        )
    texts = [*map(str, names)]
    return {
        f"{name} ({k + 1})" if texts.count(name) > 1 else name: own
        for k, (name, own) in enumerate(zip(texts, estimators))
    }


class _Candidate:
    """It takes the data as they come, since each model would screen other rows."""

    def __init__(self, estimator: Any, u: Any, y: Any, records: Any) -> None:
        estimator, u, self.transform = final_step(estimator, u)
        dataset, packing = estimator._check_measured(
            u, self.transform.forward(y), records
        )
        rows, blind = dataset.load(), estimator._current_fit().blind_rows
        self.evidence = Evidence(
            estimator, rows, False, packing.indexes(), dataset.levels
        )
        self.lengths = [*map(len, rows)]
        self.starts = [blind + warm_up(max(n - blind, 0)) for n in self.lengths]
        self.inner = [own.y + level for own, level in zip(rows, dataset.levels)]
        self.measured = self.transform.inverse(np.vstack(self.inner))

    def predicted(self, horizon: int | None) -> np.ndarray:
        if not self.evidence.estimator.n_features_in_:
            horizon = horizon or 1
        return self.transform.inverse(
            np.vstack(predicted_rows(self.evidence, horizon, False)[0])
        )

    def log_likelihood(self, starts: np.ndarray) -> float:
        """Return that of each record's rows from its start, given the earlier ones."""
        total = 0.0
        for k, system, known in known_parts(
            self.evidence.estimator, self.evidence.records
        ):
            record, n_given = known.read(), starts[k] - self.lengths[k] + len(known)
            total += system.log_likelihood(record)
            if n_given:
                total -= system.log_likelihood(record.read(0, n_given))
            total += self.transform.log_jacobian(self.inner[k][starts[k] :])
        return total if np.isfinite(total) else -np.inf
