"""Reach the estimator inside a pipeline or a fitted search."""

from typing import Any

from sklearn.pipeline import Pipeline


def final_step(estimator: Any, u: Any = None) -> tuple[Any, Any]:
    """The innermost estimator, and the inputs as the steps before it deliver them."""
    while True:
        if isinstance(estimator, Pipeline):
            if u is not None and len(estimator) > 1:
                u = estimator[:-1].transform(u)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, u
