"""A curvature for the profiled bound, from first derivatives of the model.

Each parameter has a column: what it does to the whitened residuals, less what the
states can absorb. The column of a noise level is its own residual, which gives the
average information (Gilmour, Thompson and Cullis, 1995), so that noise levels do not
crawl as they do under EM.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from sksysid._core.curvature import Solver
from sksysid._core.layout import NOISE_KEYS, Layout
from sksysid._objectives.elbo.tangents import Expansion, NoiseSlopes, Tangents

_GROUP_VALUES = 2**21  # of the columns that are solved for at once


class Projection(NamedTuple):
    """The states of a linear model, which take up what they can of any change."""

    A: np.ndarray
    whiten: np.ndarray  # of the process noise
    C: np.ndarray  # whitened
    solve: Solver  # divides by the states' precision

    def absorb(self, moved: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return how the states follow, and the whitened rest of each column.

        ``moved`` is a change of the transition's mean, ``seen`` a whitened one of the
        outputs'. Both have a row for each sample, and the columns last.
        """
        pull = self.whiten.mT @ (self.whiten @ moved)
        pull[:-1] -= self.A[1:].mT @ pull[1:]
        pull -= self.C.mT @ seen
        follow = self.solve(pull)
        left = moved - follow
        left[1:] += self.A[1:] @ follow[:-1]
        return follow, self.whiten @ left, seen + self.C @ follow

    def rest(self, moved: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return what the states leave of each column, with both parts stacked."""
        return np.concatenate(self.absorb(moved, seen)[1:], axis=1)


class Sensitivity(NamedTuple):
    curvature: np.ndarray  # (n_free, n_free)
    follow: np.ndarray  # (n_samples, n_states, n_columns): how the best means move
    noise_rates: np.ndarray  # of the logarithm of any noise, by a physical parameter
    blocks: list[tuple[slice, np.ndarray]]  # rows, and the variables of their columns

    def gradient(self, partial: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
        """Add the first-order effect of means that have not quite settled."""
        gradient = partial.copy()
        for rows, own in self.blocks:
            gradient[own] += np.tensordot(by_mean[rows], self.follow[rows], 2)
        return gradient

    def shift(self, move: np.ndarray) -> np.ndarray:
        """Return how the means follow a move of the parameters."""
        return np.vstack([self.follow[rows] @ move[own] for rows, own in self.blocks])


def sensitivity(
    expansion: Expansion,
    theta: np.ndarray,
    at: Tangents,
    noises: NoiseSlopes,
    projection: Projection,
) -> Sensitivity:
    layout, columns, blocks = expansion.layout, expansion.columns, expansion.blocks
    moved, seen = noises.moved, noises.seen  # which are large, and so are used up
    moved *= np.sqrt(0.5)
    np.matmul(np.sqrt(0.5) * at.sensors, seen, out=seen)
    for k, column in enumerate(columns.physical):
        moved[..., column] += at.moved[..., k]
        seen[..., column] += at.seen[..., k]
    follow, width = np.empty_like(moved), max(_GROUP_VALUES // at.ahead.size, 1)
    for start in range(0, moved.shape[2], width):
        group = ..., slice(start, start + width)
        found = projection.absorb(moved[group], seen[group])
        follow[group], moved[group], seen[group] = found
    curvature = expansion.penalty(theta)[2]
    for left in moved, seen:
        for rows, own in blocks:
            flat = left[rows].reshape(len(left[rows]) * left.shape[1], len(own))
            curvature[np.ix_(own, own)] += flat.T @ flat
    if (place := layout.places("log_dof")).size and place >= 0:
        counts = at.sensors.any(axis=(1, 2)).sum()
        tails = _tail_information(np.exp(theta[place]), seen.shape[1])
        curvature[place, place] += counts * tails
    usual = np.max([np.median(noises.rates[rows], axis=0) for rows, _ in blocks], 0)
    rates = usual[columns.of_variable] * ~layout.is_noise
    return Sensitivity(curvature, follow, rates, blocks)


def _tail_information(dof: float, size: int) -> float:
    """Fisher's, in the logarithm of a Student t's degrees of freedom."""
    dof = min(dof, 1e3)  # beyond, the difference is all rounding
    gammas = (polygamma(1, dof / 2) - polygamma(1, (dof + size) / 2)) / 4
    rest = size * (dof + size + 4) / (2 * dof * (dof + size) * (dof + size + 2))
    return float(dof**2 * (gammas - rest))


def logarithms(layout: Layout) -> np.ndarray:
    """Which variables are logarithms, and so take short steps."""
    places = [np.diag(np.atleast_2d(layout.places(key))) for key in NOISE_KEYS]
    return layout.bounded | np.isin(np.arange(layout.size), np.concatenate(places))


def coordinate_curvature(
    layout: Layout, theta: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The curvature of the coordinates, the only one at a bound or a singular noise."""
    is_dof = np.isin(np.arange(layout.size), layout.places("log_dof"))
    total = np.diag(np.abs(gradient) * (layout.bounded | is_dof))
    p = layout.unpack(theta, np)
    for key in {"log_chol_Q", "log_chol_R"} & {*p}:
        places, eye = layout.places(key), np.eye(len(p[key]))
        stretch = np.exp(p[key] * eye)  # of each entry of the factor, by its variable
        chol = np.tril(p[key], -1) + eye * stretch
        white = np.tril(chol.T @ (np.where(places >= 0, gradient[places], 0) / stretch))
        values, vectors = np.linalg.eigh(white)
        half = np.linalg.solve(chol.T, vectors * np.sqrt(np.abs(values)))
        for column, scale in zip(places.T, stretch.T):
            rows = (scale[:, None] * half)[column >= 0]
            total[np.ix_(column[column >= 0], column[column >= 0])] += rows @ rows.T
    return total
