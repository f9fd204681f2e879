"""Whether the data contradict a fitted response, or leave it open. Every fit asks."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._core.records import Record
from sksysid._core.thresholds import SURE, VAGUE_STEP, VISIBLE
from sksysid._data.dataset import Dataset
from sksysid._fit import run
from sksysid._fit.plan import planned
from sksysid._fitted.response_test import ResponseRegression
from sksysid._fitted.result import FittedSystem
from sksysid.diagnostics import frequency_response, impulse_response, step_response
from sksysid.diagnostics._fitted import gather
from sksysid.diagnostics._response_test import regression_on

_DRIFTING_MODEL = "PEMSteadyState(model=ProcessModel())"
_FEEDBACK = (
    "The inputs seem to react to the outputs, and such feedback biases a simulation "
    'focus. Use focus="prediction" and a model that can follow a drift: '
    f"{_DRIFTING_MODEL}."
)


def response_warnings(estimator: Any) -> list[str]:
    """Judge a new fit on the excerpt that it keeps."""
    if estimator.n_features_in_ and np.isfinite(estimator.objective_history_[-1]):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            evidence = gather(estimator, None, None, None)
            regression = regression_on(evidence)
            leading = _leading(estimator, regression)
            wrong = _contradicted(estimator, regression)
            # Feedback can look like a lead, but it would move the inputs all the time.
            moves = np.diff(evidence.records[0].u, axis=0) != 0
            is_held = moves.sum() < moves.size / 2
            found = (leading or wrong) if is_held else (wrong or leading)
            if not (found or estimator._fitted.warnings or not estimator.converged_):
                found = _undetermined(estimator, regression, evidence.records)
            return [found] if found else []
    return []


def contradicted_outputs(estimator: Any, regression: ResponseRegression) -> np.ndarray:
    is_biased = _is_biased(estimator, regression)
    return regression.contradicts(VISIBLE if is_biased else estimator._fitted.tolerance)


def _leading(estimator: Any, regression: ResponseRegression) -> str:
    """Behind a dead time, outputs that are logged early only shorten it."""
    lead = np.nan_to_num(regression.lead)
    if lead.max() < VISIBLE or np.max(getattr(estimator, "input_delay_", 0)) >= 1:
        return ""
    return (
        f"The output {estimator.output_names_[lead.argmax()]!r} leads the input: it "
        "moves before the input that causes the move, which biases the model. Check "
        "the time stamps, and shift y later against u."
    )


def _contradicted(estimator: Any, regression: ResponseRegression) -> str:
    wrong = contradicted_outputs(estimator, regression)
    if not wrong.any():
        return ""
    worst = np.argmax(np.where(wrong, regression.error, 0))
    return (
        "The data contradict the model's response to the inputs: that of "
        f"{estimator.output_names_[worst]!r} is off by about "
        f"{100 * regression.error[worst]:.0f} % (see diagnostics.response_test). "
        + (
            _FEEDBACK
            if _is_biased(estimator, regression)
            else _cure(estimator, regression)
        )
    )


def _is_biased(estimator: Any, regression: ResponseRegression) -> bool:
    return estimator._family() == "simulation" and any(regression.feedback < SURE)


def _cure(estimator: Any, regression: ResponseRegression) -> str:
    fit: FittedSystem = estimator._fitted
    cures = fit.cures(
        estimator._family() == "simulation", any(regression.feedback < SURE)
    )
    if len(fit.excerpt) > 1 and fit.traits.shares_offset:
        cures.insert(0, 'use offset="per_record" if the records have their own levels')
    if not (getattr(estimator.model_, "_finds_delays", True) or fit.longest_delay):
        cures.append('use input_delay="auto" if the outputs lag the inputs')
    has_other = estimator._fitted.warnings or not estimator.converged_
    opening = "First heed the other warning. Then " if has_other else "To mend it, "
    remark = " The plant may also be nonlinear." if fit.traits.linear else ""
    return f"{opening}{', or '.join(cures)}.{remark}"


def _undetermined(
    estimator: Any, regression: ResponseRegression, records: list[Record]
) -> str:
    """The step response must be in doubt, and that to inputs like these as well."""
    n_fitted = estimator._fitted.n_informative or estimator.n_samples_
    longest, kept = max(records, key=len), sum(map(len, records)) / n_fitted
    if not estimator._fitted.traits.linear or len(longest) < 20:
        return ""
    # On a long record, no error is larger than the disturbance that causes it.
    if kept < 1 and not any(regression.left * np.sqrt(kept) > VISIBLE):
        return ""
    pulse = impulse_response(estimator, min(len(longest) // 4, 1000), with_std=False)
    energy = np.cumsum(np.sum(pulse.response**2, axis=2), axis=0)
    half, most = (
        np.argmax(energy >= share * energy[-1], axis=0) for share in (0.5, 0.9)
    )
    # Four time constants of a lag. The faint tail of a drift's mode does not count.
    n_steps = min(1 + np.max(most + 7 * (most - half) // 2), len(energy))
    step: Any = step_response(estimator, n_steps)
    errors = _share(step.std**2, step.response**2)
    if not any(vague := errors > VAGUE_STEP):
        return ""
    vague &= _relative_error_for(estimator, longest.u) > VISIBLE
    if (
        vague.any()
        and estimator._family() == "simulation"
        and estimator._fitted.disturbance
    ):
        # A drift widens a simulation's errors, but the likelihood may vouch for it.
        other: Any = step_response(_by_likelihood(estimator, records), n_steps)
        gaps = other.std**2 + (other.response - step.response) ** 2
        vague &= _share(gaps, step.response**2) > VAGUE_STEP
    if not vague.any():
        return ""
    worst = np.argmax(np.where(vague, errors, 0))
    cure = "Record for longer, or make larger and slower moves of the inputs."
    if _is_biased(estimator, regression):
        cure = _FEEDBACK
    elif estimator._family() == "simulation":
        cure += f" If the plant drifts, use {_DRIFTING_MODEL}."
    return (
        "The data leave the response to the inputs in doubt: the step response of "
        f"{estimator.output_names_[worst]!r} has a standard error of "
        f"{100 * errors[worst]:.0f} %. {cure}"
    )


def _by_likelihood(estimator: Any, records: list[Record]) -> Any:
    """Return a twin that is fitted to these records with a prediction focus."""
    criterion, options = estimator._request()
    names = estimator.input_names_, estimator.output_names_
    dataset = Dataset.of(records, *names, estimator.dt_)
    criterion = replace(criterion, family="prediction")
    task = planned(estimator.model_, dataset, criterion, options)
    fit, twin = run.fit(estimator.model_, task, judged=False), estimator._as_it_stands()
    twin.__dict__ = vars(estimator) | fit.attributes | {"_fitted": fit}
    return twin


def _relative_error_for(estimator: Any, u: np.ndarray) -> np.ndarray:
    """Return the relative standard error of the response to each of these inputs."""
    power = np.abs(np.fft.rfft(u - u.mean(axis=0), axis=0)) ** 2
    edges = np.unique(np.geomspace(1, len(power), 40).astype(int))
    weights = np.add.reduceat(power, edges[:-1])[:, None]
    angles = 2 * np.pi * np.sqrt(edges[:-1] * (edges[1:] - 1)) / len(u)
    found: Any = frequency_response(estimator, angles / estimator.dt_)
    variance = found.magnitude_std**2 + (found.phase_std * found.magnitude) ** 2
    return _share(weights * variance, weights * found.magnitude**2)


def _share(variance: np.ndarray, power: np.ndarray) -> np.ndarray:
    return np.sqrt(variance.sum(axis=(0, 2)) / power.sum(axis=(0, 2)))
