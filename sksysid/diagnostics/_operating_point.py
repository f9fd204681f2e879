"""An equilibrium of a fitted model, and the linear model that holds near it."""

from contextlib import suppress
from typing import Any

import numpy as np

from sksysid._core.compiler import double_precision
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import EXTRAPOLATION
from sksysid._filters.steady_predictor import kalman_gain
from sksysid._fit.per_record import UNKNOWN
from sksysid._fitted.result import system_attributes
from sksysid._fitted.tangent import FittedTangent, HeldPlant, drift_of
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import fitted

_INTEGRATES = 1e-10  # share of a state that is lost in a step, under which none is
_SETTLING_ROWS = 4096
_NEAR, _RARE = 0.15, 0.005  # shares of an input's range, and of its rows


def operating_point(estimator: Any, u0: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the state and the inputs of a linear model's equilibrium, or ``x0``."""
    u0, fit = _checked_inputs(estimator, u0), estimator._current_fit()
    if x0 is not None:
        return _checked_state(estimator, x0), u0
    if isinstance(fit, FittedTangent):
        return estimator.state_mean_, u0
    return _equilibrium(fit.linear, estimator.state_mean_, u0)


@double_precision()
def linear_near(estimator: Any, u0: Any, x0: Any) -> Any:
    """Return the fitted estimator, or its linear twin at an operating point.

    Of several equilibria it takes the one to which the mean state settles, unless that
    is far off, as it is for an unstable plant.
    """
    estimator = fitted(estimator)
    fit = estimator._current_fit()
    is_unplaced = u0 is None and x0 is None and estimator.n_features_in_
    if fit.traits.linear or is_unplaced:
        return estimator
    u0 = _checked_inputs(estimator, u0)
    rows = np.tile(u0, (_SETTLING_ROWS, 1))
    held = Record(rows, np.full((len(rows), estimator.n_outputs_), np.nan), UNKNOWN)
    plant = HeldPlant.of(fit, held)
    x = _checked_state(estimator, x0) if x0 is not None else None
    if x is None and (x := plant.rest(estimator.state_mean_)) is None:
        raise ValueError(
            f"The model has no equilibrium near its data at u0={u0}. It may integrate "
            "or oscillate there. Give inputs at which the plant comes to rest, or pass "
            "the state at which to linearise it as x0."
        )
    system = plant.tangent(x)
    if not np.isfinite(system.matrix).all():
        raise ValueError(
            f"The model has no finite slope at the state {x} and u0={u0}. Choose "
            "another u0 or x0."
        )
    y0 = system.C @ x + system.D @ u0 + system.output_offset
    warn_beyond_range(estimator, np.tile(np.append(y0, u0), (2, 1)))
    _warn_if_unvisited(estimator, u0)
    delays = fit.attributes.get("input_delay_", np.zeros(len(u0), int))
    found: dict[str, Any] = fit.attributes | system_attributes(system)
    found |= {"state_mean_": x, "input_delay_": delays, "gain_": np.nan * system.S}
    with suppress(np.linalg.LinAlgError):  # no gain steadies a hidden, unstable mode
        found["gain_"] = kalman_gain(system)
    linear = FittedTangent(
        attributes=found,
        outline=fit.outline,
        excerpt=fit.excerpt,
        plant=plant,
        at_rest=x0 is None,
    )
    estimator.__dict__ = vars(estimator) | found | {"_fitted": linear}
    return estimator


def warn_beyond_range(estimator: Any, extremes: np.ndarray) -> None:
    """Compare the least and the most of ``[y; u]`` with those of the training data."""
    if (ranges := estimator._fitted.ranges) is None:
        return
    (low, high), names = ranges, [*estimator.output_names_, *estimator.input_names_]
    margin = EXTRAPOLATION * (high - low) + 1e-9 * np.abs(high)
    is_far = (extremes[0] < low - margin) | (extremes[1] > high + margin)
    if is_far.any():
        k = np.flatnonzero(is_far)[-1]  # an input is the likelier cause
        warn(
            f"{names[k]!r} goes from {extremes[0, k]:.4g} to {extremes[1, k]:.4g} "
            f"here, far beyond the range of the training data, {low[k]:.4g} to "
            f"{high[k]:.4g}. A nonlinear black box only guesses there. Train it on "
            "such amplitudes."
        )


def _warn_if_unvisited(estimator: Any, u0: np.ndarray) -> None:
    """A black box has no physics to bridge the levels at which it was tested."""
    fit, names = estimator._fitted, estimator.input_names_
    if fit.ranges is None:
        return
    low, high = (inputs := fit.inputs).ranges
    is_rare = inputs.shares_near(u0, _NEAR) < _RARE
    for k in np.flatnonzero(is_rare & (low < u0) & (u0 < high))[:1]:
        warn(
            f"The training data never stayed near {names[k]!r} = {u0[k]:.4g}, so the "
            "model's slopes there are a guess between the levels that were tested. "
            "Train it on moves around that point."
        )


def _checked_inputs(estimator: Any, u0: Any) -> np.ndarray:
    if u0 is None:
        u0 = estimator._fitted.inputs.mean
    return _checked_vector("u0", u0, estimator.n_features_in_, estimator.input_names_)


def _checked_state(estimator: Any, x0: Any) -> np.ndarray:
    count = estimator.n_states_
    return _checked_vector("x0", x0, count, f"each of the {count} states")


def _checked_vector(name: str, given: Any, size: int, entries: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        values = np.array(given, dtype=float, ndmin=1)
        if values.shape == (size,) and np.isfinite(values).all():
            return values
    raise ValueError(f"{name} is {given}, but needs a finite value for {entries}.")


def _equilibrium(
    system: LinearSystem, x: np.ndarray, u0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An integrator has one only at some inputs; take the nearest."""
    left, sizes, right = np.linalg.svd(np.eye(len(x)) - system.A)
    moving = sizes > _INTEGRATES
    sums = left[:, ~moving].T
    u0 = u0 - np.linalg.pinv(sums @ system.B) @ sums @ drift_of(system, x, u0)
    change = left[:, moving].T @ drift_of(system, x, u0) / sizes[moving]
    return x + change @ right[moving], u0
