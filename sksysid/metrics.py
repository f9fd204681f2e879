"""Measures of a model's quality, and scorers for model selection."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from sksysid._checks import argument
from sksysid._data.blocks import as_floats
from sksysid._pipeline import final_step
from sksysid.diagnostics import impulse_response

__all__ = [
    "fit_percent",
    "impulse_response_error_ratio",
    "make_log_likelihood_scorer",
    "make_prediction_scorer",
    "make_simulation_scorer",
]


def fit_percent(
    y_true: Any, y_pred: Any, *, multioutput: str = "uniform_average"
) -> Any:
    """The fit ``100 (1 - |y - y_pred| / |y - mean(y)|)``, as MATLAB reports it.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Measured outputs, or a list of such records. NaN is left out.
    y_pred : array-like of the same shape
        Predicted outputs.
    multioutput : {"uniform_average", "raw_values"}, default="uniform_average"
        Whether to average over the outputs.

    Returns
    -------
    fit : float or ndarray of shape (n_outputs,)
        100 is perfect, 0 is as good as the mean, and ``-inf`` is a prediction that
        is not finite. A constant output gets 100 if it is matched, else 0.

    Examples
    --------
    >>> from sksysid.metrics import fit_percent
    >>> fit_percent([1.0, -1.0], [0.5, -0.5])
    50.0
    """
    argument.choice("multioutput", multioutput, ("uniform_average", "raw_values"))
    measured, predicted = _stack(y_true), _stack(y_pred)
    if measured.shape != predicted.shape:
        raise ValueError(
            f"y_true has shape {measured.shape}, but y_pred has {predicted.shape}. "
            "Pass one prediction for each measured sample."
        )
    observed = ~np.isnan(measured)
    if np.isinf(measured).any() or not observed.any(axis=0).all():
        raise ValueError("y_true must be free of inf, and have a value in each column.")

    with np.errstate(all="ignore"):
        error = np.linalg.norm(np.where(observed, measured - predicted, 0.0), axis=0)
        spread = np.sqrt(np.nansum((measured - np.nanmean(measured, 0)) ** 2, axis=0))
        fit = 100.0 * (1.0 - error / spread)
    constant = np.nanmax(measured, axis=0) == np.nanmin(measured, axis=0)
    matched = error <= 1e-8 * np.sqrt(np.nansum(measured**2, axis=0))
    fit = np.where(constant, 100.0 * matched, fit)
    fit = np.where(np.isfinite(error), fit, -np.inf)
    return fit if multioutput == "raw_values" else float(fit.mean())


def impulse_response_error_ratio(
    true: Any, estimated: Any, *, horizon: int = 100
) -> float:
    """Norm of the impulse response's error over the norm of the true response.

    The ratio is averaged over the pairs of an input and an output. Pairs whose true
    response is zero are left out. It does not depend on the state basis.

    Parameters
    ----------
    true, estimated : linear system
        Each is a fitted linear estimator, a tuple ``(A, B, C, D)``, or an object
        with those attributes, such as the result of
        :func:`~sksysid.datasets.make_linear_system`.
    horizon : int, default=100
        The last sample of the responses that is compared.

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
    if horizon < 0:
        raise ValueError(f"horizon must be at least 0, got {horizon!r}.")
    with np.errstate(over="ignore", invalid="ignore"):
        wanted, found = _impulse(true, horizon), _impulse(estimated, horizon)
        if wanted.shape != found.shape:
            raise ValueError(
                f"The true system has (outputs, inputs) = {wanted.shape[1:]}, but "
                f"the estimated one has {found.shape[1:]}. They need the same."
            )
        size = np.linalg.norm(wanted, axis=0)
        if not size.any():
            raise ValueError("The true system has no response to compare with.")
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
        a ``Pipeline``, and asks for ``records`` when metadata routing is on.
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
    horizon: int = 1

    def __call__(self, estimator: Any, u: Any, y: Any, records: Any = None) -> float:
        estimator, u = final_step(estimator, u)
        if self.kind == "simulation":
            return estimator.score(u, y, records=records)
        if self.kind == "prediction":
            return estimator._prediction_score(u, y, self.horizon, records)
        return estimator._likelihood_score(u, y, records)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="records", alias=True)
        return request


def _is_list_of_records(y: Any) -> bool:
    return isinstance(y, list | tuple) and len(y) > 0 and getattr(y[0], "ndim", 0) > 0


def _stack(y: Any) -> np.ndarray:
    """Outputs of all records, of shape (n_samples, n_outputs)."""
    if _is_list_of_records(y):
        return np.concatenate([_stack(record) for record in y])
    if hasattr(y, "iloc"):
        y = y.to_numpy(dtype=float, na_value=np.nan)
    return as_floats(y if hasattr(y, "shape") else np.asarray(y), len(y))


def _impulse(system: Any, horizon: int) -> np.ndarray:
    """Markov parameters, of shape (horizon + 1, n_outputs, n_inputs)."""
    if hasattr(system, "A_") and hasattr(system, "_fitted"):
        return impulse_response(system, horizon + 1, with_std=False).response
    if all(hasattr(system, name + "_") for name in "ABCD"):
        matrices = [getattr(system, name + "_") for name in "ABCD"]
    elif all(hasattr(system, name) for name in "ABCD"):
        matrices = [getattr(system, name) for name in "ABCD"]
    elif isinstance(system, tuple | list) and len(system) == 4:
        matrices = list(system)
    else:
        raise ValueError(
            f"A {type(system).__name__} without matrices has no impulse response. "
            "Pass a fitted linear estimator or a tuple (A, B, C, D)."
        )
    A, B, C, D = (np.atleast_2d(np.asarray(m, dtype=float)) for m in matrices)
    response = np.empty((horizon + 1, len(C), B.shape[1]))
    response[0] = D
    for k in range(1, horizon + 1):
        response[k] = C @ B
        B = A @ B
    delays = np.broadcast_to(getattr(system, "input_delay_", 0), B.shape[1])
    for j, delay in enumerate(delays):
        response[:, :, j] = np.pad(response[:, :, j], ((delay, 0), (0, 0)))[
            : horizon + 1
        ]
    return response
