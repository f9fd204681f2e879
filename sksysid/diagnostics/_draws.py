"""Models that the data would allow as well, and the errors that a test would leave."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._checks import argument, generator
from sksysid._core.compiler import double_precision
from sksysid._docstrings import with_shared_docs
from sksysid._fitted.noisy import noisy_outputs
from sksysid._pipeline import final_step
from sksysid.diagnostics._fitted import fitted
from sksysid.diagnostics._modes import modes
from sksysid.diagnostics._responses import frequency_response, step_response

_N_TESTS = 5  # simulated ones, of whose errors the median is taken


def sample_models(
    estimator: Any, n_models: int, *, random_state: Any = None
) -> list[Any]:
    """Draw models from the fit's uncertainty, as to try a controller on each.

    The draws are normal, with the covariance behind the standard errors, and are
    reflected at any bound. A black box keeps its order, dead times and noise. Where
    the errors are large, a draw may be unstable.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        Any model but a nonlinear black box. Of a pipeline, only the last step is drawn.
    n_models : int
        How many to draw.
    random_state : int, Generator, RandomState or None, default=None
        For repeatable draws.

    Returns
    -------
    estimators : list
        Fitted estimators, which predict, filter and export as the original does.
    """
    estimator, n_models = fitted(estimator), argument.count("n_models", n_models)
    fit, found = _with_errors(estimator), []
    with double_precision():
        for drawn in fit.draws(generator(random_state), n_models):
            if drawn.outline is not None:  # which describes the original
                outline = drawn.outline._replace(summary="", contributions=None)
                drawn = replace(drawn, outline=outline)
            found.append(own := estimator._as_it_stands())
            own.__dict__ = vars(estimator) | drawn.attributes | {"_fitted": drawn}
    return found


@with_shared_docs
def planned_errors(estimator: Any, u: Any, *, records: Any = None) -> dict[str, Any]:
    """Foretell the standard errors that a test with these inputs would leave.

    The fitted model, with its noise, stands for the plant in five simulated tests. Each
    is fitted by the same estimator, without the old data. Only a black box chooses its
    structure anew.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        Any model with standard errors, perhaps from a short first test.
    u : array-like of shape (n_samples, n_inputs), or a list of them
        The planned inputs, as for ``fit``.
    %(records)s

    Returns
    -------
    errors : dict
        As ``params_std_``. A linear black box has those of its ``"static_gain"``, its
        ``"step_response"``, and the ``"frequencies"``, ``"damping_ratios"`` and
        ``"time_constants"`` of its modes. What it cannot show is huge or infinite.
    """
    estimator, u, _ = final_step(estimator, u)
    fit, rng, found = _with_errors(estimator), np.random.default_rng(0), []
    if not estimator.n_samples_:
        raise ValueError(
            "A fit to a response knows no noise in time, so it cannot judge a test. "
            "Fit a record of the plant."
        )
    settings = {"screen": False, "n_init": 1, "warm_start": False}
    if hasattr(estimator, "params_std_"):  # whose keys must stay as they are
        settings |= {"model": fit.settled_model(), "warm_start": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a poor test, which the errors will show
        clean = estimator.predict(u, records=records)
        dataset, packing = estimator._check_measured(u, clean, records)
        for _ in range(_N_TESTS):
            y = [[noisy_outputs(fit, own.read(), rng)] for own in dataset.sources]
            again = estimator._as_it_stands()
            again.__dict__ = vars(estimator) | settings
            again.fit(u, estimator._answer(packing, y), records=records)
            found.append(_errors_of(again, estimator))
    return {key: np.median([own[key] for own in found], axis=0)[()] for key in found[0]}


def _with_errors(estimator: Any) -> Any:
    fit = estimator._current_fit()
    if not (fit.traits.linear or "params_std_" in fit.attributes):
        raise ValueError(
            f"A {type(estimator.model_).__name__} has no standard errors. Fit a "
            "linear, process, polynomial or physical model."
        )
    return fit


def _errors_of(again: Any, first: Any) -> dict[str, Any]:
    if hasattr(first, "params_std_"):
        return {
            key: _shaped(again.params_std_.get(key, np.zeros_like(own)), own)
            for key, own in first.params_std_.items()
        }
    known, found = modes(first, with_std=False), modes(again)
    nearest = np.abs(known.poles[:, None] - found.poles).argmin(axis=1)
    names = "frequencies", "damping_ratios", "time_constants"
    errors = {name: getattr(found, f"{name}_std")[nearest] for name in names}
    n_steps = len(step_response(first, with_std=False).time)
    errors["step_response"] = step_response(again, n_steps).std
    static: Any = frequency_response(again, [0.0]).magnitude_std
    return errors | {"static_gain": static[0]}


def _shaped(errors: Any, like: Any) -> np.ndarray:
    """An impulse response finds its own length, which may differ."""
    if np.ndim(errors) < 3 or np.shape(errors)[:-1] != np.shape(like)[:-1]:
        return np.asarray(errors)
    found, width = np.zeros(np.shape(like)), min(errors.shape[-1], like.shape[-1])
    found[..., :width] = errors[..., :width]
    return found
