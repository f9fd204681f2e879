"""Curvature from differences of mini-batch gradients: a metric, and a last check."""

from collections.abc import Callable

import numpy as np

from sksysid._backend.linear.algebra import conjugate_gradients
from sksysid._backend.stochastic.descent import Descent, Iterate
from sksysid._backend.stochastic.objective import Variables
from sksysid._backend.stochastic.step import Metric

_LARGEST_DENSE = 1200  # each variable costs a gradient for each sampled batch
_UNWHITENED = 0.03  # in place of the curvature, for more variables than that
_N_SAMPLED = 3
_DIFFERENCE = 1e-7  # in the variables' own scales
_N_PROBES = 40


def whitening(descent: Descent, at: Variables, scale: np.ndarray) -> np.ndarray:
    """A basis for the vector, in which the loss per sample has unit curvature.

    Small process noise makes some directions a million times stiffer than others, and
    no one step size suits both. No column is longer than ``scale`` allows.
    """
    if len(scale) > _LARGEST_DENSE:
        return _UNWHITENED * scale
    product = _hessian_product(descent, at)
    hessian = np.array(
        [scale * product(column, _DIFFERENCE) for column in np.diag(scale)]
    )
    if not np.isfinite(hessian).all():
        return _UNWHITENED * scale
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return scale[:, None] * (axes / np.sqrt(1 + np.abs(curvatures))) @ axes.T


def remaining_gain(descent: Descent, best: Iterate, metric: Metric) -> float:
    """What a truncated Newton step gains per sample, measured on all the data.

    A decaying step size brings Adam to rest wherever it is, so its own progress says
    nothing of how near the optimum that is.
    """
    at, objective = best.variables, descent.objective
    descent.measure(at)
    slope = sum(
        np.asarray(descent.gradient(at, objective.batch(piece))[1].vector)
        for piece in descent.pieces
    ) / len(descent.pieces)
    basis = metric.vector
    product = _hessian_product(descent, at)

    def lift(step: np.ndarray, matrix: np.ndarray = basis) -> np.ndarray:
        return matrix @ step if matrix.ndim == 2 else matrix * step

    def damped(step: np.ndarray) -> np.ndarray:
        length = 10 * _DIFFERENCE / np.linalg.norm(step)
        return lift(product(lift(step), length), basis.T) + 1e-3 * step

    right = -lift(np.asarray(slope), basis.T)
    step = conjugate_gradients(damped, np.copy, right, 1e-9, _N_PROBES)[0]
    gain = 0.0
    for length in 1.0, 0.25, 0.05:
        # Negative curvature from the outset leaves no step but the gradient.
        moved = at.vector + length * lift(step if step.any() else right)
        gain = best.loss - descent.measure(at._replace(vector=moved)).loss
        if gain > 0:
            break
    return max(gain, 0.0)


def _hessian_product(
    descent: Descent, at: Variables
) -> Callable[[np.ndarray, float], np.ndarray]:
    """A function of a direction and a small length, on a few of the batches."""
    chosen = np.unique(np.linspace(0, len(descent.pieces) - 1, _N_SAMPLED).astype(int))
    batches = [descent.objective.batch(descent.pieces[index]) for index in chosen]

    def slope(vector: np.ndarray) -> np.ndarray:
        moved = at._replace(vector=vector)
        slopes = [descent.gradient(moved, batch)[1].vector for batch in batches]
        return np.mean(slopes, axis=0)

    here = slope(at.vector)
    return lambda move, length: (slope(at.vector + length * move) - here) / length
