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

from sksysid._backend.core.chunks import CHUNK, chunk_rows, concatenate, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.curvature import Curvature
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot, count_states
from sksysid._backend.objectives.predictor import (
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

    def run(move: Array) -> Any:
        p, predictor = _unpack(layout, shared + move[:n_shared], n_outputs, jnp)
        first = opened(model, p, x + sensitivity @ move, rows, opens)
        x_end, (states, errors) = run_predictor(model, p, predictor, first, rows)
        loss = error_loss(predictor, errors)
        return (x_end, errors.values, loss), (x_end, errors, loss, states, predictor)

    derivatives, values = jax.jacfwd(run, has_aux=True)(jnp.zeros(sensitivity.shape[1]))
    sensitivity_end, jacobian, gradient = derivatives
    x_end, errors, loss, states, predictor = values

    precision = jax.vmap(weigh, (None, 0))(predictor, errors)[1]
    curvature = jnp.einsum("kim,kij,kjn->mn", jacobian, precision, jacobian)
    noise = slice(layout.size + predictor.gain.size, n_shared)

    def noise_loss(at: Array) -> Array:
        return error_loss(_unpack_noise(predictor.gain, at, predictor.floor), errors)

    curvature = curvature.at[noise, noise].add(jax.hessian(noise_loss)(shared[noise]))
    scores = jnp.einsum(
        "kim,kij,kj->km", jacobian[..., : layout.size], precision, errors.values
    )
    trajectory = Trajectory(states[:, : len(predictor.gain)], errors.values, scores)
    return (x_end, sensitivity_end, jnp.zeros_like(opens)), (
        loss,
        gradient,
        curvature,
        trajectory,
    )


@compiled
def _penalty(model: Snapshot, layout: Layout, shared: Array, gain: Array) -> Any:
    """``gain`` only gives the shape of the one in ``shared``."""

    def penalty(at: Array) -> Array:
        p, predictor = _unpack(layout, at, gain.shape[1], jnp)
        return model.penalty(p, predictor.gain)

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

    def pack(self, theta: np.ndarray, predictor: Predictor, x0: Any) -> np.ndarray:
        x0 = np.ravel(x0)[: self.first_states.size]
        parts = [theta, *jax.tree.leaves(predictor[:3]), x0]
        return np.concatenate([np.ravel(part) for part in parts])

    def unpack(self, vector: np.ndarray) -> tuple[Params, Predictor, np.ndarray]:
        p, predictor = _unpack(self.layout, vector[: self.n_shared], self.n_outputs, np)
        return p, predictor, vector[self.first_states]

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient, _ = self._expand(vector)
        return loss, gradient.copy()

    def curvature(self, vector: np.ndarray) -> Curvature:
        return Curvature(self._expand(vector)[2].copy())

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._expand(vector)[2] @ direction

    def trajectories(self, vector: np.ndarray) -> list[Trajectory]:
        return [
            take(concatenate([rows for *_, rows in results]), slice(length))
            for length, (_, results) in zip(self.lengths, self._sweeps(vector))
        ]

    def _sweeps(self, vector: np.ndarray) -> Iterator[tuple[np.ndarray, list]]:
        """For each record, where its first state is, and the results of its chunks."""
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
            yield own, results

    def _expand(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if self._latest is not None and np.array_equal(self._latest[0], vector):
            return self._latest[1]
        gradient, curvature = np.zeros(len(vector)), np.zeros((len(vector),) * 2)
        loss, shared = 0.0, slice(self.n_shared)
        if self.layout.size:
            gain = vector[self.gain].reshape(self.n_states, -1)
            penalty = _penalty(self.model, self.layout, vector[shared], gain)
            loss = float(penalty[0])
            gradient[shared], curvature[shared, shared] = penalty[1:]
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
