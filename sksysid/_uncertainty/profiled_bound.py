"""The exact curvature of the profiled bound, for standard errors."""

from collections.abc import Callable

import numpy as np

from sksysid._core.linalg import inverse_root
from sksysid._objectives.elbo.profiled import ProfiledBound, Settled
from sksysid._objectives.elbo.sensitivity import coordinate_curvature

_STEP = 2e-3  # in standard errors
_UNSETTLED = 5e-4 * _STEP**2  # nats; it leaves an error of 0.1 % in the curvature
_WEAK = 1e-6  # curvature, at a unit diagonal, under which a valley bends within a step
_FIRM = 1e-4  # the same, from which an axis may be measured together with others
_FEW_AXES = 4  # that are all measured
_SLIGHT = 0.1  # of the curvature, as a root sum of squares over all other axes


def profiled_information(
    objective: ProfiledBound, point: Settled, held: np.ndarray | None = None
) -> np.ndarray | None:
    """In the parameters themselves, not in the solver's transforms of them.

    Differences of the gradient give it along the axes of the physical parameters'
    covariance. The noise follows along those, so the approximate curvature that is left
    in the noise alone hardly reaches their standard errors. So do the parameters of
    single records, which are too many to take one by one.
    """
    bounded = objective.layout
    layout = bounded.at(bounded.unpack(point.theta, np)).unbounded()
    objective, theta = objective.with_layout(layout), layout.start()
    point = objective.settle(
        objective.evaluate(theta, point.mean, point.chain), 1e-4 * _UNSETTLED
    )
    try:
        slopes = objective.sensitivity(point)
        gradient = slopes.gradient(point.gradient, point.by_mean)
        rough = slopes.curvature + coordinate_curvature(layout, theta, gradient)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(rough).all():
        return None
    mean, chain = point.mean, point.chain
    del point  # whose slopes are large
    gap = np.minimum(theta - bounded.lower, bounded.upper - theta)
    free = gap > 0.05 / np.sqrt(np.diag(rough))
    free[[] if held is None else held] = False
    follows = layout.is_noise | (layout.owners >= 0)
    axes = _axes(rough, free & ~follows, free & follows)

    def difference(move: np.ndarray) -> np.ndarray:
        moved = theta + move, mean + slopes.shift(move), chain
        near = objective.settle(objective.evaluate(*moved), _UNSETTLED)
        change = slopes.gradient(near.gradient, near.by_mean) - gradient
        return change if np.isfinite(change).all() else rough @ move

    def error(axis: np.ndarray) -> np.ndarray:
        length = min(_STEP, 0.1 * np.min(gap / np.abs(axis)))
        return difference(length * axis) / length - rough @ axis

    axes, errors = _where_wrong(axes, error, np.diag(rough))
    images, measured = rough @ axes, axes.T @ errors
    # The weak axes come first, and a firm one's difference is the better.
    within = np.triu(measured)
    within += np.triu(within, 1).T
    # Differences across a corner are not symmetric, and tell nothing.
    asymmetry = np.linalg.norm(measured - measured.T) / 2
    if np.any(1 + np.linalg.eigvalsh(within) < asymmetry):
        return rough
    outside = errors - images @ measured
    across = outside @ images.T
    # Where the noise is barely identified, its rough curvature is too small for these
    # exact couplings. The last term keeps them from taking over half of the rest.
    least = 2 * outside @ np.linalg.pinv(np.eye(len(within)) + within) @ outside.T
    return rough + images @ within @ images.T + across + across.T + least


def _where_wrong(
    axes: np.ndarray, error: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return mixtures of the axes that hold the curvature's error, with that error.

    It lies along a few directions, and each error points nearer to one of them, as in
    Lanczos's method. A random direction tells how much of it is left.
    """
    size, rng = axes.shape[1], np.random.default_rng(0)
    is_alone = (diagonal @ axes**2 > 1 / _FIRM) | (size <= _FEW_AXES)
    basis = np.eye(size)[:, is_alone]
    errors = [error(axis) for axis in (axes @ basis).T]
    lead = np.zeros(size)
    while left := size - basis.shape[1]:
        is_random = np.linalg.norm(lead) < _SLIGHT / np.sqrt(size)
        direction = rng.standard_normal(lead.shape) if is_random else lead
        basis = _joined(basis, direction)
        errors.append(error(axes @ basis[:, -1]))
        lead = axes.T @ errors[-1]
        own = basis[:, -1] @ lead
        lead -= basis @ (basis.T @ lead)
        if is_random and np.sqrt(left * (own**2 + lead @ lead)) < _SLIGHT:
            break
    return axes @ basis, np.reshape(errors, (len(errors), len(axes))).T


def _joined(basis: np.ndarray, direction: np.ndarray) -> np.ndarray:
    direction = direction - basis @ (basis.T @ direction)
    return np.column_stack([basis, direction / np.linalg.norm(direction)])


def _axes(curvature: np.ndarray, own: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Axes of unit curvature in the ``own`` variables, with the ``noise`` following."""
    root = inverse_root(curvature[np.ix_(noise, noise)], _WEAK)[0]
    basis = np.eye(len(curvature))[:, own]
    basis[noise] = -root @ root.T @ curvature[np.ix_(noise, own)]
    return basis @ inverse_root(basis.T @ curvature @ basis, _WEAK)[0]
