"""Hand a fitted linear model to python-control, SciPy or a controller."""

import math
from typing import Any

import numpy as np
from scipy import linalg, signal
from sklearn.utils import Bunch

from sksysid._backend.core.delays import LaggedInputs
from sksysid._backend.core.system import noiseless
from sksysid._backend.inference.disturbed import Disturbance
from sksysid._checks import argument
from sksysid._estimators.holds import HOLDS, unsampled
from sksysid._estimators.operating_point import linear_near, operating_point
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import Matrices, lagged_matrices

_PADE_ORDER = 4


def to_scipy(estimator: Any, dt: float | None, continuous: bool, hold: str) -> Any:
    matrices, step = _export(estimator, dt, continuous, hold)
    return signal.lti(*matrices) if continuous else signal.dlti(*matrices, dt=step)


def to_control(estimator: Any, dt: float | None, continuous: bool, hold: str) -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_control needs python-control. Run 'pip install control', or use "
            "to_scipy."
        ) from error

    matrices, step = _export(estimator, dt, continuous, hold)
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


def _export(
    estimator: Any, dt: Any, continuous: bool, hold: str
) -> tuple[Matrices, float]:
    argument.choice("hold", hold, HOLDS)
    system, lagged = lagged_matrices(estimator, "Export")
    dt = estimator.dt_ if dt is None else dt
    argument.positive("dt", dt, "None or a positive number")
    if estimator._dt_is_known and not math.isclose(dt, estimator.dt_, rel_tol=1e-6):
        raise ValueError(
            f"dt={dt:g} disagrees with the fitted dt_={estimator.dt_:g}. To resample, "
            "export with continuous=True and discretise the result."
        )
    if not continuous:
        return _in_series(_registers(lagged), system), dt
    # A continuous delay takes the place of the two whole lags around it.
    delays, n_states = np.ravel(estimator.input_delay_), len(system.A)
    joined = np.vstack([system.B, system.D]).reshape(
        n_states + len(system.C), -1, len(delays)
    )
    B, D = np.vsplit(joined.sum(axis=1), [n_states])
    system = unsampled(system._replace(B=B, D=D), dt, hold, estimator._fitted)
    if any(delays):
        warn(
            "A continuous state-space model cannot hold a delay, so each is a Padé "
            f"approximation of order {_PADE_ORDER}, whose phase is within a degree up "
            "to a frequency of 4 / delay. The discrete export is exact.",
        )
    F, G, H, J = _side_by_side([_pade(delay * dt) for delay in delays])
    spread = np.eye(estimator.n_features_in_)[lagged.inputs[: len(delays)]]
    return _in_series(Matrices(F, G @ spread, H, J @ spread), system), dt


def for_controller(estimator: Any, u0: Any) -> Bunch:
    estimator = linear_near(estimator, u0)
    system, lagged = lagged_matrices(estimator, "Export")
    registers, n_states = _registers(lagged), len(system.A)
    whole, n_added = _in_series(registers, system), len(registers.A)
    x0, u0 = operating_point(estimator, u0)
    held = np.linalg.solve(np.eye(n_added) - registers.A, registers.B @ u0)
    noises = np.pad(estimator.Q_, (0, n_added)), np.array(estimator.R_)
    S, gain = (
        np.pad(own, [(0, n_added), (0, 0)]) for own in (estimator.S_, estimator.gain_)
    )
    disturbance = estimator._fitted.disturbance or Disturbance.none(len(whole.C))
    plant = disturbance.joined(
        noiseless(*whole)._replace(Q=noises[0], R=noises[1], S=S)
    )
    return Bunch(
        **{name: getattr(plant, name) for name in "ABCDQRS"},
        dt=estimator.dt_,
        observer_gain=np.vstack([gain, disturbance.gain]),
        x0=np.concatenate([x0[:n_states], held, np.zeros(len(disturbance.A))]),
        u0=u0,
        y0=estimator.C_ @ x0 + estimator.D_ @ u0 + estimator.output_offset_,
    )


def _registers(lagged: LaggedInputs) -> Matrices:
    """A line of states for each input, whose outputs are its lagged values."""
    lines = []
    for j in range(lagged.inputs.max() + 1):
        lags = lagged.lags[lagged.inputs == j]
        read = np.eye(lags.max() + 1)[lags]
        A, B = np.eye(lags.max(), k=-1), np.eye(lags.max(), 1)
        lines.append(Matrices(A, B, read[:, 1:], read[:, :1]))
    A, B, C, D = _side_by_side(lines)
    order = np.argsort(np.argsort(lagged.inputs, kind="stable"))
    return Matrices(A, B, C[order], D[order])


def _side_by_side(lines: list[Matrices]) -> Matrices:
    return Matrices(*(linalg.block_diag(*blocks) for blocks in zip(*lines)))


def _pade(delay: float) -> Matrices:
    if delay == 0:
        return _registers(LaggedInputs(np.zeros(1, int), np.zeros(1, int)))
    n, powers = _PADE_ORDER, np.arange(_PADE_ORDER, -1, -1)
    lag = np.array([math.comb(n, k) / math.perm(2 * n, k) for k in powers])
    A, B, C, D = signal.tf2ss(lag * (-1.0) ** powers, lag)
    return Matrices(A / delay, B / delay, C, D)


def _in_series(delays: Matrices, system: Matrices) -> Matrices:
    """``system`` behind its delays, whose states come last."""
    (F, G, H, J), (A, B, C, D) = delays, system
    return Matrices(
        np.block([[A, B @ H], [np.zeros((len(F), len(A))), F]]),
        np.vstack([B @ J, G]),
        np.hstack([C, D @ H]),
        D @ J,
    )
