"""Responses of a linear model, with errors by the delta method.

The matrices of a black box are only known up to a change of basis, but its responses
are unique. The fit gives directions in the matrices, each one standard deviation
long, and a response's variance is the sum of its squared changes along them.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sksysid._checks import argument
from sksysid._core.delays import LaggedInputs
from sksysid._core.system import independent_parts
from sksysid._docstrings import with_shared_docs
from sksysid._fitted.result import FittedSystem
from sksysid.diagnostics._fitted import Matrices, lagged_matrices
from sksysid.diagnostics._modes import modes
from sksysid.diagnostics._operating_point import linear_near

_BATCH = 128  # directions at a time, which bounds the memory for large models


class TimeResponse(NamedTuple):
    """A response to each input, with axes (n_samples, n_outputs, n_inputs)."""

    time: np.ndarray  #: Of shape (n_samples,), in the unit of ``dt_``.
    response: np.ndarray  #: The response of the fitted model.
    std: np.ndarray | None  #: Its standard error; None for a nonlinear black box.


class FrequencyResponse(NamedTuple):
    """A transfer matrix, with axes (n_frequencies, n_outputs, n_inputs)."""

    frequencies: np.ndarray  #: Of shape (n_frequencies,), in radians per unit of time.
    response: np.ndarray  #: Complex gain.
    magnitude: np.ndarray  #: Its absolute value.
    phase: np.ndarray  #: Its angle in radians, unwrapped along the frequencies.
    magnitude_std: np.ndarray | None  #: Standard error of the magnitude.
    phase_std: np.ndarray | None  #: Standard error of the phase.


@with_shared_docs
def impulse_response(
    estimator: Any,
    n_samples: int | None = None,
    *,
    with_std: bool = True,
    u0: Any = None,
    x0: Any = None,
) -> TimeResponse:
    """Compute the response to an input of 1 for one sample, with standard errors.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        A model with inputs. In a pipeline, they are the transformed ones.
    n_samples : int, default=None
        Length of the response. By default, until the slowest mode has settled.
    with_std : bool, default=True
        Whether to compute the errors, which costs most of the time.
    %(operating_point)s

    Returns
    -------
    response : TimeResponse
        With the input delays, and without the offsets.
    """
    return _time_response(
        linear_near(estimator, u0, x0), n_samples, with_std, is_step=False
    )


@with_shared_docs
def step_response(
    estimator: Any,
    n_samples: int | None = None,
    *,
    with_std: bool = True,
    u0: Any = None,
    x0: Any = None,
) -> TimeResponse:
    """Compute the response to a unit step of each input, with standard errors.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        A model with inputs. In a pipeline, they are the transformed ones.
    n_samples : int, default=None
        Length of the response. By default, until the slowest mode has settled.
    with_std : bool, default=True
        Whether to compute the errors, which costs most of the time.
    %(operating_point)s

    Returns
    -------
    response : TimeResponse
        With the input delays, and without the offsets.
    """
    return _time_response(
        linear_near(estimator, u0, x0), n_samples, with_std, is_step=True
    )


@with_shared_docs
def frequency_response(
    estimator: Any,
    frequencies: Any = None,
    *,
    with_std: bool = True,
    u0: Any = None,
    x0: Any = None,
) -> FrequencyResponse:
    """Compute the gain and phase from each input to each output, with their errors.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        A model with inputs. In a pipeline, they are the transformed ones.
    frequencies : array-like of shape (n_frequencies,), default=None
        In radians per unit of time. By default, from a tenth of the slowest mode's
        frequency up to the Nyquist frequency, ``pi / dt_``, or those that were fitted.
    with_std : bool, default=True
        Whether to compute the errors, which costs most of the time.
    %(operating_point)s

    Returns
    -------
    response : FrequencyResponse
        With the input delays.
    """
    estimator = linear_near(estimator, u0, x0)
    system, lagged = lagged_matrices(estimator, "A frequency response")
    if frequencies is None:
        frequencies = _default_frequencies(estimator)
    try:
        frequencies = np.atleast_1d(np.asarray(frequencies, dtype=float))
    except (TypeError, ValueError):
        frequencies = np.empty(0)
    if frequencies.ndim != 1 or not (
        frequencies.size and np.isfinite(frequencies).all()
    ):
        raise ValueError("frequencies must be a 1-D array of finite numbers.")
    angles = frequencies * estimator.dt_

    lags = np.exp(-1j * angles[:, None] * lagged.lags)[..., None] * _selector(lagged)
    gain = (system.C @ _resolvent(system.A, angles) @ system.B + system.D) @ lags
    # A long delay turns the phase too fast to unwrap.
    turn = angles[:, None, None] * estimator.input_delay_
    phase = np.unwrap(np.angle(gain * np.exp(1j * turn)), axis=0) - turn
    with_std = with_std and estimator._fitted.has_errors
    errors = _polar_errors(estimator, angles, gain, lags) if with_std else (None, None)
    return FrequencyResponse(frequencies, gain, np.abs(gain), phase, *errors)


def _selector(lagged: LaggedInputs) -> np.ndarray:
    return np.eye(lagged.inputs.max() + 1)[lagged.inputs]


def _uncertainty(estimator: Any) -> Iterator[tuple[Any, Any, Matrices, Matrices]]:
    """Yield the parts that share no state, each with batches of its directions.

    The first two items are a part's outputs and its lagged inputs.
    """
    fit: FittedSystem = estimator._current_fit()
    system = fit.lagged_system()[0]
    n_states, directions = len(system.A), [own.matrix for own in fit.deviations()]
    used = reduce(np.logical_or, directions, system.matrix != 0)
    links = np.pad(used[:, :n_states], [(0, 0), (0, len(system.C))])
    for states, outputs in independent_parts(links, n_states):
        rows = np.append(states, n_states + outputs)
        inputs = np.flatnonzero(used[rows, n_states:-1].any(axis=0))
        part = np.ix_(rows, np.append(states, n_states + inputs))
        own = [change[part] for change in directions if change[part].any()]
        matrices = _quartered(system.matrix[part], len(states))
        for k in range(0, len(own), _BATCH):
            batch = _quartered(np.array(own[k : k + _BATCH]), len(states))
            yield outputs, inputs, matrices, batch


def _quartered(matrix: np.ndarray, n_states: int) -> Matrices:
    halves = np.split(matrix, [n_states], axis=-2)
    parts = (part for half in halves for part in np.split(half, [n_states], axis=-1))
    return Matrices(*map(np.ascontiguousarray, parts))


def _resolvent(A: np.ndarray, angles: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The gain is infinite at one of the frequencies, where the model has a "
            "pole on the unit circle. Leave that one out; for an integrator it is 0."
        ) from None


@np.errstate(all="ignore")  # an error may well be infinite
def _polar_errors(
    estimator: Any, angles: np.ndarray, gain: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    heading = np.exp(-1j * np.angle(gain))
    along, across = np.zeros((2, *gain.shape))
    known = None
    for outputs, inputs, system, (dA, dB, dC, dD) in _uncertainty(estimator):
        if system is not known:
            resolvent, known = _resolvent(system.A, angles), system
            left, right = system.C @ resolvent, resolvent @ system.B
        for k in range(len(angles)):
            change = left[k] @ (dA @ right[k] + dB) + dC @ right[k] + dD
            change = change @ lags[k, inputs] * heading[k, outputs]
            along[k, outputs] += (change.real**2).sum(axis=0)
            across[k, outputs] += (change.imag**2).sum(axis=0)
    return np.sqrt(along), np.where(across > 0, np.sqrt(across) / np.abs(gain), 0.0)


def _time_response(
    estimator: Any, n_samples: int | None, with_std: bool, is_step: bool
) -> TimeResponse:
    system, lagged = lagged_matrices(estimator, "A time response")
    if n_samples is None:
        slowest = (
            np.abs(modes(estimator, with_std=False).time_constants).max()
            / estimator.dt_
        )
        n_samples = (
            int(np.clip(5 * slowest, 20, 2000)) + estimator._current_fit().longest_delay
        )
    n_samples = argument.count("n_samples", n_samples, other="None")
    since = np.arange(n_samples)[:, None] - lagged.lags
    levels = (since >= 0 if is_step else since == 0)[..., None] * _selector(lagged)

    response = np.empty((n_samples, len(system.C), levels.shape[2]))
    states = 0 * system.B @ levels[0]  # a column for each input's experiment
    for k, level in enumerate(levels):
        response[k] = system.C @ states + system.D @ level
        states = system.A @ states + system.B @ level
    with_std = with_std and estimator._fitted.has_errors
    std = _time_errors(estimator, levels) if with_std else None
    return TimeResponse(estimator.dt_ * np.arange(n_samples), response, std)


def _time_errors(estimator: Any, levels: np.ndarray) -> np.ndarray:
    variance = np.zeros((len(levels), len(estimator.C_), levels.shape[2]))
    for outputs, inputs, system, (dA, dB, dC, dD) in _uncertainty(estimator):
        states, changes = 0 * system.B @ levels[0, inputs], 0 * dB @ levels[0, inputs]
        for k, level in enumerate(levels[:, inputs]):
            change = system.C @ changes + dC @ states + dD @ level
            variance[k, outputs] += (change**2).sum(axis=0)
            changes = system.A @ changes + dA @ states + dB @ level
            states = system.A @ states + system.B @ level
    return np.sqrt(variance)


def _default_frequencies(estimator: Any) -> np.ndarray:
    nyquist, spectral = np.pi / estimator.dt_, estimator._fitted.spectral
    lowest = modes(estimator, with_std=False).frequencies.min() / 10
    lowest = np.clip(lowest, 1e-5 * nyquist, 1e-2 * nyquist)
    if spectral is None:
        return frequency_grid(estimator, lowest, nyquist)
    low, high = spectral.band[0], min(spectral.band[1], nyquist)
    return frequency_grid(estimator, low or min(lowest, high / 100), high)


def frequency_grid(estimator: Any, lowest: float, highest: float) -> np.ndarray:
    found = modes(estimator, with_std=False)
    peaks = np.angle(found.poles) / estimator.dt_  # a grid could step over a sharp one
    peaks = peaks[(lowest < peaks) & (peaks < highest) & (found.damping_ratios != 0)]
    return np.union1d(np.geomspace(lowest, highest, 300), peaks)
