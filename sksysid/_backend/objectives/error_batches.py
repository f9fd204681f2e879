"""Prediction or simulation errors, as short overlapping runs side by side.

A run starts ``lead`` samples before those that it scores, from the state that the
latest pass over the whole record had there. The lead lets it forget what has gone
stale in that state, and gives the gradient the recent past.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.model import Params
from sksysid._backend.objectives.batches import Evaluation, Parts, Variables, per_sample
from sksysid._backend.objectives.pieces import (
    Piece,
    Reader,
    cut,
    padded_length,
    read_padded,
)
from sksysid._backend.objectives.predictor import Predictor, error_loss, run_predictor
from sksysid._backend.objectives.problem import Solution

_SHORTEST_RUN = 64


class _Batch(NamedTuple):
    """All fields but the last have a row for each run."""

    inputs: tuple  # as for `run_predictor`
    scored: Any
    stored: Any  # the first state, as of the latest pass
    opening: Any  # whether the run begins with its record
    record: Any


def _unpack(
    parts: Parts, variables: Variables, xp: Any = jnp
) -> tuple[Params, Predictor]:
    p, own = parts.unpack(variables, xp)
    return p, Predictor(**own, floor=p.get("floor_R"))


def _loss(parts: Parts, variables: Variables, batch: _Batch) -> Array:
    p, predictor = _unpack(parts, variables)
    x0 = variables.first_states[batch.record]
    starts = jnp.where(batch.opening[:, None], x0, batch.stored)
    _, (_, errors) = jax.vmap(Partial(run_predictor, parts.frozen.model, p, predictor))(
        starts, batch.inputs
    )
    observed = ~jnp.isnan(batch.inputs[2]) & batch.scored[..., None]
    rows = -1, errors.shape[-1]
    return error_loss(predictor, errors.reshape(rows), observed.reshape(rows))


@compiled
def _advance(parts: Parts, variables: Variables, x: Array, inputs: tuple) -> Any:
    p, predictor = _unpack(parts, variables)
    x, (states, errors) = run_predictor(parts.frozen.model, p, predictor, x, inputs)
    observed = ~jnp.isnan(inputs[2]) & inputs[3][:, None]
    squares = jnp.stack([jnp.sum(errors**2, axis=0), observed.sum(axis=0)])
    return x, states, error_loss(predictor, errors, observed), squares


class ErrorBatches:
    """The loss of the constant-gain predictor. With no gain it is a simulation."""

    def __init__(
        self,
        parts: Parts,
        readers: list[Reader],
        lead: int,
        size: int,
        held_share: float,
    ) -> None:
        self.parts, self._readers = parts, readers
        self.pieces = cut([range(len(r)) for r in readers], size, held_share)
        self.loss = Partial(_loss, jax.device_put(parts))
        self._n_rows = padded_length(min(size, max(map(len, readers))))
        stride = min(max(lead, _SHORTEST_RUN), self._n_rows)
        self._lead = lead
        self._runs = np.arange(0, self._n_rows, stride)[:, None]
        self._steps = np.arange(-lead, stride)
        self._stored: dict[Piece, np.ndarray] = {}

    def batch(self, piece: Piece) -> _Batch:
        rows = piece.start + self._runs + self._steps
        scored = (self._steps >= 0) & (rows < piece.stop)
        inputs, stored = self._inputs(piece, rows), self._stored[piece]
        return _Batch(inputs, scored, stored, rows[:, 0] <= 0, np.int64(piece.record))

    def evaluate(self, variables: Variables) -> Evaluation:
        losses, stored, state_sum, held_squares = [], {}, 0.0, []
        for piece in self.pieces:
            if piece.start == 0:
                x = np.asarray(variables.first_states)[piece.record]
                recent = np.tile(x, (self._lead, 1))
            inputs = self._inputs(piece, piece.start + np.arange(self._n_rows))
            results = _advance(*self.loss.args, variables, x, inputs)
            x, states, part, squares = map(np.asarray, results)
            states = np.vstack([recent, states])
            stored[piece] = states[self._runs[:, 0]]
            recent = states[piece.length :][: self._lead]
            losses.append(float(part))
            state_sum = state_sum + states[self._lead :][: piece.length].sum(axis=0)
            held_squares.append(squares * piece.held_out)

        loss = per_sample(self.pieces, losses, held_out=False)
        if np.isfinite(loss) or not self._stored:
            self._stored = stored
        held_out = per_sample(self.pieces, losses, held_out=True)
        if "log_dof" not in self.parts.unpack(variables, np)[1]:
            # The errors' own spread, so that a good model is not blamed for the
            # smaller spread that it has on the training samples.
            total, count = np.sum(held_squares, axis=0)
            held_out = np.sum(np.log(total[count > 0] / count[count > 0] + 1e-300)) / 2
        n_samples = sum(map(len, self._readers))
        return Evaluation(loss, float(held_out), np.divide(state_sum, n_samples))

    def describe(self, variables: Variables, solution: Solution) -> None:
        solution.predictor = _unpack(self.parts, variables, np)[1]

    def _inputs(self, piece: Piece, rows: np.ndarray) -> tuple:
        extended = np.concatenate([rows, rows[..., -1:] + 1], axis=-1)
        u, y = read_padded(self._readers[piece.record], extended)
        real = (rows >= 0) & (rows < piece.stop)
        return u[..., :-1, :], u[..., 1:, :], y[..., :-1, :], real
