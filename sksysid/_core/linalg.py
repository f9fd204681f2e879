"""Dense linear algebra in NumPy: factors, inverses, matrix equations and recursions.

SciPy hands an empty array on to LAPACK, which then writes past its end.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

_MAX_DOUBLINGS = 48
_NEGLIGIBLE = 1e-18
# Below which the calls of further halvings outweigh their gain.
_SMALL_RECURSION = 40_000


def lower_factor(matrix: np.ndarray) -> np.ndarray | None:
    """Return the Cholesky factor, or None if the matrix is not positive definite."""
    chol, failed = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
    return None if failed else chol


def solve_factored(chol: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``chol @ chol.T @ x = right``."""
    return lapack.dpotrs(chol, right, lower=True)[0] if right.size else right


def solve_lower(chol: np.ndarray, right: np.ndarray) -> np.ndarray:
    return lapack.dtrtrs(chol, right, lower=True)[0] if right.size else right


def solve_lower_band(band: np.ndarray, right: np.ndarray, **options: str) -> np.ndarray:
    """Solve with a matrix in LAPACK's band storage. The options are ``dtbtrs``'s."""
    return lapack.dtbtrs(band, right, uplo="L", **options)[0] if right.size else right


def inverses(matrices: np.ndarray, of_factors: bool = False) -> np.ndarray:
    """Invert each matrix or its Cholesky factor, and a run of equal ones only once."""
    is_new = np.append(True, (matrices[1:] != matrices[:-1]).any(axis=(1, 2)))
    distinct = np.linalg.cholesky(matrices[is_new]) if of_factors else matrices[is_new]
    return np.linalg.inv(distinct)[np.cumsum(is_new) - 1]


def by_columns(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return each matrix's transpose times its column, as a row."""
    return (columns.mT @ matrices)[:, 0]


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.mT) / 2


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def inverse_factor(covariance: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor, which whitens."""
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=1)[0]


def upper_factor(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def matrix_power(covariance: np.ndarray, power: float, floor: float = 0) -> np.ndarray:
    """A power of a symmetric matrix whose eigenvalues are first raised to a floor."""
    values, vectors = np.linalg.eigh(symmetric(covariance))
    return (vectors * np.maximum(values, floor) ** power) @ vectors.T


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """``W`` with ``W W'`` the covariance, which may be singular and in any units."""
    scale = np.sqrt(np.diag(covariance).clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    return scale[:, None] * matrix_power(covariance / safe / safe[:, None], 0.5)


def times(signals: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``signals @ matrix`` as one product, which beats one for each leading index."""
    flat = signals.reshape(-1, signals.shape[-1])
    return np.dot(flat, matrix).reshape(*signals.shape[:-1], matrix.shape[1])


def propagate(transition: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Solve ``x[k] = transition @ x[k-1] + drive[k]`` from ``x[0] = drive[0]``.

    Time is the first axis and the state the last. Pairs of steps merge into one
    step of half as long a recursion, so BLAS does the work in O(log N) calls.
    """
    if len(drive) < 2 or not np.abs(transition).max() > _NEGLIGIBLE:
        return drive.copy()
    if drive.size * len(transition) < _SMALL_RECURSION:
        return _substitute(transition, drive)

    def advance(states: np.ndarray) -> np.ndarray:
        return times(states, transition.T)

    n_pairs = len(drive) // 2
    odd = propagate(
        transition @ transition, drive[1::2] + advance(drive[: 2 * n_pairs : 2])
    )
    states = np.empty(drive.shape)
    states[0], states[1::2] = drive[0], odd
    states[2::2] = drive[2::2] + advance(odd[: (len(drive) - 1) // 2])
    return states


def last_state(transition: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Return the last row of `propagate`, in half the work."""
    while len(drive) > 1:
        first = len(drive) % 2  # pairs are counted from the end
        merged = drive[first + 1 :: 2] + times(drive[first::2], transition.T)
        drive = np.concatenate([drive[:first], merged]) if first else merged
        transition = transition @ transition
    return drive[0]


def free_run(transition: np.ndarray, first: np.ndarray, length: int) -> np.ndarray:
    """Return what `propagate` does if only its first row is not zero."""
    states, done = np.empty((length, *first.shape)), 1
    states[0] = first
    while done < length:
        more = min(done, length - done)
        states[done : done + more] = times(states[:more], transition.T)
        done, transition = done + more, transition @ transition
    return states


def _substitute(transition: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The recursion as one banded triangular system."""
    size, columns = len(transition), np.arange(len(transition))
    block = np.zeros((size, 2 * size))
    block[columns[:, None], size + columns - columns[:, None]] = -transition.T
    right = (
        drive.reshape(len(drive), -1, size)
        .swapaxes(0, 1)
        .reshape(-1, len(drive) * size)
    )
    solved = solve_lower_band(np.tile(block, (len(drive), 1)).T, right.T, diag="U")
    return solved.T.reshape(-1, len(drive), size).swapaxes(0, 1).reshape(drive.shape)


def powers(transition: np.ndarray, limit: int, floor: float = 1e-14) -> np.ndarray:
    """``transition ** k`` for ``k < limit``, cut short once below ``floor``."""
    stack, leap = np.eye(len(transition))[None], transition
    while len(stack) < limit and np.abs(leap).max() > floor:
        stack = np.concatenate([stack, times(stack[: limit - len(stack)], leap)])
        leap = leap @ leap
    return stack


def lyapunov(transition: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Solve ``X = transition X transition' + drive``; ``drive`` may be a batch."""
    for _ in range(_MAX_DOUBLINGS):
        size = np.vdot(transition, transition)
        if size < 1e-18:
            return drive
        if not size < 1e60:
            break
        drive = drive + transition @ drive @ transition.T
        transition = transition @ transition
    raise np.linalg.LinAlgError("the recursion is not stable")


def riccati(
    transition: np.ndarray, information: np.ndarray, drive: np.ndarray
) -> np.ndarray:
    """Solve ``X = drive + transition X (I + information X)^-1 transition'``."""
    identity = np.eye(len(transition))
    for _ in range(_MAX_DOUBLINGS):
        factors, pivots, closed, failed = lapack.dgesv(
            identity + information.dot(drive), transition.T
        )
        shrunk = lapack.dgetrs(factors, pivots, information)[0]
        drive = drive + transition.dot(drive).dot(closed)
        information = information + transition.T.dot(shrunk).dot(transition)
        drive, information = (drive + drive.T) / 2, (information + information.T) / 2
        transition = closed.T.dot(transition)
        largest = np.vdot(transition, transition)
        if largest < 1e-20:
            return drive
        if failed or not largest < 1e120:
            break
    raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")


def conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    tolerance: float,
    max_steps: int,
) -> tuple[np.ndarray, int]:
    """Solve ``apply(x) = residual`` for an array of any shape; count the steps.

    ``tolerance`` bounds the preconditioned squared residual, which is the error of
    the quadratic objective. SciPy's version stops on the plain residual, which says
    little when the precisions span many decades.
    """
    solution = np.zeros_like(residual)
    direction = precondition(residual)
    energy = np.vdot(residual, direction)
    for step in range(max_steps):
        if not energy > tolerance:
            return solution, step
        image = apply(direction)
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            return solution, step
        solution += energy / curvature * direction
        residual = residual - energy / curvature * image
        descent = precondition(residual)
        energy, before = np.vdot(residual, descent), energy
        direction = descent + energy / before * direction
    return solution, max_steps


def information_axes(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes, as columns, that diagonalise a curvature; and how curved each one is.

    The curvature is first scaled to a unit diagonal, so that result has no units.
    """
    information = np.where(np.isfinite(information), information, 0.0)
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    # Beside a diagonal of zero, rounding alone would overflow.
    unit = np.clip(information * scale * scale[:, None], -1e100, 1e100)
    values, vectors = np.linalg.eigh(unit)
    return scale[:, None] * vectors, values


def inverse_root(
    information: np.ndarray, flat: float = 1e-9
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``W`` with ``W W'`` the inverse, and the axes that it leaves out.

    Those are the ones whose curvature at a unit diagonal is at most ``flat``.
    """
    axes, values = information_axes(information)
    curved = values > flat
    return axes[:, curved] / np.sqrt(values[curved]), axes[:, ~curved]
