"""Prediction or simulation errors, as short overlapping runs side by side.

A run starts ``lead`` samples before those that it scores, from the state that the
latest pass over the whole record had there. The lead lets it forget what has gone
stale in that state, and gives the gradient the recent past.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.chunks import padded_length
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Reader, Step
from sksysid._backend.core.equations import Params
from sksysid._backend.criteria.batches import (
    Evaluation,
    Parts,
    Piece,
    Variables,
    cut,
    per_sample,
    read_padded,
)
from sksysid._backend.criteria.predictor import (
    Predictor,
    error_loss,
    opened,
    run_predictor,
)

_SHORTEST_RUN = 64


class _Batch(NamedTuple):
    """Each field has a row for each run."""

    rows: tuple[Step, Any]  # as for `run_predictor`
    scored: Any
    stored: Any  # the first state, as of the latest pass
    opening: Any  # whether the run begins with its record


def _unpack(
    parts: Parts, variables: Variables, xp: Any = jnp
) -> tuple[Params, Predictor]:
    p, own = parts.unpack(variables, xp)
    return p, Predictor(**own, floor=p.get("floor_R"))


def _loss(parts: Parts, variables: Variables, batch: _Batch) -> Array:
    p, predictor = _unpack(parts, variables)
    x0 = variables.first_states[batch.rows[0].record[:, 0]]
    starts = jnp.where(batch.opening[:, None], x0, batch.stored)
    starts = jax.vmap(partial(opened, parts.model, p))(
        starts, batch.rows, batch.opening
    )
    run = partial(run_predictor, parts.model, p, predictor)
    _, (_, errors) = jax.vmap(run)(starts, batch.rows)
    errors = errors._replace(observed=errors.observed & batch.scored[..., None])
    return jax.vmap(partial(error_loss, predictor))(errors).sum()


@compiled
def _advance(
    parts: Parts, variables: Variables, x: Array, rows: tuple, opens: Any
) -> Any:
    p, predictor = _unpack(parts, variables)
    x = opened(parts.model, p, x, rows, opens)
    x, (states, errors) = run_predictor(parts.model, p, predictor, x, rows)
    squares = jnp.stack(
        [jnp.sum(errors.values**2, axis=0), errors.observed.sum(axis=0)]
    )
    return x, states, error_loss(predictor, errors), squares


class ErrorBatches:
    """The loss of the predictor. With no gain it is a simulation."""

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
        stored = self._stored[piece]
        return _Batch(self._read(piece, rows), scored, stored, rows[:, 0] <= 0)

    def evaluate(self, variables: Variables) -> Evaluation:
        losses, stored, state_sum, held_squares = [], {}, 0.0, []
        for piece in self.pieces:
            rows = self._read(piece, piece.start + np.arange(self._n_rows))
            if piece.start == 0:
                x = np.asarray(variables.first_states)[rows[0].record[0]]
                recent = np.tile(x, (self._lead, 1))
            results = _advance(*self.loss.args, variables, x, rows, piece.start == 0)
            x, states, part, squares = map(np.asarray, results)
            states = np.vstack([recent, states])
            stored[piece] = states[self._runs[:, 0]]
            recent = states[piece.length :][: self._lead]
            losses.append(float(part))
            state_sum = state_sum + states[self._lead :][: piece.length].sum(axis=0)
            held_squares.append(squares if piece.held_out else 0 * squares)

        loss = per_sample(self.pieces, losses, held_out=False)
        if np.isfinite(loss) or not self._stored:
            self._stored = stored
        held_out = per_sample(self.pieces, losses, held_out=True)
        if "log_dof" not in self.parts.unpack(variables, np)[1]:
            # The errors' own spread, so that a good model is not blamed for the
            # smaller spread that it has on the training samples.
            total, count = np.sum(held_squares, axis=0)
            held_out = np.sum(np.log(total[count > 0] / count[count > 0] + 1e-300)) / 2
        state_mean = np.divide(state_sum, sum(map(len, self._readers)))
        n_states = len(self.found(variables)["predictor"].gain)
        return Evaluation(loss, float(held_out), state_mean[:n_states])

    def found(self, variables: Variables) -> dict[str, Any]:
        return {"predictor": _unpack(self.parts, variables, np)[1]}

    def _read(self, piece: Piece, rows: np.ndarray) -> tuple[Step, np.ndarray]:
        steps, y = read_padded(self._readers[piece.record], rows)
        real = (rows >= 0) & (rows < piece.stop)
        return steps._replace(duration=steps.duration * real), y
