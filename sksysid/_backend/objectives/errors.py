"""The prediction-error loss as a function of one vector, with its curvature.

The vector holds the parameters, the gain, the variables of the errors' distribution,
and the first state of each record. Sensitivities run forwards beside the predictor, so
memory does not grow with the length of a record.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import CHUNK, chunk_rows, concatenate, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.densities import multiply
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot, count_states
from sksysid._backend.core.priors import memory_penalty
from sksysid._backend.objectives.predictor import (
    Errors,
    Predictor,
    error_loss,
    opened,
    prior_state,
    run_predictor,
    weigh,
)


class Trajectory(NamedTuple):
    """Each field has a row for each sample of a record."""

    states: Any
    errors: Any
    scores: Any  # derivatives of the sample's loss by the parameters


class Guard(NamedTuple):
    """A linearisation of the model, whose predictor a weak prior keeps stable."""

    flow: Any
    slope: Any
    scale: Any  # of each state


def _unpack_noise(gain: Any, noise: Any, floor: Any) -> Predictor:
    n_outputs = gain.shape[1]
    log_chol = noise[: n_outputs**2].reshape(n_outputs, n_outputs)
    log_dof = noise[-1] if len(noise) > n_outputs**2 else None
    return Predictor(gain, log_chol, log_dof, floor)


def _unpack(
    layout: Layout, shared: Any, n_outputs: int, xp: Any
) -> tuple[Params, Predictor]:
    p = layout.unpack(shared[: layout.size], xp)
    end = layout.size + count_states(p) * n_outputs
    gain = shared[layout.size : end].reshape(-1, n_outputs)
    return p, _unpack_noise(gain, shared[end:], p.get("floor_R"))


@compiled
def _sweep(
    model: Snapshot, layout: Layout, shared: Array, carry: tuple, rows: tuple
) -> Any:
    """One chunk. The carry is the state, its derivative, and whether it opens."""
    x, sensitivity, opens = carry
    n_shared, n_outputs = len(shared), rows[1].shape[1]

    noise = slice(
        layout.size + count_states(layout.unpack(shared[: layout.size])) * n_outputs,
        n_shared,
    )
    size = sensitivity.shape[1]
    # A constant gain's normal errors do not depend on their own covariance.
    plain = size - n_shared == len(x) and noise.stop - noise.start == n_outputs**2
    active = np.delete(np.arange(size), noise if plain else [])

    def spread_out(array: Array) -> Array:
        return jnp.zeros((*array.shape[:-1], size)).at[..., active].set(array)

    def run(own: Array) -> Any:
        move = spread_out(own)
        moved = shared + move[:n_shared]
        p, predictor = _unpack(layout, moved, n_outputs, jnp)
        first = opened(model, p, x + sensitivity @ move, rows, opens)
        means = _Means(model, layout, moved[: layout.size])
        x_end, (states, errors) = run_predictor(means, p, predictor, first, rows)
        return (x_end, errors.values, errors.doubt), (x_end, errors, states, predictor)

    derivatives, values = jax.jacfwd(run, has_aux=True)(jnp.zeros(len(active)))
    sensitivity_end, jacobian, by_doubt = derivatives
    x_end, errors, states, predictor = values

    def loss_of(at: Array, values: Array, doubt: Any) -> Array:
        spread = _unpack_noise(predictor.gain, at, predictor.floor)
        return error_loss(spread, Errors(values, errors.observed, doubt))

    point = shared[noise], errors.values, errors.doubt
    loss, slopes = jax.value_and_grad(loss_of, (0, 1, 2))(*point)
    gradient = (
        spread_out(jnp.tensordot(slopes[1], jacobian, 2)).at[noise].add(slopes[0])
    )
    if errors.doubt is not None:
        gradient += jnp.tensordot(slopes[2], by_doubt, 3)

    precision = jax.vmap(weigh, (None, 0))(predictor, errors)[1]
    pulls = jnp.einsum("kij,kj->ki", precision, errors.values)
    # The average information of the errors' covariance, as in `sensitivity`.
    stretch = jax.jacfwd(lambda at: _unpack_noise(predictor.gain, at, None).scale)
    spreads = jnp.einsum("ijm,kj->kim", stretch(shared[noise]), pulls)
    within = _weighted_gram(spreads * errors.observed[..., None], precision) / 2
    if predictor.log_dof is not None:
        tails = jax.grad(lambda at: jax.grad(loss_of)(at, *point[1:])[-1])(point[0])
        within = within.at[-1].set(tails).at[:, -1].set(tails)
    curvature = spread_out(spread_out(_weighted_gram(jacobian, precision)).T)
    curvature = curvature.at[noise, noise].add(within)

    scores = jnp.einsum("kim,ki->km", jacobian[..., : layout.size], pulls)
    trajectory = Trajectory(states[:, : len(predictor.gain)], errors.values, scores)
    carry = x_end, spread_out(sensitivity_end), jnp.zeros_like(opens)
    return carry, (loss, gradient, curvature, trajectory)


def _weighted_gram(columns: Array, precision: Array) -> Array:
    return jnp.tensordot(columns, precision @ columns, ((0, 1), (0, 1)))


class _Means(NamedTuple):
    """A model's means, whose derivatives go through their Jacobians.

    The model then sees a direction for each state and parameter, and none for the many
    entries of the gain.
    """

    model: Snapshot
    layout: Layout
    theta: Array

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self._apply(self.model.transition_mean, x, step)

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self._apply(self.model.measurement_mean, x, step)

    def _apply(self, mean: Callable[..., Array], x: Array, step: Step) -> Array:
        def twice(at: Array) -> tuple[Array, Array]:
            return (mean(at[: len(x)], step, self.layout.unpack(at[len(x) :])),) * 2

        at = jnp.concatenate([x, self.theta])
        slope, value = jax.jacfwd(twice, has_aux=True)(jax.lax.stop_gradient(at))
        return _with_slope(value, slope, at)


@jax.custom_jvp
def _with_slope(value: Array, slope: Array, at: Array) -> Array:
    return value


@_with_slope.defjvp
def _along_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return primals[0], multiply(primals[1], tangents[2])


@compiled
def _penalty(
    model: Snapshot, layout: Layout, shared: Array, gain: Array, guard: Guard | None
) -> Any:
    """``gain`` only gives the shape of the one in ``shared``."""

    def penalty(at: Array) -> Array:
        p, predictor = _unpack(layout, at, gain.shape[1], jnp)
        if guard is None:
            return model.penalty(p, predictor.gain)
        loop = guard.flow - guard.flow @ predictor.gain @ guard.slope
        return model.penalty(p) + memory_penalty(loop, guard.scale)

    return penalty(shared), jax.grad(penalty)(shared), jax.hessian(penalty)(shared)


class PredictorObjective:
    """The loss over some records. Its curvature is that of Gauss and Newton.

    ``anchor`` is an optional mean and precision matrix of the first states. With
    ``exact``, a Kalman filter starts from their prior, and they are no variables.
    """

    def __init__(
        self,
        model: Snapshot,
        layout: Layout,
        records: list[Record],
        anchor: tuple[np.ndarray, np.ndarray] | None = None,
        exact: bool = False,
    ) -> None:
        self.model, self.layout, self.anchor = model, layout, anchor
        p = layout.unflatten(layout.values)
        self.n_states, self.n_outputs = count_states(p), records[0].y.shape[1]
        self.lengths = [len(record.y) for record in records]
        self.n_samples = sum(self.lengths)

        end = layout.size + self.n_states * self.n_outputs
        self.n_shared = end + self.n_outputs**2 + ("log_dof" in p)
        self.theta = np.arange(layout.size)
        self.gain = np.arange(layout.size, end)
        self.noise = np.arange(end, self.n_shared)
        self._prior = prior_state(p, model.source._at_rest) if exact else None
        own = np.arange(0 if exact else len(records) * self.n_states)
        self.first_states = self.n_shared + own.reshape(len(records), -1)

        def chunks(record: Record) -> Iterator[tuple[Step, np.ndarray]]:
            whole = record.steps(), record.y
            for rows, count in chunk_rows(len(record)):
                steps, y = take(whole, rows)
                real = np.arange(CHUNK) < count
                yield steps._replace(duration=steps.duration * real), y

        self._chunks = [jax.device_put(list(chunks(record))) for record in records]
        self._latest: tuple | None = None
        self.guard: Guard | None = None

    def guarded(self, guard: Guard) -> "PredictorObjective":
        other = copy.copy(self)
        other.guard, other._latest = guard, None
        return other

    def is_unstable(self, vector: np.ndarray) -> bool:
        """Whether a change of the first state has grown by the longest record's end."""
        memory = self._expand(vector)[3]
        finite = np.isfinite(memory).all()
        return not finite or bool(np.abs(np.linalg.eigvals(memory)).max() > 1)

    def penalty(self, vector: np.ndarray) -> Any:
        """With its gradient and Hessian in the shared variables."""
        if not (self.layout.size or self.model.priors):  # nothing that it reads moves
            return 0.0, 0.0, 0.0
        gain = vector[self.gain].reshape(self.n_states, -1)
        return _penalty(
            self.model, self.layout, vector[: self.n_shared], gain, self.guard
        )

    def pack(self, theta: np.ndarray, predictor: Predictor, x0: Any) -> np.ndarray:
        x0 = np.ravel(x0)[: self.first_states.size]
        parts = [theta, *jax.tree.leaves(predictor[:3]), x0]
        return np.concatenate([np.ravel(part) for part in parts])

    def unpack(self, vector: np.ndarray) -> tuple[Params, Predictor, np.ndarray]:
        p, predictor = _unpack(self.layout, vector[: self.n_shared], self.n_outputs, np)
        return p, predictor, vector[self.first_states]

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient, *_ = self._expand(vector)
        return loss, gradient.copy()

    def curvature(self, vector: np.ndarray) -> Curvature:
        return Curvature(self._expand(vector)[2].copy())

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._expand(vector)[2] @ direction

    def trajectories(self, vector: np.ndarray) -> list[Trajectory]:
        return [
            take(concatenate([rows for *_, rows in results]), slice(length))
            for length, (_, results, _) in zip(self.lengths, self._sweeps(vector))
        ]

    def _sweeps(self, vector: np.ndarray) -> Iterator[tuple[np.ndarray, list, Any]]:
        """For each record: its first state's place, its results, and its last carry."""
        shared = vector[: self.n_shared]
        for own, chunks in zip(self.first_states, self._chunks):
            x0 = vector[own] if self._prior is None else self._prior
            carry = (
                x0,
                np.eye(len(x0), len(shared) + len(own), len(shared)),
                np.array(1.0),
            )
            results = []
            for chunk in chunks:
                carry, result = _sweep(self.model, self.layout, shared, carry, chunk)
                results.append(result)
            yield own, results, carry

    def _expand(self, vector: np.ndarray) -> tuple:
        """The loss, its derivatives, and the longest record's memory of its start."""
        if self._latest is not None and np.array_equal(self._latest[0], vector):
            return self._latest[1]
        gradient, curvature = np.zeros(len(vector)), np.zeros((len(vector),) * 2)
        shared, longest = slice(self.n_shared), max(self.lengths)
        penalty, gradient[shared], curvature[shared, shared] = self.penalty(vector)
        loss = float(penalty)
        for length, (own, results, last) in zip(self.lengths, self._sweeps(vector)):
            if length == longest:
                memory = np.asarray(last[1])[:, self.n_shared :]
            where = np.concatenate([np.arange(self.n_shared), own])
            for part, slope, block, _ in results:
                loss += float(part)
                gradient[where] += np.asarray(slope)
                curvature[np.ix_(where, where)] += np.asarray(block)
            if self.anchor is not None:
                offset, precision = vector[own] - self.anchor[0], self.anchor[1]
                loss += offset @ precision @ offset / 2
                gradient[own] += precision @ offset
                curvature[np.ix_(own, own)] += precision
        # Near a bound the transform has the only curvature, which Gauss-Newton omits.
        bounded = np.flatnonzero(self.layout.bounded)
        own = curvature[bounded, bounded]
        curvature[bounded, bounded] = np.maximum(own, np.abs(gradient[bounded]))
        self._latest = vector.copy(), (loss, gradient, curvature, memory)
        return self._latest[1]
