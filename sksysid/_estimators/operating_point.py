"""An equilibrium of a fitted model, and the linear model that holds near it."""

from typing import Any

import numpy as np

from sksysid._core.compiler import double_precision
from sksysid._core.records import Record, stacked
from sksysid._core.system import LinearSystem
from sksysid._core.units import Units
from sksysid._estimators.simulation import warn_beyond_range
from sksysid._filters.extended import linearised_system
from sksysid._filters.steady_predictor import kalman_gain
from sksysid._fit.linear.report import FittedBlackBox, FittedLinear, params_among
from sksysid._fitted.result import system_attributes
from sksysid.models import LinearModel

_INTEGRATES = 1e-10  # share of a state that is lost in a step, under which none is
_SETTLING_ROWS, _NEWTON_STEPS = 4096, 50


def operating_point(estimator: Any, u0: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the state and the inputs of a linear model's equilibrium."""
    u0 = _checked_inputs(estimator, u0)
    return _equilibrium(estimator._current_fit().linear, estimator.state_mean_, u0)


@double_precision()
def linear_near(estimator: Any, u0: Any) -> Any:
    """Return a twin that is linear, if this is a nonlinear black box and has a ``u0``.

    Of several equilibria it takes the one to which the mean state settles.
    """
    fit = estimator._current_fit()
    if u0 is None or fit.traits.linear or not isinstance(fit, FittedBlackBox):
        return estimator
    u0, x = _checked_inputs(estimator, u0), estimator.state_mean_
    rows = np.tile(u0, (_SETTLING_ROWS, 1))
    held = Record(rows, np.full((len(rows), estimator.n_outputs_), np.nan))
    settled = fit.undelayed().simulate(held, x)[1]
    x = settled if np.isfinite(settled).all() else x  # an unstable one may be near
    for _ in range(_NEWTON_STEPS):
        system = linearised_system(fit.equations, fit.p, x, held.typical_step())
        move = np.linalg.lstsq(np.eye(len(x)) - system.A, _drift(system, x, u0))[0]
        if np.linalg.norm(move) < 1e-9 * (1 + np.linalg.norm(x)):
            break
        x = x + move / max(np.linalg.norm(move), 1)  # states have about unit size
    else:
        raise ValueError(
            f"The model has no equilibrium near its data at u0={u0}. It may integrate "
            "or oscillate there. Give inputs at which the plant comes to rest."
        )
    y0 = system.C @ x + system.D @ u0 + system.output_offset
    warn_beyond_range(estimator, np.tile(np.append(y0, u0), (2, 1)))
    found: dict[str, Any] = system_attributes(system)
    found |= {"params_": params_among(found), "gain_": kalman_gain(system)}
    found = fit.attributes | found | {"state_mean_": x}
    linear = FittedLinear(
        model=LinearModel(),
        attributes=found,
        excerpt=fit.excerpt,
        units=Units.of_records(fit.excerpt),
        noise="independent",
    )
    twin = estimator._as_it_stands()
    twin.__dict__ = vars(estimator) | found | {"_fitted": linear}
    return twin


def _checked_inputs(estimator: Any, u0: Any) -> np.ndarray:
    if u0 is None:
        kept = estimator._fitted.excerpt
        u0 = stacked(kept).u.mean(axis=0) if kept else np.zeros(len(estimator.D_.T))
    u0 = np.atleast_1d(np.asarray(u0, dtype=float))
    if u0.shape != (estimator.n_features_in_,) or not np.isfinite(u0).all():
        raise ValueError(
            f"u0 is {u0}, but needs a finite value for {estimator.input_names_}."
        )
    return u0


def _drift(system: LinearSystem, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return system.A @ x + system.B @ u + system.state_offset - x


def _equilibrium(
    system: LinearSystem, x: np.ndarray, u0: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An integrator has one only at some inputs; take the nearest."""
    left, sizes, right = np.linalg.svd(np.eye(len(x)) - system.A)
    moving = sizes > _INTEGRATES
    sums = left[:, ~moving].T
    u0 = u0 - np.linalg.pinv(sums @ system.B) @ sums @ _drift(system, x, u0)
    change = left[:, moving].T @ _drift(system, x, u0) / sizes[moving]
    return x + change @ right[moving], u0
