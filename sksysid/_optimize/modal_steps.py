"""Marquardt steps on a sum of modes, in which ``B`` and ``D`` are solved for."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sksysid._core.linalg import inverse_factor
from sksysid._objectives.spectra import Basis, Modal, Spectra
from sksysid._optimize.damped import (
    DampedLoop,
    DampedStep,
    Damping,
    Minimum,
    Solve,
    Tolerances,
)

_DAMPING = Damping(first=1e-5, rise=10, fall=10, floor=1e-6)
_LEAST_RIDGE, _MOST_RIDGE = 1e-11, 1e3
_CLOSER = 0.2  # of its distance to the edge, which a pole keeps in a step


class ModalPoint(NamedTuple):
    model: Modal
    basis: Basis
    errors: np.ndarray
    covariance: np.ndarray  # of the errors, each in the unit of its weight
    loss: float  # in nats, less a constant
    linear: np.ndarray  # half its curvature in ``B`` and ``D``

    @property
    def whiten(self) -> np.ndarray:
        return inverse_factor(self.covariance)


def solved_at(spectra: Spectra, model: Modal, whiten: np.ndarray) -> ModalPoint:
    """Return the point with these poles and shapes, and the best ``B`` and ``D``."""
    model = model._replace(poles=within(model.poles, spectra.radius))
    sizes = np.linalg.norm(whiten @ model.C, axis=0) + 1e-300
    model = model._replace(C=model.C / sizes, B=model.B * sizes[:, None])
    basis = Basis(spectra, model.poles)
    # A correction loses fewer digits than a solve from zero, where modes cancel.
    curvature, slope = basis.normal_equations(model, basis.errors(model), whiten, True)
    free = free_variables(model, spectra, True)
    step = _newton_step(curvature, slope, free, 1e-13)
    model = moved(model, spectra, step, linear=True)
    errors = basis.errors(model)
    white = errors if spectra.weights is None else errors * np.sqrt(spectra.weights)
    covariance = (white.conj().T @ white).real / spectra.counts
    if not spectra.correlated:
        covariance = np.diag(np.diag(covariance))
    covariance += spectra.floor * np.eye(len(covariance))
    logs = 2 * np.log(np.diag(np.linalg.cholesky(covariance)))
    loss = float(spectra.counts @ logs) - spectra.log_weights
    return ModalPoint(model, basis, errors, covariance, loss, curvature)


def descend_modes(
    point: ModalPoint, max_iter: int, negligible: float, goal: float = np.inf
) -> Minimum[ModalPoint]:
    """Minimise the loss, but give up on a ``goal`` that is out of reach."""
    losses = [point.loss]

    def is_hopeless(point: ModalPoint) -> bool:
        return point.loss - 10 * (losses[-2] - point.loss) > goal

    tolerances = Tolerances(negligible / 10, 2 * negligible, patience=2, crawl=0)
    loop = DampedLoop(_linearize, _DAMPING, tolerances)
    return loop.run(point, max_iter, losses.append, is_hopeless)


def _linearize(point: ModalPoint) -> Solve[ModalPoint]:
    model, spectra = point.model, point.basis.spectra
    curvature, slope = curvature_at(point)
    free = free_variables(model, spectra, False)
    radial = model.B.size + model.C.size + np.arange(len(model.poles))
    at_edge = np.abs(model.poles) > spectra.radius - 1e-12
    free[radial] &= ~(at_edge & (slope[radial] > 0))

    def retract(step: np.ndarray) -> ModalPoint | None:
        with suppress(np.linalg.LinAlgError):
            return solved_at(spectra, moved(model, spectra, step), point.whiten)
        return None

    def solve(damping: float) -> DampedStep[ModalPoint]:
        step = _newton_step(curvature, slope, free, max(damping, _LEAST_RIDGE))
        return DampedStep(step @ slope, partial(retract, step))

    return solve


def curvature_at(point: ModalPoint) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations, with poles moving along and across their radii."""
    model = point.model
    curvature, slope = point.basis.normal_equations(
        model, point.errors, point.whiten, False
    )
    real = model.B.size + model.C.size + np.arange(len(model.poles))
    imaginary, turn = real + real[-1] + 1, _headings(model.poles)
    for rows in slope[:, None], curvature, curvature.T:
        turned = (rows[real] + 1j * rows[imaginary]) * turn.conj()[:, None]
        rows[real], rows[imaginary] = turned.real, turned.imag
    return curvature, slope


def moved(
    model: Modal, spectra: Spectra, step: np.ndarray, linear: bool = False
) -> Modal:
    half = (len(step) - len(model.C) * int(spectra.direct.sum())) // 2
    real, imaginary, direct = np.split(step, [half, 2 * half])
    ends = np.cumsum([model.B.size, model.C.size])
    B, C, poles = np.split(real + 1j * imaginary, ends)
    D = model.D.copy()
    D[:, spectra.direct] += direct.reshape(len(D), -1)
    model = model._replace(B=model.B + B.reshape(model.B.shape), D=D)
    if linear:
        return model
    poles = model.poles + poles * _headings(model.poles)
    if spectra.radius < np.inf:
        poles = within(poles, 1 - _CLOSER * (1 - abs(model.poles)))
    return model._replace(poles=poles, C=model.C + C.reshape(model.C.shape))


def within(poles: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    return _headings(poles) * np.minimum(abs(poles), radius)


def _headings(poles: np.ndarray) -> np.ndarray:
    return np.where(poles == 0, 1.0, poles / (abs(poles) + 1e-300))


def free_variables(model: Modal, spectra: Spectra, linear: bool) -> np.ndarray:
    """A real mode stays real."""
    is_pair = model.sizes == 2
    imaginary = np.repeat(is_pair, model.B.shape[1])
    if not linear:
        imaginary = np.concatenate([imaginary, np.tile(is_pair, len(model.C) + 1)])
    n_direct = len(model.C) * int(spectra.direct.sum())
    return np.pad(imaginary, (len(imaginary), n_direct), constant_values=True)


def _newton_step(
    curvature: np.ndarray, slope: np.ndarray, free: np.ndarray, damping: float
) -> np.ndarray:
    free = free & (np.diag(curvature) > 0)
    scale, step = np.sqrt(np.diag(curvature)[free]), np.zeros(len(slope))
    unit = curvature[np.ix_(free, free)] / scale / scale[:, None]
    step[free] = linalg.cho_solve(_factor(unit, damping), slope[free] / scale) / scale
    return step


def _factor(unit: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """Rounding may leave a flat direction slightly negative."""
    if not np.isfinite(unit).all() or ridge > _MOST_RIDGE:
        raise np.linalg.LinAlgError("the curvature is not finite")
    try:
        return linalg.cho_factor(unit + ridge * np.eye(len(unit)), check_finite=False)
    except np.linalg.LinAlgError:
        return _factor(unit, 100 * ridge)


def removal_costs(point: ModalPoint) -> np.ndarray:
    """Return the nats that losing each mode costs, if only ``B`` and ``D`` adapt."""
    model, spectra = point.model, point.basis.spectra
    free = free_variables(model, spectra, True) & (np.diag(point.linear) > 0)
    scale = np.sqrt(np.diag(point.linear)[free])
    unit = point.linear[np.ix_(free, free)] / scale / scale[:, None]
    covariance = linalg.cho_solve(_factor(unit, 1e-13), np.eye(len(unit)))
    values = np.append(model.B.real, model.B.imag)
    owners = np.tile(np.repeat(np.arange(len(model.poles)), model.B.shape[1]), 2)
    values, owners = (own[free[: len(own)]] for own in (values, owners))
    costs = []
    for mode in range(len(model.poles)):
        own = np.flatnonzero(owners == mode)
        size = values[own] * scale[own]
        costs.append(size @ np.linalg.solve(covariance[np.ix_(own, own)], size))
    return np.array(costs)
