"""Hand a fitted linear model to python-control, SciPy or a controller."""

import math
from typing import Any

import numpy as np
from scipy import linalg, signal
from sklearn.utils import Bunch

from sksysid._checks import argument
from sksysid._core.delays import LaggedInputs
from sksysid._core.system import noiseless
from sksysid._fitted.disturbed import Disturbance
from sksysid._fitted.result import FittedSystem
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import Matrices, lagged_matrices
from sksysid.diagnostics._operating_point import linear_near, operating_point

_PADE_ORDER = 4

HOLDS = "zero", "linear", "smooth"
_USABLE = 0.8 * np.pi  # radians for each sample, past which a smooth input has nothing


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


def for_controller(estimator: Any, u0: Any, x0: Any) -> Bunch:
    estimator = linear_near(estimator, u0, x0)
    system, lagged = lagged_matrices(estimator, "Export")
    registers, n_states = _registers(lagged), len(system.A)
    whole, n_added = _in_series(registers, system), len(registers.A)
    x0, u0 = operating_point(estimator, u0, x0)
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


def unsampled(system: Matrices, dt: float, hold: str, fit: FittedSystem) -> Matrices:
    _check_continuous(system.A)
    A, B, C, D = system
    rates = linalg.logm(A).real
    # What a constant input, and one that rises from 0 to 1, add to the state in a step.
    chain = np.eye(3 * len(A), k=len(A))
    chain[: len(A), : len(A)] = rates
    _, held, rising = np.hsplit(linalg.expm(chain)[: len(A)], 3)
    B = np.linalg.solve(held, B)
    if hold == "linear" or fit.spectral is not None and fit.spectral.is_continuous:
        B = np.linalg.solve(held, B)
        D = D - C @ rising @ B
    elif hold == "smooth":
        B, D = _matched(system, rates, *_excitation(fit, dt, rates))
    return Matrices(rates / dt, B / dt, C, D)


def _excitation(
    fit: FittedSystem, dt: float, rates: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return angles, and how strong each input was at them in training."""
    angles = np.append(
        np.geomspace(1e-4, _USABLE, 100), np.linspace(0.01, _USABLE, 200)
    )
    peaks = np.abs(np.linalg.eigvals(rates))
    angles = np.append(angles, 1.001 * peaks[(angles[0] < peaks) & (peaks < _USABLE)])
    *_, cycles, power = fit.inputs
    sizes = np.sqrt([np.interp(angles, 2 * np.pi * cycles, own) for own in power.T]).T
    if fit.spectral is not None:
        low, high = fit.spectral.band * dt
        sizes[(angles < low) | (angles > high)] = 0.0
    return angles, sizes / (sizes.max(axis=0) + 1e-300) + 1e-4


def _matched(
    system: Matrices, rates: np.ndarray, angles: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``B`` and ``D`` whose response is nearest the sampled one's."""
    A, B, C, D = system
    s, identity = 1j * angles[:, None, None], np.eye(len(A))
    wanted = C @ np.linalg.solve(np.exp(s) * identity - A, B) + D
    direct = np.broadcast_to(np.eye(len(C)), (len(s), len(C), len(C)))
    columns = np.concatenate([C @ np.linalg.inv(s * identity - rates), direct], axis=2)
    per_output, found = np.linalg.norm(C, axis=1) + 1e-300, []
    for j in range(B.shape[1]):
        weights = sizes[:, j % sizes.shape[1], None, None] / per_output[:, None]
        rows = np.vstack(weights * np.dstack([columns, wanted[..., j]]))
        left, right = np.hsplit(np.vstack([rows.real, rows.imag]), [-1])
        scale = np.linalg.norm(left, axis=0) + 1e-300
        found.append(np.linalg.lstsq(left / scale, right[:, 0])[0] / scale)
    return np.transpose(found)[: len(A)], np.transpose(found)[len(A) :]


def _check_continuous(A: np.ndarray) -> None:
    poles = linalg.eigvals(A)
    stuck = (np.abs(poles.imag) < 1e-9) & (poles.real < 1e-12)
    if stuck.any():
        raise ValueError(
            f"The model has a real pole at {poles[stuck][0].real:.3g}, and no "
            "continuous system samples to one at or below 0. Export in discrete time, "
            "or refit with fewer states, and with input_delay if there is dead time."
        )
