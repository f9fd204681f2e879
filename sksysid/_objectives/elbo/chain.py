"""The best Gauss-Markov posterior for an energy that is quadratic in the states.

The recursions are those of a linear-quadratic regulator, in Joseph's form. Unlike a
factorisation of the precision, they lose no digits as the process noise vanishes.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import concatenate, scan_rows, take
from sksysid._core.compiler import compiled
from sksysid._core.curvature import band_storage
from sksysid._core.densities import (
    LOG_2PI,
    cholesky,
    covariance_of,
    invert_chol,
    log_chol_of,
    multiply,
    sandwich,
)
from sksysid._core.linalg import inverses, solve_lower_band
from sksysid._filters.steady_covariance import shared_covariance
from sksysid._objectives.elbo.bound import Posterior

_ROWS = 1024  # at a time
_WIDE = 500  # products for each sample, from which LAPACK's band is the slower way


class Sites(NamedTuple):
    """The energy ``|x - A x_before|^2 / (noise noise') + x' information x``, halved.

    Each field has a row for each sample. A first sample has only the information, a
    A of zero and the identity as its noise.
    """

    A: Any
    noise: Any
    information: Any
    first: Any

    @classmethod
    def of(cls, A: Any, noise: Any, whiten: Any, C: Any, first: Any) -> "Sites":
        """Return those of a linear model. ``whiten`` has the prior at first samples."""
        information = C.mT @ C
        information[first] += whiten[first].mT @ whiten[first]
        noise = np.where(first[:, None, None], np.eye(A.shape[1]), noise)
        return cls(A, noise, information, first)

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and sub-diagonal blocks of the precision."""
        whiten = np.linalg.inv(self.noise) * ~self.first[:, None, None]
        precision, white = whiten.mT @ whiten, whiten[1:] @ self.A[1:]
        diagonal = self.information + precision
        diagonal[:-1] += white.mT @ white
        return diagonal, -whiten[1:].mT @ white


class Chain:
    """Deviations ``e = A e_before + root b``, with the marginal factors ``chol``.

    The arrays have a row for each sample, or one row that all share.
    """

    def __init__(self, A: np.ndarray, root: np.ndarray, chol: np.ndarray) -> None:
        self.A, self.root, self.chol = A, root, chol

    @classmethod
    def of(cls, posteriors: list[Posterior]) -> "Chain":
        _, logs, cross = (
            concatenate(posteriors)
            if posteriors[0].time_varying
            else take(posteriors[0], None)
        )
        conditional = covariance_of(logs)
        chol = np.linalg.cholesky(conditional + cross @ cross.mT)
        A = cross @ np.linalg.inv(before(chol))
        return cls(A, np.linalg.cholesky(conditional), chol)

    def posteriors(self, mean: np.ndarray, first: np.ndarray) -> list[Posterior]:
        logs, starts = log_chol_of(self.root @ self.root.mT), np.flatnonzero(first)[1:]
        if len(logs) == 1:
            return [
                Posterior(m, logs[0], self.cross[0]) for m in np.split(mean, starts)
            ]
        parts = (np.split(rows, starts) for rows in (mean, logs, self.cross))
        return [Posterior(*part) for part in zip(*parts)]

    @cached_property
    def cross(self) -> np.ndarray:
        return self.A @ before(self.chol)

    def entropy(self, first: np.ndarray) -> float:
        own, whole = (
            np.log(np.abs(np.einsum("kii->ki", factor))).sum(axis=1)
            for factor in (self.root, self.chol)
        )
        constant = self.chol.shape[1] * (1 + LOG_2PI) / 2
        return float(np.sum(np.where(first, whole, own) + constant))

    def distance(self, other: "Chain") -> float:
        """The divergence for each sample, to second order."""
        whiten = np.linalg.inv(other.root)
        ratio = whiten @ self.root
        spread = ratio @ ratio.mT - np.eye(ratio.shape[1])
        drift = whiten @ (self.A - other.A) @ before(self.chol)
        return float(np.sum(spread**2 / 4 + drift**2 / 2)) / len(ratio)

    def towards(self, other: "Chain", share: float) -> "Chain":
        """Part of the way in the moments, in which the entropy is concave."""
        if share == 1:
            return other
        parts = (1 - share, self), (share, other)
        marginal = sum(w * c.chol @ c.chol.mT for w, c in parts)
        lagged = sum(w * c.cross @ before(c.chol).mT for w, c in parts)
        A = np.linalg.solve(before(marginal), np.swapaxes(lagged, 1, 2)).mT
        wide = [
            np.sqrt(w) * factor
            for w, c in parts
            for factor in (c.root, (c.A - A) @ before(c.chol))
        ]
        root = np.asarray(np.linalg.qr(np.concatenate(wide, axis=2).mT, "r")).mT
        return Chain(A, root, np.linalg.cholesky(marginal))


def before(rows: Any) -> np.ndarray:
    """Each row's predecessor. The first stands in for its own."""
    return np.concatenate([rows[:1], rows[:-1]])


class Conditionals:
    """Each state given the one before it, when the sites are the whole energy."""

    def __init__(self, sites: Sites) -> None:
        backwards, nothing = slice(None, None, -1), np.zeros(sites.A.shape[1:])
        found = scan_rows(_eliminate, nothing, take(sites, backwards))
        self.A, self.root = take(found, backwards)
        if not np.isfinite(self.root).all():
            raise np.linalg.LinAlgError("the sites are not positive definite")

    def chain(self) -> Chain:
        nothing = np.zeros(self.A.shape[1:])
        return Chain(
            self.A, self.root, scan_rows(_spread, nothing, (self.A, self.root))
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times columns, of shape (n_samples, n_states, n_columns)."""
        if right.shape[1] ** 2 * right.shape[2] > _WIDE:
            return self._solve_by_blocks(right)
        substitute = partial(solve_lower_band, self._band, diag="U")
        flat = len(right) * right.shape[1], right.shape[2]
        pulled = substitute(right.reshape(flat), trans="T").reshape(right.shape)
        pushed = self.root @ self.root.mT @ np.ascontiguousarray(pulled)
        solved = substitute(pushed.reshape(flat))
        return np.ascontiguousarray(solved).reshape(right.shape)

    @cached_property
    def _band(self) -> np.ndarray:
        return band_storage(np.zeros_like(self.A), -self.A[1:])

    def _solve_by_blocks(self, right: np.ndarray) -> np.ndarray:
        found = right.copy()
        for A, later, now in zip(self.A[:0:-1].mT, found[:0:-1], found[-2::-1]):
            now += A @ later
        found = self.root @ (self.root.mT @ found)
        for A, earlier, now in zip(self.A[1:], found, found[1:]):
            now += A @ earlier
        return found


@compiled
def _eliminate(future: Array, sites: Sites) -> Any:
    def step(future: Array, site: Sites) -> tuple[Array, tuple[Array, Array]]:
        known, noise = site.information + future, site.noise
        precision = ~site.first * jnp.eye(len(known)) + sandwich(noise.T, known)
        # Reversed, so that the inverse's root is lower triangular, as the noise is.
        half = invert_chol(cholesky(precision[::-1, ::-1]))[::-1, ::-1].T
        root = multiply(noise, half)
        pull = multiply(half, multiply(root.T, multiply(known, site.A)))
        A = site.A - multiply(noise, pull)
        return sandwich(A.T, known) + multiply(pull.T, pull), (A, root)

    return jax.lax.scan(step, future, sites)


@compiled
def _spread(chol: Array, rows: tuple[Array, Array]) -> Any:
    def step(chol: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        cross, root = multiply(row[0], chol), row[1]
        chol = cholesky(multiply(cross, cross.T) + multiply(root, root.T))
        return chol, chol

    return jax.lax.scan(step, chol, rows)


def shared_chain(sites: Sites, near: Chain) -> Chain:
    """The best chain whose samples all have the same factors."""
    moving = ~sites.first
    count, (unit, usual) = moving.sum(), take((sites.noise, sites.A), moving.argmax())
    # Whitened by one of the noises, the mean of their precisions is near the identity.
    precision = excess = scatter = np.zeros_like(unit)
    for rows in np.array_split(np.flatnonzero(moving), -(-count // _ROWS)):
        whiten = inverses(sites.noise[rows])
        ratio, off = whiten @ unit, whiten @ (sites.A[rows] - usual)
        precision = precision + _gram(ratio, ratio) / count
        excess = excess + _gram(ratio, off) / count
        scatter = scatter + _gram(off, off) / count
    shift = np.linalg.solve(precision, excess)
    A = usual + unit @ shift
    gross = sites.information.sum(axis=0) / count + scatter - excess.T @ shift
    # In units of the present spread, since the Riccati solver has absolute tolerances.
    scale = np.linalg.norm(near.chol[0], axis=1)
    noise, marginal = (
        matrix / scale / scale[:, None]
        for matrix in (
            unit @ np.linalg.solve(precision, unit.T),
            near.chol[0] @ near.chol[0].T,
        )
    )
    found = shared_covariance(
        A * scale / scale[:, None],
        noise,
        gross * scale * scale[:, None],
        sites.first.sum() / count,
        marginal,
    )
    root, chol = scale[:, None] * np.linalg.cholesky(
        [found.conditional, found.marginal]
    )
    return Chain(
        (found.transition * scale[:, None] / scale)[None], root[None], chol[None]
    )


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of ``left[k].T @ right[k]``."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))
