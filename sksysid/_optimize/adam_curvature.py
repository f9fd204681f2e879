"""Curvature from differences of mini-batch gradients: a metric, and a last check."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksysid._objectives.mini_batches import Variables
from sksysid._optimize.adam import Iterate, Trainer
from sksysid._optimize.adam_step import Metric

_LARGEST_DENSE = 1200  # each variable costs a gradient for each sampled batch
_UNWHITENED = 0.03  # in place of the curvature, for more variables than that
_N_SAMPLED = 3
_DIFFERENCE = 1e-7  # in the variables' own scales
_N_PROBES = 40
_DAMPINGS = (1e-3, 1e-1, 10.0)
_ESCAPES = (0.3, 0.1)


def whitening(trainer: Trainer, at: Variables, scale: np.ndarray) -> np.ndarray:
    """A basis for the vector, in which the loss per sample has unit curvature.

    Small process noise makes some directions a million times stiffer than others, and
    no one step size suits both. No column is longer than ``scale`` allows.
    """
    if len(scale) > _LARGEST_DENSE:
        return _UNWHITENED * scale
    unit = Metric(np.eye(len(scale)), np.ones(at.first_states.shape[1]))
    product = _hessian_product(trainer, at, unit)
    hessian = np.array(
        [scale * product(column, _DIFFERENCE) for column in np.diag(scale)]
    )
    if not np.isfinite(hessian).all():
        return np.diag(_UNWHITENED * scale)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scale[:, None] * (axes / np.sqrt(1 + np.abs(curvatures))) @ axes.T


def remaining_gain(
    trainer: Trainer, best: Iterate, metric: Metric, enough: float
) -> float:
    """What a second-order step gains per sample of all the data, if over ``enough``.

    A decaying step size brings Adam to rest wherever it is, so its own progress says
    nothing of how near the optimum that is.
    """
    trainer.measure(at := best.variables)
    slope = trainer.slope(at, metric, trainer.slots)(at.vector)
    product = _hessian_product(trainer, at, metric)

    def lift(step: np.ndarray) -> np.ndarray:
        return metric.to_variables(at._replace(vector=step)).vector

    def pull(gradient: Any) -> np.ndarray:
        return metric.from_gradient(at._replace(vector=gradient)).vector

    gradient = pull(slope)
    axes, curvatures = _ritz_pairs(
        lambda step: pull(product(lift(step), 10 * _DIFFERENCE)), gradient
    )
    if not len(axes):
        return 0.0
    slopes = axes @ gradient
    steps = [-slopes / (np.abs(curvatures) + damping) for damping in _DAMPINGS]
    if curvatures[0] < 0:  # a saddle, as the null start is
        downhill = np.eye(len(axes))[0] * -np.sign(slopes[0])
        steps += [length * downhill for length in _ESCAPES]
    for step in steps:
        if -step @ (slopes + curvatures * step / 2) > enough:
            moved = trainer.measure(at._replace(vector=at.vector + lift(step @ axes)))
            if (gain := best.loss - moved.loss) > enough:
                return gain
    return 0.0


def _ritz_pairs(
    product: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors, as rows, and rising eigenvalues, within a Krylov space."""
    basis, images = np.zeros((2, 0, len(start)))
    direction = start
    for _ in range(min(_N_PROBES, len(start))):
        size = np.linalg.norm(direction)
        for _ in range(2):  # once more, for what rounding left
            direction = direction - basis @ direction @ basis
        if not np.linalg.norm(direction) > 1e-9 * size:
            break
        unit = direction / np.linalg.norm(direction)
        direction = product(unit)
        if not np.isfinite(direction).all():
            break
        basis, images = np.vstack([basis, unit]), np.vstack([images, direction])
    projected = basis @ images.T
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return vectors.T @ basis, values


def _hessian_product(
    trainer: Trainer, at: Variables, metric: Metric
) -> Callable[[np.ndarray, float], np.ndarray]:
    """A function of a direction and a small length, on a few of the batches."""
    slots = trainer.slots[0]
    chosen = np.unique(np.linspace(0, len(slots) - 1, _N_SAMPLED).astype(int))
    slope = trainer.slope(at, metric, [slots[chosen]])
    here = slope(at.vector)
    return lambda move, length: (slope(at.vector + length * move) - here) / length
