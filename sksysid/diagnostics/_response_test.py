"""A test of a model's response to the inputs, whatever its noise model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksysid._core.linalg import spectral_radius
from sksysid._core.records import KEPT_ROWS, Record, excerpt
from sksysid._core.resources import one_blas_thread
from sksysid._docstrings import with_shared_docs
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.response_test import (
    ResponseRegression,
    SimulationResidual,
    regress_on_inputs,
)
from sksysid._fitted.result import FittedSystem
from sksysid._fitted.system import System
from sksysid.diagnostics._fitted import Evidence, gather

_SETTLED = 1e-3  # share of the first state that is left, once it no longer matters
_RUNAWAY = 100.0  # growth of a mode over a record, from which a simulation is of no use

_MOST_ROWS, _MOST_RECORDS = 8 * KEPT_ROWS, 64


def input_delays(fit: FittedSystem, n_inputs: int) -> np.ndarray:
    """Return the dead times in samples, with a row for each output or one for all."""
    return np.reshape(
        fit.attributes.get("input_delay_", [0] * n_inputs), (-1, n_inputs)
    )


def residuals(fit: FittedSystem, records: list[Record]) -> list[SimulationResidual]:
    """Return what a simulation leaves, or where none can be trusted, a predictor."""
    if _simulates(fit, records := fit.judged(records)):
        parts = [_of_simulation(fit, record) for record in records]
    else:
        system = fit.system()
        parts = [_of_predictor(system, record) for record in records]
    for part in parts:
        part.rest[~np.isfinite(part.rest + part.response)] = np.nan
        part.rest[: fit.blind_rows] = np.nan
    return parts


def _simulates(fit: FittedSystem, records: list[Record]) -> bool:
    """Whether one linear system serves every row, and does not run away."""
    if not fit.traits.linear or fit.traits.per_record or fit.filters_outputs:
        return False
    limit = _RUNAWAY ** (1 / max(map(len, records)))
    is_even = all(record.durations is None for record in records)
    return is_even and spectral_radius(fit.attributes["A_"]) < limit


def _of_simulation(fit: FittedSystem, record: Record) -> SimulationResidual:
    linear, lagged = fit.lagged_system()
    system, delayed = KalmanSystem(linear), replace(record, u=lagged.of(record.u))
    decay = -np.log(np.clip(spectral_radius(linear.A), 0.9, 1 - 1e-9))
    opening = delayed.read(0, int(-np.log(_SETTLED) / decay))
    response = system.simulate(delayed, system.initial_state(opening))[0]
    return SimulationResidual(record.u, response, record.y - response)


def _of_predictor(system: System, record: Record) -> SimulationResidual:
    """The response is what the predictions lose when the inputs stand still."""
    still = replace(record, u=np.broadcast_to(record.u.mean(axis=0), record.u.shape))
    with np.errstate(all="ignore"):
        mean, std = system.predict(record, 1)
        response = mean - system.predict(still, 1)[0]
        return SimulationResidual(
            record.u, response / std, (record.y - mean) / std, False
        )


class ResponseTest(NamedTuple):
    """Each field has the shape (n_outputs,), and is NaN if there is too little data."""

    p_value: np.ndarray  #: Small values reject the response.
    #: The size of the response's error, from 0 to 1, as a share of the response. Each
    #: frequency counts by how well the data can judge it.
    error: np.ndarray


@with_shared_docs
def response_test(
    estimator: Any, u: Any = None, y: Any = None, *, records: Any = None
) -> ResponseTest:
    """Test whether the data contradict the model's response to the inputs.

    If the response is right, its simulation leaves only the disturbance. Past inputs
    then add nothing to a prediction of that residual from its own past. This holds
    under feedback, drift and coloured noise, whatever the model says of its noise. For
    a nonlinear or unstable model, the residual is that of the one-step predictions.

    Enough data reject any model, so read the ``error`` too. Every ``fit`` runs this
    test, and warns of a large error. The test cannot see a response that the data leave
    undetermined. The standard errors show that.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model to judge. It must have inputs.
    u, y : array-like, or lists of them, default=None
        Data to judge it on, of which the test reads up to 65 536 rows of the 64 longest
        records. By default it is the training data, or the excerpt that the estimator
        kept of a long record.
    %(records)s

    Returns
    -------
    test : ResponseTest
        The p-value and the size of the error, for each output.
    """
    found = regression_on(gather(estimator, u, y, records))
    return ResponseTest(found.p_value, found.error)


def regression_on(evidence: Evidence) -> ResponseRegression:
    estimator = evidence.estimator
    if not estimator.n_features_in_:
        raise ValueError("A time series has no inputs to test. Use whiteness_test.")
    fit = estimator._current_fit()
    records = excerpt(evidence.records, _MOST_ROWS)[:_MOST_RECORDS]
    delays = input_delays(fit, estimator.n_features_in_).max(axis=0).astype(int)
    with one_blas_thread(), np.errstate(all="ignore"):
        return regress_on_inputs(residuals(fit, records), delays)
