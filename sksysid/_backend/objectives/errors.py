"""The prediction-error loss as a function of one vector, with its curvature.

The vector holds the parameters, the gain, the variables of the errors' distribution,
and the first state of each record. Sensitivities run forwards beside the predictor, so
memory does not grow with the length of a record.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import CHUNK, chunk_rows, concatenate, next_rows, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot, count_states
from sksysid._backend.objectives.predictor import (
    Predictor,
    error_loss,
    error_precision,
    run_predictor,
)


class Trajectory(NamedTuple):
    """Each field has a row for each sample of a record."""

    states: Any
    errors: Any
    scores: Any  # derivatives of the sample's loss by the parameters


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
    frozen: Snapshot, layout: Layout, shared: Array, carry: tuple, inputs: tuple
) -> Any:
    """One chunk. The carry is the state, and its derivative by ``[shared, x0]``."""
    x, sensitivity = carry
    _, _, y, real = inputs
    observed = ~jnp.isnan(y) & real[:, None]
    n_shared, n_outputs = len(shared), y.shape[1]

    def run(move: Array) -> Any:
        p, predictor = _unpack(layout, shared + move[:n_shared], n_outputs, jnp)
        x_end, (states, errors) = run_predictor(
            frozen.model, p, predictor, x + sensitivity @ move, inputs
        )
        results = x_end, errors, error_loss(predictor, errors, observed)
        return results, (*results, states, predictor)

    derivatives, values = jax.jacfwd(run, has_aux=True)(jnp.zeros(n_shared + len(x)))
    sensitivity_end, jacobian, gradient = derivatives
    x_end, errors, loss, states, predictor = values

    precision = jax.vmap(error_precision, (None, 0, 0))(predictor, errors, observed)
    curvature = jnp.einsum("kim,kij,kjn->mn", jacobian, precision, jacobian)
    noise = slice(layout.size + predictor.gain.size, n_shared)

    def noise_loss(at: Array) -> Array:
        moved = _unpack_noise(predictor.gain, at, predictor.floor)
        return error_loss(moved, errors, observed)

    curvature = curvature.at[noise, noise].add(jax.hessian(noise_loss)(shared[noise]))
    scores = jnp.einsum(
        "kim,kij,kj->km", jacobian[..., : layout.size], precision, errors
    )
    rows = Trajectory(states, errors, scores)
    return (x_end, sensitivity_end), (loss, gradient, curvature, rows)


@compiled
def _penalty(frozen: Snapshot, layout: Layout, theta: Array) -> tuple[Array, ...]:
    def penalty(at: Array) -> Array:
        return jnp.asarray(frozen.model.penalty(layout.unpack(at)), dtype=float)

    return penalty(theta), jax.grad(penalty)(theta), jax.hessian(penalty)(theta)


class PredictorObjective:
    """The loss over some records. Its curvature is that of Gauss and Newton.

    ``anchor`` is an optional mean and precision matrix of the first states.
    """

    def __init__(
        self,
        frozen: Snapshot,
        layout: Layout,
        records: list[Record],
        anchor: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.frozen, self.layout, self.anchor = frozen, layout, anchor
        p = layout.unflatten(layout.values)
        self.n_states, self.n_outputs = count_states(p), records[0].y.shape[1]
        self.lengths = [len(record.y) for record in records]
        self.n_samples = sum(self.lengths)

        end = layout.size + self.n_states * self.n_outputs
        self.n_shared = end + self.n_outputs**2 + ("log_dof" in p)
        self.theta = np.arange(layout.size)
        self.gain = np.arange(layout.size, end)
        self.noise = np.arange(end, self.n_shared)
        self.first_states = self.n_shared + np.arange(len(records) * self.n_states)

        self._chunks = [
            [
                jax.device_put(
                    (*take((u, next_rows(u), y), rows), np.arange(CHUNK) < n)
                )
                for rows, n in chunk_rows(len(y))
            ]
            for u, y in records
        ]
        self._latest: tuple | None = None

    def pack(self, theta: np.ndarray, predictor: Predictor, x0: Any) -> np.ndarray:
        parts = [theta, *jax.tree.leaves(predictor[:3]), x0]
        return np.concatenate([np.ravel(part) for part in parts])

    def unpack(self, vector: np.ndarray) -> tuple[Params, Predictor, np.ndarray]:
        p, predictor = _unpack(self.layout, vector[: self.n_shared], self.n_outputs, np)
        return p, predictor, vector[self.n_shared :].reshape(-1, self.n_states)

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient, _ = self._expand(vector)
        return loss, gradient.copy()

    def curvature(self, vector: np.ndarray) -> Curvature:
        return Curvature(self._expand(vector)[2].copy())

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._expand(vector)[2] @ direction

    def trajectories(self, vector: np.ndarray) -> tuple[float, list[Trajectory]]:
        """The negative log-likelihood, with no penalty, and each record's rows."""
        loss, trajectories = 0.0, []
        for length, (_, results) in zip(self.lengths, self._sweeps(vector)):
            losses, _, _, rows = zip(*results)
            loss += sum(map(float, losses))
            trajectories.append(take(concatenate(list(rows)), slice(length)))
        return loss, trajectories

    def _sweeps(self, vector: np.ndarray) -> Iterator[tuple[np.ndarray, list]]:
        """For each record, where its first state is, and the results of its chunks."""
        shared, n_states = vector[: self.n_shared], self.n_states
        for own, chunks in zip(self.first_states.reshape(-1, n_states), self._chunks):
            carry = vector[own], np.eye(n_states, len(shared) + n_states, len(shared))
            results = []
            for chunk in chunks:
                carry, result = _sweep(self.frozen, self.layout, shared, carry, chunk)
                results.append(result)
            yield own, results

    def _expand(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if self._latest is not None and np.array_equal(self._latest[0], vector):
            return self._latest[1]
        gradient, curvature = np.zeros(len(vector)), np.zeros((len(vector),) * 2)
        loss, theta = 0.0, self.theta
        if len(theta):
            penalty = _penalty(self.frozen, self.layout, vector[theta])
            loss = float(penalty[0])
            gradient[theta], curvature[np.ix_(theta, theta)] = penalty[1:]
        for own, results in self._sweeps(vector):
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
        self._latest = vector.copy(), (loss, gradient, curvature)
        return loss, gradient, curvature
