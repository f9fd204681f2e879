"""The smoothing of curves that has the highest evidence, in Laplace's approximation.

The data are a quadratic in the coefficients. The logarithm of a curve's weights is a
broken line over its knots, so that one sharp bend does not roughen all the rest.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.optimize import minimize

from sksysid._core.splines import SplineAxis

_KNOTS_PER_NODE = 4  # of that line
_WANDER = 2.0  # the deviation of a logarithm from one node to the next
# The evidence of a straight line is flat in the weight. This much of a parameter stays
# free to bend, which keeps the band honest and the curvature well conditioned.
_LEAST_FREEDOM = 0.5
_RANGE = np.log([1e-12, 1e7])  # of a weight, against the most that the data say


class Penalty(NamedTuple):
    """That of one curve."""

    axes: Sequence[SplineAxis]
    weights: np.ndarray  # for each knot of each axis
    is_open: bool  # whether the evidence chooses them

    @property
    def size(self) -> int:
        return int(np.prod([axis.size for axis in self.axes]))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bends by the flat coefficients, and the weight that each has."""
        rows, owners, start = [], [], 0
        for axis in self.axes:
            bends = [
                own.bends if own is axis else np.eye(own.size) for own in self.axes
            ]
            labels = [np.ones(len(own), int) for own in bends]
            labels[self.axes.index(axis)] = start + np.arange(len(axis.knots))
            rows.append(reduce(np.kron, bends))
            owners.append(reduce(np.kron, labels))
            start += len(axis.knots)
        return np.vstack(rows), np.concatenate(owners)

    def matrix(self) -> np.ndarray:
        rows, owners = self.rows()
        return rows.T * self.weights[owners] @ rows

    def volume(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of the matrix's pseudo-determinant, and its slopes by theirs.

        The eigenvalues of a surface's are the sums of those of its two variables.
        """
        parts = np.split(weights, [len(self.axes[0].knots)])
        found = [
            np.linalg.svd(np.sqrt(own)[:, None] * axis.bends, full_matrices=False)
            for own, axis in zip(parts, self.axes)
        ]
        sums = reduce(np.add.outer, [np.pad(own.S**2, (0, 2)) for own in found])
        inverses = (sums > 0) / np.where(sums > 0, sums, 1.0)
        slopes = [
            own.U**2
            @ (own.S**2 * inverses.swapaxes(0, k)[:-2].reshape(len(own.S), -1).sum(1))
            for k, own in enumerate(found)
        ]
        return float(np.log(sums[sums > 0]).sum()), np.concatenate(slopes)

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs of the weights by the nodes, and the steps between those."""
        hats, steps = [], []
        for count in (len(axis.knots) for axis in self.axes):
            nodes = np.eye(1 + count // _KNOTS_PER_NODE)
            places = np.linspace(0, len(nodes) - 1, count)
            hats.append(np.maximum(1 - abs(places[:, None] - range(len(nodes))), 0))
            steps.append(np.diff(nodes, axis=0))
        return block_diag(*hats), block_diag(*steps)


class Smoothing(NamedTuple):
    weights: list[np.ndarray]  # of each curve
    gain: float  # in nats of evidence, over the weights that were given
    freedom: list[float]  # each curve's effective parameters, at the given weights


def best_smoothing(
    penalties: list[Penalty],
    coefficients: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> Smoothing:
    """The last two are those of the data alone, at these coefficients of all curves."""
    evidence = _Evidence(penalties, coefficients, gradient, curvature)
    given = np.concatenate([own.weights for own in penalties])
    shares = 1 - np.diag(evidence.inverse(given)[0] @ evidence.matrix(given))
    freedom = [float(own.sum()) for own in np.split(shares, evidence.ends)]
    if not evidence.hats.shape[1]:
        return Smoothing([own.weights for own in penalties], 0.0, freedom)
    low, high = np.add.outer(_RANGE, evidence.scales)
    logs = np.linalg.lstsq(evidence.hats, np.log(given + 1e-300))[0]
    # The evidence may have a second peak, so even weights are tried over their range.
    starts = [logs.clip(low, high), *np.linspace(low, high, 12)]
    losses = [evidence.loss(own)[0] for own in starts]
    options = {"ftol": 0.0, "gtol": 0.02, "maxiter": 50}
    found = minimize(
        evidence.loss,
        starts[np.argmin(losses)],
        jac=True,
        bounds=[*zip(low, high)],
        options=options,
    )
    weights = np.split(evidence.weights(found.x), evidence.weight_ends)
    return Smoothing(weights, losses[0] - found.fun, freedom)


class _Evidence:
    def __init__(
        self,
        penalties: list[Penalty],
        coefficients: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        self.coefficients, self.gradient, self.curvature = (
            coefficients,
            gradient,
            curvature,
        )
        self.ends = np.cumsum([own.size for own in penalties])[:-1]
        self.weight_ends = np.cumsum([len(own.weights) for own in penalties])[:-1]
        told = [own.max() for own in np.split(np.diag(curvature), self.ends)]
        # A curve that the data do not feel yet keeps its weights.
        self.penalties = [
            own._replace(is_open=own.is_open and most > 0)
            for own, most in zip(penalties, told)
        ]
        rows, owners = zip(*(own.rows() for own in penalties))
        self.rows = block_diag(*rows)
        self.owners = np.hstack([*map(np.add, owners, [0, *self.weight_ends])])
        hats, steps, scales, pulls = [], [], [], []
        for own, most in zip(self.penalties, told):
            hat, step = (part[:, : own.is_open * part.shape[1]] for part in own.line())
            hats.append(hat)
            steps.append(step)
            scales.append(np.full(hat.shape[1], np.log(most) if own.is_open else 0.0))
            pulls.append(hat.mean(axis=0) * _LEAST_FREEDOM / 2)
        self.hats, self.steps = block_diag(*hats), block_diag(*steps) / _WANDER
        self.scales, self.pulls = np.concatenate(scales), np.concatenate(pulls)

    def weights(self, logs: np.ndarray) -> np.ndarray:
        given = np.concatenate([own.weights for own in self.penalties])
        return np.where(self.hats.any(axis=1), np.exp(self.hats @ logs), given)

    def matrix(self, weights: np.ndarray) -> np.ndarray:
        return self.rows.T * weights[self.owners] @ self.rows

    def inverse(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Return that of the whole curvature, and the log of its determinant."""
        total = self.curvature + self.matrix(weights)
        # A curve that is confounded leaves a flat direction.
        ridge = 1e-10 * np.diag(self.curvature) + 1e-14 * np.diag(total) + 1e-200
        factor = cho_factor(total + np.diag(ridge))
        volume = 2 * np.log(np.diag(factor[0])).sum()
        return cho_solve(factor, np.eye(len(total))), volume

    def loss(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log of the evidence, with its slopes."""
        weights = self.weights(logs)
        own, bends = weights[self.owners], self.rows @ self.coefficients
        inverse, volume = self.inverse(weights)
        move = -inverse @ (self.gradient + self.rows.T @ (own * bends))
        bends = bends + self.rows @ move
        data = move @ (2 * self.gradient + self.curvature @ move)
        spread = np.sum(self.rows @ inverse * self.rows, axis=1)
        slopes = np.bincount(self.owners, own * (bends**2 + spread))
        parts = (np.split(part, self.weight_ends) for part in (weights, slopes))
        for penalty, its_weights, its_slopes in zip(self.penalties, *parts):
            if penalty.is_open:
                prior, by_prior = penalty.volume(its_weights)
                volume -= prior
                its_slopes -= by_prior
        steps = self.steps @ logs
        value = (data + own @ bends**2 + volume + steps @ steps) / 2 + self.pulls @ logs
        return value, slopes @ self.hats / 2 + steps @ self.steps + self.pulls
