"""Reach the estimator inside scikit-learn's wrappers, and pass data through them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sksysid._data.blocks import as_floats
from sksysid._data.table import as_table, is_list_of_records


@dataclass(frozen=True)
class OutputTransform:
    """What lies between the user's outputs and the estimator's."""

    transformers: list[Any]  # the outermost first

    def __bool__(self) -> bool:
        return bool(self.transformers)

    def forward(self, y: Any) -> Any:
        """Return ``y`` as the estimator takes it, with its records and its index."""
        if y is None or not self:
            return y
        if is_list_of_records(y):
            return [*map(self.forward, y)]
        table = as_table(y, "y")
        given = values = as_floats(table.values, table.n_rows)
        for transformer in self.transformers:
            values = _on_finite_rows(transformer.transform, values)
        lost = ~np.isfinite(values).all(axis=1) & ~np.isnan(given).any(axis=1)
        if lost.any():
            raise ValueError(
                f"y is {given[lost][0]} at row {lost.argmax()}, where its transform is "
                "not finite. Use NaN to mark a missing output."
            )
        if table.index is None:
            return values
        import pandas as pd

        return pd.DataFrame(values, table.index)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        for transformer in reversed(self.transformers):
            values = _on_finite_rows(transformer.inverse_transform, values)
        return values

    def log_jacobian(self, values: np.ndarray) -> float:
        """Return what turns the log-density of transformed rows into the user's."""
        values = values[~np.isnan(values).any(axis=1)]
        if not (self and len(values)):
            return 0.0
        steps = 1e-5 * (values.std(axis=0) + 1e-3 * np.abs(values).max(axis=0))
        slopes = [
            (self.inverse(values + move) - self.inverse(values - move)) / move.sum() / 2
            for move in np.diag(np.where(steps > 0, steps, 1e-5))
        ]
        if slopes[0].shape != values.shape:
            raise ValueError(
                "The transform changes the number of outputs, so y has no likelihood. "
                "Use make_prediction_scorer."
            )
        with np.errstate(all="ignore"):
            return -float(np.linalg.slogdet(np.stack(slopes, axis=2))[1].sum())


def final_step(estimator: Any, u: Any = None) -> tuple[Any, Any, OutputTransform]:
    """The fitted estimator, the inputs as it gets them, and its outputs' transform."""
    transformers = []
    while True:
        if isinstance(estimator, Pipeline):
            if u is not None and len(estimator) > 1:
                check_is_fitted(estimator)
                steps = estimator[:-1].transform
                u = [*map(steps, u)] if is_list_of_records(u) else steps(u)
            estimator = estimator[-1]
        elif isinstance(estimator, TransformedTargetRegressor):
            check_is_fitted(estimator)
            transformers.append(estimator.transformer_)
            estimator = estimator.regressor_
        elif isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "_as_it_stands") and not isinstance(estimator, type):
            check_is_fitted(estimator)
            return estimator._as_it_stands(), u, OutputTransform(transformers)
        else:
            raise ValueError(
                f"A {type(estimator).__name__} holds no fitted estimator of sksysid. "
                "Pass one, or a Pipeline, a TransformedTargetRegressor or a search "
                "that ends in one and was fitted, the search with refit=True."
            )


def _on_finite_rows(function: Any, values: np.ndarray) -> np.ndarray:
    """Transformers refuse NaN, and may mix the columns, so such a row stays NaN."""
    kept = np.isfinite(values).all(axis=1)
    if not kept.any():
        return np.full(values.shape, np.nan)
    with np.errstate(all="ignore"):
        found = np.asarray(function(values[kept]), float).reshape(kept.sum(), -1)
    result = np.full((len(values), found.shape[1]), np.nan)
    result[kept] = found
    return result
