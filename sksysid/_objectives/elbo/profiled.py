"""The negative ELBO of a model with additive noise, with the posterior at its best.

The gradient of the expected log-densities in the posterior's moments is a linear
Gaussian model, the *sites*. The posterior of that model is a natural-gradient step, and
it is stationary exactly where the ELBO is. A linear Gaussian model needs one such step.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import CHUNK, chunk_rows, gathered, take
from sksysid._core.compiler import compiled_for
from sksysid._core.curvature import Solver
from sksysid._core.equations import Equations
from sksysid._core.layout import Layout
from sksysid._core.linalg import by_columns, inverses
from sksysid._objectives.elbo.bound import (
    Link,
    Marginal,
    Pair,
    Posterior,
    Rules,
    Samples,
    expected_logpdf,
)
from sksysid._objectives.elbo.chain import (
    Chain,
    Conditionals,
    Sites,
    before,
    shared_chain,
)
from sksysid._objectives.elbo.confined import ConfinedSolver
from sksysid._objectives.elbo.convolution import Features
from sksysid._objectives.elbo.per_sample import ElboObjective
from sksysid._objectives.elbo.sensitivity import Projection, Sensitivity, sensitivity
from sksysid._objectives.elbo.tangents import Expansion

_MOST_STEPS = 30
_SHARES = 0.5 ** np.array([1, 2, 4, 7, 10])  # of a step that overshoots
_ROUNDING = 1e-10  # of the loss, for each sample


class Settled(NamedTuple):
    """Parameters and a posterior, with the loss and its partial derivatives."""

    theta: np.ndarray
    mean: np.ndarray
    chain: Chain
    loss: float  # infinite where it or a derivative is not finite
    gradient: np.ndarray  # in the parameters
    link: Link  # in each sample's link and marginal, without the entropy
    marginal: Marginal

    @property
    def by_mean(self) -> np.ndarray:
        return self.link.mean + self.marginal.mean


@compiled_for
def _energy(
    model: Equations,
    layout: Layout,
    rules: Rules,
    theta: Array,
    rows: tuple[Pair, Samples],
    penalised: Array,
) -> Any:
    def energy(theta: Array, pairs: Pair) -> Array:
        p, samples = layout.unpack(theta), rows[1]
        p["initial_chol"] = jax.lax.stop_gradient(p["initial_chol"])  # never free
        terms = jax.vmap(lambda *row: expected_logpdf(model, p, rules, *row))
        total = jnp.sum(samples.weight * terms(pairs, samples))
        return jnp.where(penalised, model.penalty(p), 0.0) - total

    return jax.value_and_grad(energy, (0, 1))(theta, rows[0])


class ProfiledBound:
    """The loss of ``whole``, with the means confined to any ``features``."""

    def __init__(self, whole: ElboObjective, features: Features | None) -> None:
        self.model, self.layout, self.rules = whole.model, whole.layout, whole.rules
        self.first, self.n_samples = whole.first, whole.n_samples
        self.samples = [samples for _, samples in whole.chunks]
        self._time_varying = whole.time_varying
        self._confined = None if features is None else ConfinedSolver(features)

    @property
    def expansion(self) -> Expansion:
        return Expansion(self.model, self.layout, self.first, self.samples)

    def sensitivity(self, point: Settled) -> Sensitivity:
        """The transition is that of the sites, which rounds the model's corners."""
        expansion, first = self.expansion, self.first
        at = expansion.tangents(point.theta, point.mean)
        prior = at.whiten[first]
        # The mean may sit where a slope is infinite, though the nodes do not.
        at = at._replace(
            moved=np.nan_to_num(at.moved, False), A=None, noise=None, whiten=None
        )
        A, noise = transitions(point, first, np.linalg.inv(point.chain.chol))[:2]
        whiten = inverses(noise)
        whiten[first] = prior
        solve = self.solver(Sites.of(A, noise, whiten, at.C, first))
        del noise
        pulls = (
            ~first[:, None] * point.link.mean,
            by_columns(at.sensors, at.error[..., None]),
        )
        nothing = tuple(np.broadcast_to(0.0, own.shape) for own in (A, at.sensors))
        noises = expansion.noise_slopes(point.theta, point.mean, pulls, nothing)
        projection = Projection(A, whiten, at.C, solve)
        return sensitivity(expansion, point.theta, at, noises, projection)

    def with_layout(self, layout: Layout) -> "ProfiledBound":
        other = copy.copy(self)
        other.layout = layout
        return other

    def start(self, theta: np.ndarray, posteriors: list[Posterior]) -> Settled:
        mean = np.vstack([posterior.mean for posterior in posteriors])
        if self._confined is not None:
            mean = self._confined.features.confine(mean)
        return self.evaluate(theta, mean, Chain.of(posteriors))

    def evaluate(self, theta: np.ndarray, mean: np.ndarray, chain: Chain) -> Settled:
        cross, root, chol = (
            np.broadcast_to(factor, (len(mean), *factor.shape[1:]))
            for factor in (chain.cross, chain.root, chain.chol)
        )
        current, totals, energy = Marginal(mean, chol), [], _energy(chol.size)

        def by_chunks() -> Iterator[Pair]:
            for (rows, _), samples in zip(chunk_rows(len(mean)), self.samples):
                pairs = Pair(
                    take(current, rows - ~self.first[rows]),
                    *take((Link(mean, cross, root), current), rows),
                )
                settings = self.model, self.layout, self.rules, theta, (pairs, samples)
                value, (by_theta, by_pairs) = energy(*settings, rows[0] < CHUNK)
                totals.append((value, by_theta))
                yield by_pairs

        previous, link, own = gathered(by_chunks(), len(mean))
        # A state is also the previous one of the next sample.
        own.mean[:-1] += previous.mean[1:]
        own.chol[:-1] += previous.chol[1:]
        loss = sum(float(value) for value, _ in totals) - chain.entropy(self.first)
        gradient = np.sum([np.asarray(part) for _, part in totals], axis=0)
        slopes = link, own
        total = loss + sum(part.sum() for part in jax.tree.leaves((gradient, slopes)))
        loss = loss if np.isfinite(total) else np.inf
        return Settled(theta, mean, chain, loss, gradient, *slopes)

    def settle(self, point: Settled, tol: float, ceiling: float = np.inf) -> Settled:
        """Improve the posterior until a step promises or gains under ``tol`` nats.

        It gives up once its pace shows that the loss will stay above ``ceiling``.
        """
        for count in range(_MOST_STEPS if point.loss < np.inf else 0):
            most = point.loss + _ROUNDING * self.n_samples
            better = next((t for t in self._trials(point, tol) if t.loss < most), point)
            gain, point = point.loss - better.loss, better
            hopeless = count and point.loss - 10 * gain > ceiling
            if gain <= tol or hopeless or self.model.traits.exact:
                break
        return point

    def _trials(self, point: Settled, tol: float) -> Iterator[Settled]:
        """The full step, then safer ones."""
        with suppress(np.linalg.LinAlgError):
            for sites in self._candidate_sites(point):
                with suppress(np.linalg.LinAlgError):
                    move, chain = self._step(point, sites)
                    promise = self.n_samples * point.chain.distance(chain)
                    if promise - np.vdot(move, point.by_mean) / 2 < tol:
                        return
                    yield self.evaluate(point.theta, point.mean + move, chain)
                    for share in _SHARES:
                        between = point.chain.towards(chain, share)
                        yield self.evaluate(
                            point.theta, point.mean + share * move, between
                        )

    def _step(self, point: Settled, sites: Sites) -> tuple[np.ndarray, Chain]:
        right = point.by_mean[..., None]
        if not self._time_varying:
            return -self.solver(sites)(right)[..., 0], shared_chain(sites, point.chain)
        conditionals = Conditionals(sites)
        return -conditionals.solve(right)[..., 0], conditionals.chain()

    def solver(self, sites: Sites) -> Solver:
        """Return the inverse of the sites' precision, within the allowed means."""
        if self._confined is None:
            return Conditionals(sites).solve
        return partial(self._confined.solve, sites)

    def _candidate_sites(self, point: Settled) -> Iterator[Sites]:
        """The exact ones, and then ones that are sure to be positive definite."""
        chain, whiten = point.chain, np.linalg.inv(point.chain.chol)
        A, noise, pull = transitions(point, self.first, whiten)
        white = _mirrored(chain.chol.mT @ point.marginal.chol)
        white[:-1] += (_mirrored(chain.cross.mT @ point.link.cross) - pull.mT @ pull)[
            1:
        ]
        del pull
        yield Sites(A, noise, whiten.mT @ white @ whiten, self.first)
        values, vectors = np.linalg.eigh(white)
        half = np.sqrt(np.abs(values))[..., None] * vectors.mT @ whiten
        yield Sites(A, noise, half.mT @ half, self.first)


def transitions(
    point: Settled, first: np.ndarray, whiten: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites' A and noise, and how far the chain departs from that A.

    ``whiten`` is the inverse of the marginal factors.
    """
    link, chain, opens = point.link, point.chain, first[:, None, None]
    eye = np.eye(whiten.shape[1])
    precision = np.where(opens, eye, chain.root.mT @ link.root)[:, ::-1, ::-1]
    half = inverses(precision, of_factors=True)[:, ::-1, ::-1].mT
    noise = np.where(opens, eye, chain.root @ half)
    del precision, half
    pull = noise.mT @ link.cross
    return ~opens * (chain.A - noise @ pull @ before(whiten)), noise, pull


def _mirrored(matrices: np.ndarray) -> np.ndarray:
    """From ``L' dU/dL`` to ``2 L' dU/dP L``, for the Cholesky factor ``L`` of ``P``."""
    return np.where(np.tri(matrices.shape[-1], dtype=bool), matrices, matrices.mT)
