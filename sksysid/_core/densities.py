"""Triangular factors, and the log-densities that are built on them.

A ``chol`` is a lower-triangular factor of a covariance. A ``log_chol`` is its
unconstrained form, with the logarithm of the diagonal; its upper triangle is ignored.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

LOG_2PI = float(np.log(2 * np.pi))

# Under vmap, one LAPACK call per tiny matrix is far slower than fused arithmetic.
_LARGEST_UNROLLED = 4
# Degrees of freedom past which a series beats a difference of huge log-gammas.
_NEARLY_NORMAL = 1e4


def multiply(left: Array, right: Array) -> Array:
    """``left @ right`` for a matrix on the left, as arithmetic that XLA can fuse."""
    if left.shape[1] > _LARGEST_UNROLLED:
        return left @ right
    if right.ndim == 1:
        return jnp.sum(left * right, axis=1)
    return jnp.sum(left[:, :, None] * right, axis=1)


def sandwich(matrix: Array, covariance: Array) -> Array:
    """``matrix @ covariance @ matrix.T``, exactly symmetric."""
    product = multiply(multiply(matrix, covariance), matrix.T)
    return (product + product.T) / 2


def cholesky(covariance: Array) -> Array:
    """The lower factor; not finite unless the matrix is positive definite."""
    size = len(covariance)
    if size > _LARGEST_UNROLLED:
        return jnp.linalg.cholesky(covariance)
    columns = []
    for j in range(size):
        column = covariance[:, j] * (np.arange(size) >= j) / jnp.sqrt(covariance[j, j])
        covariance = covariance - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


def invert_chol(chol: Array) -> Array:
    """The inverse of a lower-triangular matrix."""
    size = len(chol)
    rest = jnp.eye(size)
    if size > _LARGEST_UNROLLED:
        return jax.scipy.linalg.solve_triangular(chol, rest, lower=True)
    rows = []
    for j in range(size):
        rows.append(rest[j] / chol[j, j])
        rest = rest - chol[:, j, None] * rows[-1]
    return jnp.stack(rows)


@jax.custom_jvp
def whitener(covariance: Array) -> Array:
    """The inverse of the lower factor. Its derivative needs no more factorisations."""
    return invert_chol(cholesky(covariance))


@whitener.defjvp
def _whitener_slope(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    whiten, size = whitener(*primals), len(primals[0])
    change = multiply(multiply(whiten, tangents[0]), whiten.T)
    return whiten, -multiply(change * (np.tri(size) - np.eye(size) / 2), whiten)


def log_determinant(chol: Array) -> Array:
    """Log-determinant of a triangular factor: half that of its covariance."""
    return jnp.sum(jnp.log(jnp.sum(chol * np.eye(len(chol)), axis=1)))


def chol_from_log(log_chol: Array) -> Array:
    size = len(log_chol)
    eye = np.eye(size)
    return log_chol * np.tri(size, k=-1) + eye * jnp.exp(log_chol * eye)


def floored_covariance(log_chol: Array, floor: Array | None) -> Array:
    """The covariance, plus variances that keep the likelihood of exact data finite."""
    chol = chol_from_log(log_chol)
    return multiply(chol, chol.T) + (0.0 if floor is None else jnp.diag(floor))


def log_chol_of(covariance: np.ndarray) -> np.ndarray:
    """The unconstrained form of a covariance, or of a stack of them."""
    chol = np.linalg.cholesky(covariance)
    diagonal = np.arange(chol.shape[-1])
    chol[..., diagonal, diagonal] = np.log(chol[..., diagonal, diagonal])
    return chol


def covariance_of(log_chol: np.ndarray) -> np.ndarray:
    """The inverse of `log_chol_of`."""
    eye = np.eye(log_chol.shape[-1])
    chol = np.tril(log_chol, -1) + eye * np.exp(log_chol * eye)
    return chol @ np.swapaxes(chol, -1, -2)


def restrict(covariance: Array, observed: Array) -> Array:
    """The covariance of the observed channels, with the identity for the others."""
    return jnp.where(observed[:, None] & observed, covariance, np.eye(len(covariance)))


def normal_logpdf(residual: Array, chol: Array) -> Array:
    white = multiply(invert_chol(chol), residual)
    return -0.5 * (jnp.sum(white**2) + len(chol) * LOG_2PI) - log_determinant(chol)


def observed_logpdf(
    residual: Array, observed: Array, covariance: Array, dof: Array | None = None
) -> Array:
    """Marginal log-density of the observed channels of a residual.

    The distribution is normal, or with ``dof`` a multivariate Student t whose scale
    matrix is ``covariance``. The marginals of both keep their family.
    """
    whiten = whitener(restrict(covariance, observed))
    return whitened_logpdf(residual, observed, whiten, dof)


def whitened_logpdf(
    residual: Array, observed: Array, whiten: Array, dof: Array | None = None
) -> Array:
    """The same, from the `whitener` of the restricted covariance."""
    distance = jnp.sum(multiply(whiten, jnp.where(observed, residual, 0.0)) ** 2)
    count = jnp.sum(observed)
    if dof is None:
        return -0.5 * (distance + count * LOG_2PI) + log_determinant(whiten)
    # Tabulated by count, so that the gamma function is not evaluated for each sample.
    counts = np.arange(len(whiten) + 1)
    half = jnp.minimum(dof, _NEARLY_NORMAL) / 2
    excess = jnp.where(
        dof < _NEARLY_NORMAL,
        gammaln(half + counts / 2) - gammaln(half) - counts / 2 * jnp.log(half),
        counts * (counts - 2) / (4 * dof),
    )
    return (
        jnp.sum(excess * (counts == count))
        - count * LOG_2PI / 2
        + log_determinant(whiten)
        - (dof + count) / 2 * jnp.log1p(distance / dof)
    )
