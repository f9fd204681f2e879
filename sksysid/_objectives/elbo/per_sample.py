"""The negative ELBO as a function of one vector, with its sparse Hessian.

The vector holds the *shared* variables, which every term reads, and then the *local*
ones of each sample. The shared variables are the parameters and, in the steady-state
family, the two factors. The local ones are the mean and, in the time-varying family,
the factors. A term reads the local variables of two neighbouring samples only, so the
Hessian is block-tridiagonal with a border.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import CHUNK, chunk_rows
from sksysid._core.compiler import compiled
from sksysid._core.curvature import Curvature, band_storage
from sksysid._core.equations import Equations, count_states
from sksysid._core.layout import Layout
from sksysid._core.records import Record
from sksysid._objectives.elbo.bound import (
    Posterior,
    Rules,
    in_chunks,
    sum_terms,
)


def count_factors(n_states: int) -> int:
    """Free entries of one conditional factor and one cross factor."""
    return n_states * (n_states + 1) // 2 + n_states**2


def _pack_factors(posterior: Posterior) -> np.ndarray:
    rows, columns = np.tril_indices(posterior.mean.shape[1])
    cross = posterior.cross.reshape(*posterior.cross.shape[:-2], -1)
    return np.concatenate([posterior.log_conditional[..., rows, columns], cross], -1)


def _unpack_factors(packed: Any, n_states: int, xp: Any) -> tuple[Any, Any]:
    # Slices, not indexing: the derivative of a gather is a slow scatter.
    starts = [i * (i + 1) // 2 for i in range(n_states + 1)]
    rows = [packed[..., start : start + n_states] for start in starts[:-1]]
    cross = packed[..., starts[-1] :].reshape(*packed.shape[:-1], n_states, n_states)
    return xp.stack(rows, axis=-2) * np.tri(n_states), cross


def _loss(shared: Array, pairs: Array, context: tuple) -> Array:
    """``pairs`` holds each term's own copy of the previous and the current locals."""
    model, layout, rules, samples, penalised = context
    p = layout.unpack(shared[: layout.size])
    n_states = count_states(p)

    def posterior(local: Array) -> Posterior:
        steady = local.shape[1] == n_states
        packed = shared[layout.size :] if steady else local[:, n_states:]
        return Posterior(local[:, :n_states], *_unpack_factors(packed, n_states, jnp))

    previous, current = map(posterior, jnp.split(pairs, 2, axis=1))
    bound = sum_terms(model, p, previous, current, samples, rules)
    return jnp.where(penalised, model.penalty(p), 0.0) - bound


_gradient = jax.grad(_loss, argnums=(0, 1))
_value_and_gradient = compiled(jax.value_and_grad(_loss, argnums=(0, 1)))


def _product(shared: Array, pairs: Array, context: tuple, direction: tuple) -> Any:
    return jax.jvp(lambda *at: _gradient(*at, context), (shared, pairs), direction)[1]


_compiled_product = compiled(_product)


@compiled
def _hessian(shared: Array, pairs: Array, context: tuple) -> tuple[Array, Array]:
    """The shared block, and each term's rows for its locals, with the columns first.

    Terms share no locals here, so moving one local of every term at once gives a
    column of all the small Hessians. Work on the parameters alone is done once.
    """
    n_shared = len(shared)

    def column(direction: Array) -> Any:
        moves = (
            direction[:n_shared],
            jnp.broadcast_to(direction[n_shared:], pairs.shape),
        )
        return _product(shared, pairs, context, moves)

    # One column at a time fits the cache, and so is faster than all at once.
    corner, rows = jax.lax.map(column, jnp.eye(n_shared + pairs.shape[1]))
    return corner[:n_shared], rows


class ElboObjective:
    """The loss of the time-varying or the steady-state family over some records."""

    def __init__(
        self,
        model: Equations,
        layout: Layout,
        records: list[Record],
        rules: Rules,
        time_varying: bool,
    ) -> None:
        self.model, self.layout, self.rules = model, layout, rules
        self.time_varying = time_varying
        self.n_states = count_states(layout.unflatten(layout.values))
        n_factors = count_factors(self.n_states)
        self.n_shared = layout.size + (0 if time_varying else n_factors)
        self.n_local = self.n_states + (n_factors if time_varying else 0)

        self.first, chunks = in_chunks(records)
        self.n_samples = len(self.first)
        self.chunks = [
            (np.column_stack([rows - ~self.first[rows], rows]), chunk)
            for (rows, _), chunk in zip(chunk_rows(self.n_samples), chunks)
        ]

    def with_layout(self, layout: Layout) -> "ElboObjective":
        """The same loss, in other coordinates of the same free parameters."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def pack(self, theta: np.ndarray, posteriors: list[Posterior]) -> np.ndarray:
        local = np.vstack([posterior.mean for posterior in posteriors])
        if not self.time_varying:
            return np.concatenate([theta, _pack_factors(posteriors[0]), local.ravel()])
        factors = np.vstack([_pack_factors(posterior) for posterior in posteriors])
        return np.concatenate([theta, np.hstack([local, factors]).ravel()])

    def posteriors(self, vector: np.ndarray) -> list[Posterior]:
        shared, local = self._split(vector)
        n_states = self.n_states
        posteriors = []
        for part in np.split(local, np.flatnonzero(self.first)[1:]):
            packed = (
                part[:, n_states:] if self.time_varying else shared[self.layout.size :]
            )
            factors = _unpack_factors(packed, n_states, np)
            posteriors.append(Posterior(part[:, :n_states], *factors))
        return posteriors

    def value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        results = [_value_and_gradient(*call) for call in self._calls(vector)]
        loss = sum(float(value) for value, _ in results)
        return loss, self._gather([gradient for _, gradient in results])

    def hessian_product(self, vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
        calls = zip(self._calls(vector), self._calls(direction))
        return self._gather(
            [_compiled_product(*call, moves[:2]) for call, moves in calls]
        )

    def blocks(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """The corner, and by sample the border, diagonal and sub-diagonal blocks."""
        n, size, n_shared = self.n_samples, self.n_local, self.n_shared
        corner = np.zeros((n_shared, n_shared))
        # Row 0 stands for the sample before the first, and receives only zeros.
        n_rows = len(self.chunks) * CHUNK + 1
        border = np.zeros((n_rows, size, n_shared))
        diagonal, below = np.zeros((2, n_rows, size, size))
        for i, call in enumerate(self._calls(vector)):
            shared_block, rows = map(np.asarray, _hessian(*call))
            corner += shared_block
            rows = rows.transpose(1, 2, 0)
            for lag in (0, 1):
                where = slice(i * CHUNK + lag, (i + 1) * CHUNK + lag)
                own = rows[:, lag * size : (lag + 1) * size]
                border[where] += own[:, :, :n_shared]
                diagonal[where] += own[:, :, n_shared + lag * size :][:, :, :size]
            below[where] = own[:, :, n_shared : n_shared + size]
        border = border[1 : n + 1]
        diagonal = diagonal[1 : n + 1]
        below = below[2 : n + 1]
        if self.time_varying:
            # A first state has no predecessor, so its cross factor stays at zero.
            cross = slice(size - self.n_states**2, size)
            diagonal[self.first, cross, cross] = np.eye(self.n_states**2)
        return corner, border, diagonal, below

    def curvature(self, vector: np.ndarray) -> Curvature:
        corner, border, diagonal, below = self.blocks(vector)
        border = border.reshape(self.n_samples * self.n_local, self.n_shared)
        return Curvature(
            corner, np.asfortranarray(border), band_storage(diagonal, below)
        )

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return vector[: self.n_shared], vector[self.n_shared :].reshape(
            -1, self.n_local
        )

    def _calls(self, vector: np.ndarray) -> list[tuple]:
        shared, local = self._split(vector)
        return [
            (
                shared,
                local[neighbours].reshape(CHUNK, -1),
                (self.model, self.layout, self.rules, samples, i == 0),
            )
            for i, (neighbours, samples) in enumerate(self.chunks)
        ]

    def _gather(self, parts: list[tuple[Array, Array]]) -> np.ndarray:
        """Add up derivatives with respect to the terms' copies of the variables."""
        shared = np.sum([np.asarray(part) for part, _ in parts], axis=0)
        pairs = np.concatenate([part for _, part in parts])[: self.n_samples]
        local = pairs[:, self.n_local :]
        local[:-1] += pairs[1:, : self.n_local]
        return np.concatenate([shared, local.ravel()])
