"""The negative ELBO of a model that is linearised along its smoothed states.

With the posterior at its best, that is the likelihood of a linear Gaussian model. It
needs no quadrature, and its optimum lies near that of the true bound.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import by_columns
from sksysid._objectives.elbo.chain import Chain, Conditionals, Sites, before
from sksysid._objectives.elbo.sensitivity import (
    Projection,
    Sensitivity,
    sensitivity,
)
from sksysid._objectives.elbo.tangents import Expansion, Tangents

_NUDGE = 1e-3  # in spreads of the state


@dataclass
class Smoothed:
    """Parameters, and the best states of the model's tangents along some path."""

    theta: np.ndarray
    path: np.ndarray
    tangents: Tangents
    loss: float = np.inf

    def __post_init__(self) -> None:
        self.mean = self.path

    def smooth(self, first: np.ndarray, penalty: float) -> None:
        at = self.tangents
        self.conditionals = Conditionals(
            Sites.of(at.A, at.noise, at.whiten, at.C, first)
        )
        self.projection = Projection(at.A, at.whiten, at.C, self.conditionals.solve)
        errors = (at.ahead - self.path)[..., None], -at.error[..., None]
        move, *left = (part[..., 0] for part in self.projection.absorb(*errors))
        # Whitened: the state less its prediction, and the same for the outputs.
        self.mean, self.errors = self.path + move, [-part for part in left]
        volume = np.log(np.einsum("kii->ki", self.conditionals.root)) + LOG_2PI / 2
        squares = sum(np.vdot(part, part) for part in left)
        loss = penalty + at.constant.sum() + squares / 2 - volume.sum()
        self.loss = float(loss) if np.isfinite(loss) else np.inf

    @cached_property
    def chain(self) -> Chain:
        return self.conditionals.chain()


class LinearisedBound:
    """Its gradient leaves out only how the path changes the states' spread."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion, self.layout = expansion, expansion.layout
        self.n_samples = len(expansion.first)

    def evaluate(self, theta: np.ndarray, path: np.ndarray) -> Smoothed:
        point = Smoothed(theta, path, self.expansion.tangents(theta, path))
        with suppress(np.linalg.LinAlgError):
            point.smooth(self.expansion.first, self.expansion.penalty(theta)[0])
        return point

    def slopes(self, point: Smoothed) -> tuple[np.ndarray, Sensitivity]:
        """Return the gradient, and the curvature with all that comes with it."""
        at, chain, expansion = point.tangents, point.chain, self.expansion
        physical = expansion.columns.physical
        moving = ~expansion.first[:, None, None]
        drift = at.whiten @ (chain.A - at.A) @ before(chain.chol)
        spreads = (
            np.concatenate([drift, at.whiten @ chain.root], axis=2),
            at.C @ chain.chol,
        )
        pulls, weights = [], []
        for whiten, error, spread, trust in zip(
            (moving * at.whiten, at.sensors),
            point.errors,
            spreads,
            (1.0, at.trust[:, None, None]),
        ):
            pull, wide = by_columns(whiten, error[..., None]), whiten.mT @ spread
            scatter = pull[..., None] * pull[:, None] + wide @ wide.mT
            pulls.append(pull)
            weights.append((whiten.mT @ whiten / trust - scatter) / 2)
        noises = expansion.noise_slopes(point.theta, point.path, (*pulls,), (*weights,))
        by_rows = np.array(noises.gradient)
        state, output = (error[..., None] for error in point.errors)
        by_means = by_columns(at.moved, at.whiten.mT @ state) + by_columns(
            at.seen, output
        )
        by_spread = np.zeros_like(by_rows)
        by_spread[:, physical] = self._by_spread(point)
        by_rows[:, physical] -= by_means
        gradient = expansion.penalty(point.theta)[1]
        slopes = sensitivity(expansion, point.theta, at, noises, point.projection)
        for rows, own in expansion.blocks:
            gradient[own] += np.sum(by_rows[rows] + by_spread[rows], axis=0)
            # That part is a logarithm, whose curvature is about its slope's square.
            slopes.curvature[own, own] += np.sum(by_spread[rows] ** 2, axis=0)
        return gradient, slopes

    def _by_spread(self, point: Smoothed) -> np.ndarray:
        """Return each row's slopes by the parameters that change ``A`` and ``C``.

        They are sums over the axes of the state's spread. Those change slowly, so each
        row takes one axis in turn, and a single difference serves them all.
        """
        at, chain, (n_rows, n_states) = point.tangents, point.chain, point.path.shape
        rows = np.arange(n_rows)
        axes = chain.chol[rows, :, rows % n_states][..., None]
        near = self.expansion.tangents(point.theta, point.path + _NUDGE * axes[..., 0])
        pull = at.whiten.mT @ (at.whiten @ ((chain.A - at.A) @ before(axes)))
        by_outputs = by_columns(near.seen - at.seen, at.C @ axes)
        by_states = by_columns(near.moved - at.moved, pull)
        return np.nan_to_num(by_outputs - by_states) * n_states / _NUDGE
