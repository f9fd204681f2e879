"""Prediction or simulation errors, as short overlapping runs side by side.

A run starts ``lead`` samples before those that it scores, from the state that the
latest pass over the whole record had there. The lead lets it forget what has gone
stale in that state, and gives the gradient the recent past.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._core.chunks import padded_length, take
from sksysid._core.compiler import compiled
from sksysid._core.equations import Params
from sksysid._core.records import Reader, Step
from sksysid._objectives.errors.predictor import (
    Predictor,
    error_loss,
    opened,
    run_predictor,
)
from sksysid._objectives.mini_batches import (
    Blocks,
    Evaluation,
    Parts,
    Piece,
    Stack,
    Variables,
    cut,
    per_sample,
    read_padded,
    scan_block,
)

_SHORTEST_RUN = 64


class _Rows(NamedTuple):
    """Those of a piece, after its lead."""

    rows: tuple[Step, Any]  # as for `run_predictor`
    start: Any
    length: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Runs:
    lead: int
    stride: int
    count: int

    @property
    def rows(self) -> np.ndarray:
        """Return the places of each one's among a piece's."""
        starts = self.stride * np.arange(self.count)
        return starts[:, None] + np.arange(self.lead + self.stride)


def _unpack(
    parts: Parts, variables: Variables, xp: Any = jnp
) -> tuple[Params, Predictor]:
    p, own = parts.unpack(variables, xp)
    return p, Predictor(**own, floor=p.get("floor_R"))


def _loss(
    parts: Parts, runs: _Runs, variables: Variables, batch: tuple[_Rows, Array]
) -> Array:
    """The batch has each run's first state, as of the latest pass."""
    (p, predictor), (piece, stored) = _unpack(parts, variables), batch
    opens = piece.start + runs.rows[:, 0] <= runs.lead
    x0 = variables.first_states[piece.rows[0].record[0]]
    starts = jnp.where(opens[:, None], x0, stored)
    starts, rows, opens = parts.devices.split(
        (starts, take(piece.rows, runs.rows), opens)
    )
    starts = jax.vmap(partial(opened, parts.model, p))(starts, rows, opens)
    run = partial(run_predictor, parts.model, p, predictor)
    _, (_, errors) = jax.vmap(run)(starts, rows)
    scored = runs.rows[0, :, None] >= runs.lead
    errors = errors._replace(observed=errors.observed & scored)
    return jax.vmap(partial(error_loss, predictor))(errors).sum()


@compiled
def _advance(
    parts: Parts, runs: _Runs, variables: Variables, recent: Array, block: Stack
) -> Any:
    """Run through a block. ``recent`` has a lead's states, and then the next one."""
    p, predictor = _unpack(parts, variables)

    def advance(recent: Array, piece: _Rows) -> Any:
        rows, opens = take(piece.rows, slice(runs.lead, None)), piece.start == 0
        recent = jnp.where(opens, variables.first_states[rows[0].record[0]], recent)
        x = opened(parts.model, p, recent[-1], rows, opens)
        x, (own, errors) = run_predictor(parts.model, p, predictor, x, rows)
        squares = jnp.stack([errors.values**2, errors.observed]).sum(axis=1)
        states = jnp.vstack([recent[:-1], own, x])
        recent = jax.lax.dynamic_slice_in_dim(states, piece.length, len(recent))
        total = jnp.where(jnp.arange(len(own))[:, None] < piece.length, own, 0).sum(0)
        sums = error_loss(predictor, errors), squares, total
        return recent, (states[runs.rows[:, 0]], sums)

    return scan_block(advance, recent, block)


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
        n_rows = padded_length(min(size, max(map(len, readers))))
        stride = min(max(lead, _SHORTEST_RUN), n_rows)
        self._runs = _Runs(lead, stride, -(-n_rows // stride))
        self.loss = Partial(_loss, parts.devices.put(parts), self._runs)
        self.blocks = Blocks(self.pieces, self._read, parts.devices)
        self._stored: list[Array] = []

    def batches(self, place: int) -> tuple[_Rows, Array]:
        return self.blocks[place].batches, self._stored[place]

    def evaluate(self, variables: Variables) -> Evaluation:
        recent = np.zeros((self._runs.lead + 1, variables.first_states.shape[1]))
        (there, recent), stored, sums = (
            self.parts.devices.put((variables, recent)),
            [],
            [],
        )
        for block in self.blocks:
            recent, found = _advance(*self.loss.args, there, recent, block)
            stored.append(found[0])
            sums.append(found[1])
        losses, squares, states = self.blocks.gathered(sums)

        loss = per_sample(self.pieces, losses, held_out=False)
        if np.isfinite(loss) or not self._stored:
            self._stored = stored
        held_out = per_sample(self.pieces, losses, held_out=True)
        if "log_dof" not in self.parts.unpack(variables, np)[1]:
            # The errors' own spread, so that a good model is not blamed for the
            # smaller spread that it has on the training samples.
            total, count = squares[[piece.held_out for piece in self.pieces]].sum(0)
            held_out = np.sum(np.log(total[count > 0] / count[count > 0] + 1e-300)) / 2
        state_mean = states.sum(axis=0) / sum(map(len, self._readers))
        n_states = len(self.found(variables)["predictor"].gain)
        return Evaluation(loss, float(held_out), state_mean[:n_states])

    def found(self, variables: Variables) -> dict[str, Any]:
        return {"predictor": _unpack(self.parts, variables, np)[1]}

    def _read(self, piece: Piece) -> _Rows:
        runs = self._runs
        rows = piece.start + np.arange(-runs.lead, runs.count * runs.stride)
        steps, y = read_padded(self._readers[piece.record], rows)
        real = (rows >= 0) & (rows < piece.stop)
        steps = steps._replace(duration=steps.duration * real)
        return _Rows((steps, y), piece.start, piece.length)
