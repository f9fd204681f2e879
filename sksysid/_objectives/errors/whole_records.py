"""The prediction-error loss as a function of one vector, with its curvature.

The vector holds the parameters, the gain, the variables of the errors' distribution,
and the first state of each record.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import CHUNK, chunk_rows, concatenate, take
from sksysid._core.compiler import compiled
from sksysid._core.curvature import Curvature
from sksysid._core.equations import Equations, Params, count_states
from sksysid._core.layout import Layout, straight_hessian
from sksysid._core.priors import memory_penalty
from sksysid._core.records import Record, Step
from sksysid._objectives.errors.predictor import Predictor, Whitened, prior_state
from sksysid._objectives.errors.sweep import Trajectory, sweep, unpack_shared


class Guard(NamedTuple):
    """A linearisation of the model, whose predictor a weak prior keeps stable."""

    A: Any
    C: Any
    scale: Any  # of each state


@compiled
def _penalty(
    model: Equations, layout: Layout, shared: Array, gain: Array, guard: Guard | None
) -> Any:
    """``gain`` only gives the shape of the one in ``shared``."""

    def unpack(at: Array) -> tuple[Params, Predictor]:
        return unpack_shared(layout, at, gain.shape[1], jnp)

    def penalty(parts: tuple[Params, Predictor]) -> Array:
        p, predictor = parts
        if guard is None:
            return model.penalty(p, predictor.gain)
        loop = guard.A - guard.A @ predictor.gain @ guard.C
        return model.penalty(p) + memory_penalty(loop, guard.scale)

    value, gradient = jax.value_and_grad(lambda at: penalty(unpack(at)))(shared)
    return value, gradient, straight_hessian(penalty, unpack, shared)


class PredictorObjective:
    """The loss over some records. Its curvature is that of Gauss and Newton.

    ``anchor`` is an optional mean and precision matrix of the first states. With
    ``exact``, a Kalman filter starts from their prior, and they are no variables.
    """

    def __init__(
        self,
        model: Equations,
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
        self.n_shared = end + self.n_outputs**2 + np.size(p.get("log_dof", ()))
        self.theta = np.arange(layout.size)
        self.gain = np.arange(layout.size, end)
        self.noise = np.arange(end, self.n_shared)
        self._prior = prior_state(p, model.traits.at_rest) if exact else None
        own = np.arange(0 if exact else len(records) * self.n_states)
        self.first_states = self.n_shared + own.reshape(len(records), -1)

        def chunks(record: Record) -> Iterator[tuple[Step, np.ndarray]]:
            whole = record.steps(), record.y
            for rows, count in chunk_rows(len(record)):
                steps, y = take(whole, rows)
                real = np.arange(CHUNK) < count
                yield steps._replace(duration=steps.duration * real), y

        self._chunks = [jax.device_put(list(chunks(record))) for record in records]
        self._layouts = [layout.of_record(record.label) for record in records]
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
        own = self.layout.size and self.model.traits.penalised
        if not (own or self.model.priors or self.guard):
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
        p, predictor = unpack_shared(
            self.layout, vector[: self.n_shared], self.n_outputs, np
        )
        return p, predictor, vector[self.first_states]

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient, *_ = self._expand(vector)
        return loss, gradient.copy()

    def curvature(self, vector: np.ndarray) -> Curvature:
        return Curvature(self._expand(vector)[2].copy())

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._expand(vector)[2] @ direction

    def trajectories(self, vector: np.ndarray) -> list[Trajectory]:
        return [rows for _, rows in self._rows(vector, 1)]

    def whitened(self, vector: np.ndarray) -> list[tuple[np.ndarray, Whitened]]:
        """For each record, with the variables that its columns belong to."""
        idle = np.arange(self.layout.size, self.n_shared)
        return [(np.setdiff1d(own, idle), rows) for own, rows in self._rows(vector, 2)]

    def _rows(self, vector: np.ndarray, part: int) -> Iterator[tuple[np.ndarray, Any]]:
        for length, (own, results, _) in zip(self.lengths, self._sweeps(vector, part)):
            yield own, take(concatenate(results), slice(length))

    def _sweeps(self, vector: np.ndarray, part: int) -> Iterator[tuple[Any, list, Any]]:
        """For each record: its variables, a part of its results, and its last carry."""
        common = np.arange(self.layout.size, self.n_shared)
        for own, chunks, (layout, theta) in zip(
            self.first_states, self._chunks, self._layouts
        ):
            places = np.concatenate([theta, common, own])
            shared = vector[places[: len(places) - len(own)]]
            x0 = vector[own] if self._prior is None else self._prior
            carry = x0, np.eye(len(x0), len(places), len(shared)), np.array(1.0)
            results = []
            for chunk in chunks:
                carry, result = sweep(self.model, layout, shared, carry, chunk)
                results.append(result[part])
            yield places, results, carry

    def _expand(self, vector: np.ndarray) -> tuple:
        """The loss, its derivatives, and the longest record's memory of its start."""
        if self._latest is not None and np.array_equal(self._latest[0], vector):
            return self._latest[1]
        gradient, curvature = np.zeros(len(vector)), np.zeros((len(vector),) * 2)
        shared, longest = slice(self.n_shared), max(self.lengths)
        penalty, gradient[shared], curvature[shared, shared] = self.penalty(vector)
        loss = float(penalty)
        for length, own, (where, results, last) in zip(
            self.lengths, self.first_states, self._sweeps(vector, 0)
        ):
            if length == longest:
                memory = np.asarray(last[1])[:, len(where) - len(own) :]
            for part, slope, block in results:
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
