"""LAPACK's triangular factors and solves, for sizes that may be zero.

SciPy hands an empty array on to LAPACK, which then writes past its end.
"""

import numpy as np
from scipy.linalg import lapack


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
