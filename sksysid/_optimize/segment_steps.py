"""Levenberg-Marquardt steps on the errors of segments, curved along their valley.

The curve is the geodesic acceleration of Transtrum and Sethna (2012). The first batch
stands for all in it, so only that one's Jacobian is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksysid._core.densities import LOG_2PI
from sksysid._core.equations import Equations, Params
from sksysid._core.layout import flatten
from sksysid._core.progress import Report, silent
from sksysid._core.system import NOISE_FLOOR
from sksysid._objectives.errors.segments import Segments, run_segments, segment_slopes
from sksysid._optimize.damped import (
    NOT_FINITE,
    OUT_OF_ITERATIONS,
    STALLED,
    DampedLoop,
    DampedStep,
    Damping,
    Solve,
    Tolerances,
)

FIRST_DAMPING = 1e-2
_PROBE = 0.1  # of a step, at which its acceleration is measured
_PATIENCE = 4  # steps that must gain something between them

_Divide = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Point:
    p: Params
    x0: np.ndarray  # (n_batches, n_segments, n_states), of the batches that count
    errors: np.ndarray  # of the first batch
    covariance: np.ndarray  # of all errors
    n_values: np.ndarray  # of each output
    misfit: float  # their negative log-likelihood
    loss: float  # with the priors
    damping: float = FIRST_DAMPING
    history: list[float] = field(default_factory=list)  # the losses on the way here
    stop_reason: str = OUT_OF_ITERATIONS  # of the steps that led here

    @property
    def is_level(self) -> bool:
        """Whether the steps had stopped gaining, before their number ran out."""
        return self.stop_reason in ("", STALLED, NOT_FINITE)


class _Expansion(NamedTuple):
    """Products of the columns: free entries, a segment's first state, and errors."""

    shared: np.ndarray
    own: np.ndarray  # (n_segments, n_states, n_columns)


@dataclass(frozen=True)
class SegmentFit:
    """The likelihood of the errors, with normal priors around zero."""

    equations: Equations
    segments: Segments
    sizes: Params  # the usual size of each entry that moves, or zero to hold it
    precisions: Params  # of their priors
    state_precision: float  # of each first state's
    correlated: bool  # whether the outputs' errors have a full covariance

    @cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(flatten(self.sizes))

    @cached_property
    def precision(self) -> np.ndarray:
        return flatten(self.precisions)[self.free]

    def theta(self, p: Params) -> np.ndarray:
        return flatten({key: p[key] for key in self.sizes})[self.free]

    def at(self, p: Params, x0: np.ndarray) -> Point:
        first, products, counts = None, 0.0, 0
        for own, batch in zip(x0, self.segments.batches(len(x0))):
            errors = np.asarray(run_segments(self.equations, p, own, batch)[1])
            first = errors if first is None else first
            flat = errors.reshape(-1, errors.shape[2])
            products = products + flat.T @ flat
            counts = counts + np.sum(~np.isnan(batch.y), axis=(0, 1))
        assert first is not None
        covariance = products / np.maximum(counts, 1)
        if not self.correlated:
            covariance = np.diag(np.diag(covariance))
        covariance += NOISE_FLOOR * np.eye(len(covariance))
        misfit = np.inf
        if covariance.trace() < 1 / NOISE_FLOOR:
            logs = np.log(np.diag(covariance))
            if self.correlated:
                logs = np.log(np.linalg.eigvalsh(covariance).clip(NOISE_FLOOR))
            misfit = float(np.sum(counts * (logs + LOG_2PI + 1)) / 2)
        prior = self.precision @ self.theta(p) ** 2
        loss = misfit + float(prior + self.state_precision * np.sum(x0**2)) / 2
        return Point(p, x0, first, covariance, np.asarray(counts), misfit, loss)

    def states(self, point: Point) -> np.ndarray:
        """Return those of the first batch, as rows."""
        batch = next(self.segments.batches(1))
        states = run_segments(self.equations, point.p, point.x0[0], batch)[0]
        return np.nan_to_num(np.asarray(states)[batch.is_real])

    def descend(
        self, point: Point, max_iter: int, negligible: float, report: Report = silent
    ) -> Point:
        """Step until several steps together gain under ``negligible`` nats."""
        schedule = Damping(point.damping, rise=2.5, fall=3)
        tolerances = Tolerances(1e-9 * negligible, negligible, _PATIENCE, crawl=0)
        loop, n_rows = (
            DampedLoop(self._linearize, schedule, tolerances),
            point.n_values.max(),
        )
        end, history, reason = loop.run(
            point, max_iter, lambda loss: report(-loss / n_rows)
        )
        history = point.history[:-1] + history
        return replace(end, history=history, stop_reason=reason, damping=loop.damping)

    def weigh(self, point: Point) -> tuple[float, Params]:
        """Return what Laplace's approximation charges the entries, beyond their prior.

        Also returns, for each entry, the share of its precision that the data give.
        """
        size, shares = len(self.free), 0 * flatten(self.sizes)
        reduced = self._eliminated(self._expand(point)[0], 0.0)[0][:size, :size]
        reduced = np.nan_to_num(reduced / np.sqrt(np.outer(*[self.precision] * 2)))
        values, vectors = np.linalg.eigh(reduced)
        values = values.clip(0)
        shares[self.free] = vectors**2 @ (values / (1 + values))
        return float(np.log1p(values).sum() / 2), self._unflattened(shares)

    def _expand(self, point: Point) -> tuple[_Expansion, _Expansion, np.ndarray]:
        """Return that of all batches, that of the first, and the first's Jacobian."""
        moving = {key: point.p[key] for key in self.sizes}
        held = {key: part for key, part in point.p.items() if key not in moving}
        n_states, root = point.x0.shape[2], _inverse_root(point)
        columns = np.append(self.free, np.arange(-n_states, 0))
        shared, owns = np.zeros((len(columns) + 1,) * 2), []
        for x0, batch in zip(point.x0, self.segments.batches(len(point.x0))):
            slopes = np.asarray(segment_slopes(self.equations, moving, held, x0, batch))
            errors = run_segments(self.equations, point.p, x0, batch)[1]
            both = np.empty((len(x0), len(batch.y), len(root), len(columns) + 1))
            both[..., :-1] = slopes.swapaxes(0, 1).take(columns, 3)
            both[..., -1] = np.swapaxes(np.asarray(errors), 0, 1)
            if self.correlated and len(root) > 1:
                both = root @ both
            else:
                both *= np.diag(root)[:, None]
            lanes = both.reshape(len(x0), -1, both.shape[3])
            flat = both.reshape(-1, both.shape[3])
            shared = shared + flat.T @ flat
            owns.append(lanes[..., len(self.free) : -1].mT @ lanes)
            if len(owns) == 1:
                first, jacobian = _Expansion(shared, owns[0]), lanes[..., :-1]
        return _Expansion(shared, np.concatenate(owns)), first, jacobian

    def _eliminated(
        self, products: _Expansion, damping: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the products with the first states solved for, and their inverses."""
        own = products.own
        among = own[..., len(self.free) : -1]
        least = self.state_precision + damping + 1e-13 * np.einsum("sii->s", among)
        inverses = np.linalg.inv(among + least[:, None, None] * np.eye(own.shape[1]))
        inverses[self.segments.is_led.ravel()[: len(own)]] = 0
        taken = np.tensordot(own, inverses @ own, ([0, 1], [0, 1]))
        return products.shared - taken, inverses

    def _solver(
        self, products: _Expansion, damping: float, share: float = 1.0
    ) -> _Divide:
        """Return the map from the slopes in both kinds of variable to their step."""
        size, sizes = len(self.free), flatten(self.sizes)[self.free]
        reduced, inverses = self._eliminated(products, damping / self.segments.length)
        matrix, across = reduced[:size, :size], products.own[..., :size]
        n_rows = len(inverses) * self.segments.length
        least = (
            damping * n_rows / self.segments.length
            + 1e-14 * np.diag(products.shared)[:size] @ sizes**2
        )
        factor = cho_factor(matrix + np.diag(share * self.precision + least / sizes**2))

        def solve(by_p: np.ndarray, by_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            alone = np.einsum("sij,sj->si", inverses, by_x)
            right = by_p - np.tensordot(alone, across, 2)
            step = -cho_solve(factor, right, check_finite=False)
            return step, -alone - np.einsum("sij,sj->si", inverses, across @ step)

        return solve

    def _linearize(self, point: Point) -> Solve[Point] | None:
        products, first, jacobian = self._expand(point)
        if not np.isfinite(products.shared).all():
            return None
        size, n_states = len(self.free), point.x0.shape[2]
        by_p = products.shared[:size, -1] + self.precision * self.theta(point.p)
        by_x = products.own[..., -1] + self.state_precision * np.concatenate(point.x0)
        # Damping is in units of the raw errors, so it stays as those shrink.
        unit = self.segments.length * np.mean(1 / np.diag(point.covariance))
        sizes = flatten(self.sizes)[self.free]

        def solve(damping: float) -> DampedStep[Point]:
            divide = self._solver(products, damping * unit)
            step, move = divide(by_p, by_x)
            promise = -(step @ by_p + np.vdot(move, by_x)) / 2
            if len(point.x0) > 1:
                divide = self._solver(first, damping * unit, 1 / len(point.x0))
            move = move.reshape(point.x0.shape)
            return DampedStep(promise, partial(retract, divide, step, move))

        def retract(
            divide: _Divide, step: np.ndarray, move: np.ndarray
        ) -> Point | None:
            turn, shift = divide(
                *self._acceleration_slopes(point, jacobian, step, move[0])
            )
            if not np.sum((turn / sizes) ** 2) <= np.sum((step / sizes) ** 2):
                return None
            move[0] += shift.reshape(-1, n_states) / 2
            return self.at(self._moved(point.p, step + turn / 2), point.x0 + move)

        return solve

    def _acceleration_slopes(
        self, point: Point, jacobian: np.ndarray, step: np.ndarray, move: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobian's products with the errors' curvature along a step."""
        near = self._moved(point.p, _PROBE * step), point.x0[0] + _PROBE * move
        errors = run_segments(self.equations, *near, next(self.segments.batches(1)))[1]
        slope = (np.asarray(errors) - point.errors) @ _inverse_root(point).T / _PROBE
        whole = np.hstack([np.tile(step, (len(move), 1)), move])[..., None]
        second = slope.swapaxes(0, 1).reshape(len(move), -1, 1) - jacobian @ whole
        pulled = 2 / _PROBE * (second.mT @ jacobian)[:, 0]
        return pulled[:, : len(step)].sum(axis=0), pulled[:, len(step) :]

    def _moved(self, p: Params, step: np.ndarray) -> Params:
        flat = flatten({key: p[key] for key in self.sizes})
        flat[self.free] += step
        return p | self._unflattened(flat)

    def _unflattened(self, flat: np.ndarray) -> Params:
        leaves, tree = jax.tree.flatten(self.sizes)
        parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves]))
        return jax.tree.unflatten(tree, map(np.reshape, parts, map(np.shape, leaves)))


def _inverse_root(point: Point) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(point.covariance))


def correlation_time(errors: np.ndarray) -> float:
    """Return how many of these errors tell as much as one independent error would."""
    n_lags, n_rows = len(errors) // 8, np.count_nonzero(errors, axis=(0, 1))
    power = np.abs(np.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2
    lagged = np.fft.irfft(power.sum(axis=1), axis=0)[: n_lags + 1]
    squares = np.sum((lagged[1:] / (lagged[0] + 1e-300)) ** 2, axis=0)
    return float(np.mean((1 + 2 * squares) / (1 + 2 * n_lags / (n_rows + 1))).clip(1))
