"""Profile likelihoods."""

from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, stats

from sksysid._core.compiler import double_precision
from sksysid._core.resources import one_blas_thread
from sksysid._docstrings import with_shared_docs
from sksysid._engines.problem import Task
from sksysid._fit.plan import plan_for
from sksysid._uncertainty.covariance import flat_entries, labels_of
from sksysid._uncertainty.profile import Walk, walk
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import Evidence, gather
from sksysid.models._additive import is_free
from sksysid.models._curve import as_numbers, curves_in

_BETTER = 1.0  # fall of the deviance that shows the fit to be no optimum


class Profile(NamedTuple):
    """How well the data can be fitted with one parameter held at each value."""

    name: str  #: The parameter.
    estimate: float  #: Its fitted value.
    interval: tuple[float, float]  #: An open end is the parameter's bound, or infinite.
    level: float  #: The confidence of the interval.
    values: np.ndarray  #: The values that were tried, rising.
    log_likelihood: np.ndarray  #: At each, less that at the best.
    cutoff: float  #: The value of that at the ends of the interval.


@with_shared_docs
def profile_likelihood(
    estimator: Any,
    name: str,
    u: Any = None,
    y: Any = None,
    *,
    records: Any = None,
    level: float = 0.95,
) -> Profile:
    """Find a confidence interval that does not assume a normal error.

    The parameter is held at a dozen or so values, and all else is fitted anew by the
    estimator's own objective, with any priors. The interval holds the values that a
    likelihood-ratio test does not reject.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        A model with named parameters.
    name : str
        A key of ``params_``, or an entry as ``summary()`` spells it: ``"bias[2]"``.
    u, y : array-like, or lists of them, default=None
        The training data. It is needed only if it had more than 8192 rows.
    %(records)s
    level : float, default=0.95
        The confidence of the interval.

    Returns
    -------
    profile : Profile
        The curve and the interval.
    """
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    evidence = gather(estimator, u, y, records)
    estimator = evidence.estimator
    entry, root = _entry_of(evidence, name), _critical_root(evidence, level)
    criterion, options = estimator._request()
    task = Task(evidence.dataset, criterion, options, plan_for(estimator.model_))
    with double_precision(), one_blas_thread():
        way = task.plan.fitter.profile_problem(task, estimator._current_fit(), entry)
        found = walk(way, 1.1 * root)
    values = np.array([found.value_at(variable) for variable in found.variables])
    best = int(found.deviance.argmin())
    if found.deviance[best] < -_BETTER:
        warn(
            f"The data fit better with {name} at {values[best]:.6g} than at its "
            "estimate, so the fit was not at the optimum. Fit again from that value."
        )
    deviance = found.deviance - found.deviance[best]
    low, high = (_end(found, deviance, best, sign, root) for sign in (-1, 1))
    estimate = flat_entries(as_numbers(estimator.params_))[entry]
    return Profile(
        name, float(estimate), (low, high), level, values, -deviance / 2, -(root**2) / 2
    )


def _critical_root(evidence: Evidence, level: float) -> float:
    """An estimated noise level widens it, by what is exact for a linear regression."""
    estimator, tail = evidence.estimator, (1 + level) / 2
    n_values = sum(np.count_nonzero(~np.isnan(r.y)) for r in evidence.records)
    spare = max(n_values - np.count_nonzero(np.diag(estimator.params_cov_)), 1)
    noise = getattr(estimator.model_, "measurement_noise", None)
    if not (is_free(noise) or callable(noise)):
        return float(stats.norm.ppf(tail))
    return float(np.sqrt(n_values * np.log1p(stats.t.ppf(tail, spare) ** 2 / spare)))


def _entry_of(evidence: Evidence, name: str) -> int:
    estimator = evidence.estimator
    if "params_cov_" not in estimator._fitted.attributes:
        raise ValueError(
            f"A {type(estimator.model_).__name__} has no named parameters to profile. "
            "See diagnostics.step_response and frequency_response for its errors."
        )
    if not evidence.is_training or evidence.n_samples != estimator.n_samples_:
        raise ValueError(
            f"A profile needs the {estimator.n_samples_} training samples, of which "
            "the estimator keeps only the first. Pass u and y as they were fitted."
        )
    labels, wanted = (
        labels_of(as_numbers(estimator.params_)),
        str(name).replace(" ", ""),
    )
    curves = curves_in(estimator.params_)
    if wanted.partition("[")[0] in curves:
        raise ValueError(
            f"{name} belongs to a curve, which has no profile. For its band, call the "
            "curve in params_ with return_std=True."
        )
    spelt = [label.replace(" ", "") for label in labels]
    if np.size(estimator.params_.get(wanted, ())) == 1:
        spelt = [label.partition("[")[0] for label in labels]
    if wanted not in spelt:
        labels = [label for label in labels if label.partition("[")[0] not in curves]
        raise ValueError(
            f"{name!r} is not one entry of params_. Choose among {', '.join(labels)}."
        )
    entry = spelt.index(wanted)
    if estimator.params_cov_[entry, entry] == 0:
        raise ValueError(f"{name} is fixed, so it has no profile. Choose a free one.")
    return entry


def _end(found: Walk, deviance: np.ndarray, best: int, sign: int, root: float) -> float:
    """Where the root of the deviance, which is nearly straight, passes ``root``."""
    roots, variables = np.sqrt(deviance[best::sign]), found.variables[best::sign]
    if not (roots > root).any():
        return found.limits[sign > 0]
    rising = np.append(True, np.diff(np.maximum.accumulate(roots)) > 0)
    curve = interpolate.PchipInterpolator(roots[rising], variables[rising])
    return found.value_at(float(curve(root)))
