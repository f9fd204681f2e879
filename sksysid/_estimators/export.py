"""Hand a fitted linear model to python-control or SciPy."""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg, signal

from sksysid._warnings import warn
from sksysid.diagnostics._fitted import Matrices, linear_matrices

_PADE_ORDER = 4


def to_scipy(estimator: Any, dt: float | None, continuous: bool) -> Any:
    matrices, step = _export(estimator, dt, continuous)
    return signal.lti(*matrices) if continuous else signal.dlti(*matrices, dt=step)


def to_control(estimator: Any, dt: float | None, continuous: bool) -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_control needs python-control. Run 'pip install control', or use "
            "to_scipy."
        ) from error

    matrices, step = _export(estimator, dt, continuous)
    return control.ss(
        *matrices,
        0 if continuous else step,
        inputs=_signal_names(estimator.input_names_),
        outputs=_signal_names(estimator.output_names_),
    )


def _signal_names(names: list[str]) -> list[str]:
    """Names as python-control takes them: distinct, and without dots."""
    names = [name.replace(".", "_") for name in names]
    return [
        name if names.count(name) == 1 else f"{name}_{k}"
        for k, name in enumerate(names)
    ]


def _export(estimator: Any, dt: Any, continuous: bool) -> tuple[Matrices, float]:
    system = linear_matrices(estimator, "Export", needs_inputs=True)
    if dt is None:
        dt = estimator.dt_
    elif (
        isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < float(dt) < math.inf
    ):
        raise ValueError(f"dt must be None or a positive number, got {dt!r}.")
    elif estimator._dt_is_known and not math.isclose(dt, estimator.dt_, rel_tol=1e-6):
        raise ValueError(
            f"dt={dt:g} disagrees with the fitted dt_={estimator.dt_:g}. To resample, "
            "export with continuous=True and discretise the result."
        )

    delays = [int(delay) for delay in estimator.input_delay_]
    if not continuous:
        return _in_series([_shift_register(delay) for delay in delays], system), dt
    system = _undo_hold(system, dt)
    if any(delays):
        warn(
            "A continuous state-space model cannot hold a delay, so each is a Padé "
            f"approximation of order {_PADE_ORDER}, whose phase is within a degree up "
            "to a frequency of 4 / delay. The discrete export is exact.",
        )
    return _in_series([_pade(delay * dt) for delay in delays], system), dt


def _undo_hold(system: Matrices, dt: float) -> Matrices:
    """The continuous system whose zero-order-hold discretisation is ``system``."""
    A, B, C, D = system
    poles = linalg.eigvals(A)
    stuck = (np.abs(poles.imag) < 1e-9) & (poles.real < 1e-12)
    if stuck.any():
        raise ValueError(
            f"The model has a real pole at {poles[stuck][0].real:.3g}, and no "
            "continuous system samples to one at or below 0. Export in discrete time, "
            "or refit with fewer states, and with input_delay if there is dead time."
        )
    n_states, n_inputs = B.shape
    # Inputs in extreme units would swamp A in the logarithm.
    scale = np.where(B.any(axis=0), np.abs(B).max(axis=0), 1.0)
    held = np.block(
        [[A, B / scale], [np.zeros((n_inputs, n_states)), np.eye(n_inputs)]]
    )
    rates = linalg.logm(held).real[:n_states] / dt
    return Matrices(rates[:, :n_states], rates[:, n_states:] * scale, C, D)


def _shift_register(delay: int) -> Matrices:
    A, B = np.eye(delay, k=-1), np.eye(delay, 1)
    return Matrices(A, B, B[::-1].T, np.array([[float(delay == 0)]]))


def _pade(delay: float) -> Matrices:
    if delay == 0:
        return _shift_register(0)
    n, powers = _PADE_ORDER, np.arange(_PADE_ORDER, -1, -1)
    lag = np.array([math.comb(n, k) / math.perm(2 * n, k) for k in powers])
    A, B, C, D = signal.tf2ss(lag * (-1.0) ** powers, lag)
    return Matrices(A / delay, B / delay, C, D)


def _in_series(lines: list[Matrices], system: Matrices) -> Matrices:
    """``system`` behind one delay line for each input, whose states come last."""
    F, G, H, J = (linalg.block_diag(*blocks) for blocks in zip(*lines))
    A, B, C, D = system
    return Matrices(
        np.block([[A, B @ H], [np.zeros((len(F), len(A))), F]]),
        np.vstack([B @ J, G]),
        np.hstack([C, D @ H]),
        D @ J,
    )
