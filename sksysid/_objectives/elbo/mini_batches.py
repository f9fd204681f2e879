"""The negative ELBO of the convolution family, a piece of a record at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._core.chunks import padded_length, take
from sksysid._core.compiler import compiled
from sksysid._core.records import Step, has_gaps
from sksysid._core.window import Kernel, Window
from sksysid._objectives.data import RecordData
from sksysid._objectives.elbo.bound import Posterior, Rules, Samples, elbo, linear_elbo
from sksysid._objectives.elbo.convolution import in_basis, smoother_mean
from sksysid._objectives.mini_batches import (
    Blocks,
    Evaluation,
    Parts,
    Piece,
    Stack,
    Variables,
    cut,
    per_sample,
    scan_block,
)


class _Batch(NamedTuple):
    signals: Any  # with M more rows at each end
    steps: Step
    y: Any
    weight: Any


def _measure(
    parts: Parts, rules: Rules, basis: Array, variables: Variables, batch: _Batch
) -> tuple[Array, Array]:
    """Return the loss, and the sum of the states."""
    (p, own), (signals, steps, y, weight) = parts.unpack(variables), batch
    before = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), steps)
    opening = jax.tree.map(lambda x: jnp.broadcast_to(x[0], x.shape), steps)
    rows = jnp.arange(len(y))
    samples = Samples(before, steps, y, rows >= 0, rows == 0, weight, opening)
    mean, samples = parts.devices.split((smoother_mean(own, basis, signals), samples))
    posterior = Posterior(mean, own["log_conditional"], own["cross"])
    bound = linear_elbo if parts.model.traits.exact and not rules.pair else elbo
    return -bound(parts.model, p, posterior, samples, rules), weight @ mean


@compiled
def _measure_block(settings: tuple, variables: Variables, block: Stack) -> Any:
    def step(_: None, batch: _Batch) -> Any:
        return None, _measure(*settings, variables, batch)  # type: ignore[call-arg]

    return scan_block(step, None, block)[1]


def _loss(*arguments: Any) -> Array:
    return _measure(*arguments)[0]


def refuse_gaps(has_gaps: Any) -> None:
    if has_gaps:
        raise ValueError(
            "y has missing samples, which a smoother that is trained by mini-batches "
            "cannot bridge. Use PEMSteadyState, or give the stretches between the gaps "
            'as separate records. With no network, optimizer="auto" takes gaps too.'
        )


class ElboBatches:
    """Pieces share a sample with their neighbours, and so add up to the whole bound."""

    def __init__(
        self,
        parts: Parts,
        data: RecordData,
        window: Window,
        rules: Rules,
        basis: np.ndarray,
        size: int,
        held_share: float,
    ) -> None:
        self.parts, self._data, self._window, self._basis = parts, data, window, basis
        spans = window.spans
        self.pieces = cut(spans, size, held_share)
        self._n_rows = padded_length(min(size, max(map(len, spans)))) + 1
        self.loss = Partial(_loss, *parts.devices.put((parts, rules, basis)))
        self.blocks = Blocks(self.pieces, self._read, parts.devices)

    def batches(self, place: int) -> _Batch:
        return self.blocks[place].batches

    def _read(self, piece: Piece) -> _Batch:
        window, reader = self._window, self._data.readers[piece.record]
        first = max(piece.start - 1, window.spans[piece.record].start)
        low, high = first - window.M, piece.stop + window.M
        record = reader.read(max(low, 0), high)
        refuse_gaps(has_gaps([record]))
        signals = self._data.signals(record)
        before, after = (window.padding(signals[end]) for end in (0, -1))
        signals = np.vstack([before[: max(-low, 0)], signals, after])[: high - low]

        own = record.read(first - max(low, 0), piece.stop - max(low, 0))
        rows = np.arange(self._n_rows)
        steps, y = take((own.steps(), own.y), np.minimum(rows, len(own) - 1))
        counted = (rows >= piece.start - first) & (rows < len(own))
        signals = np.pad(signals, [(0, len(rows) - len(own)), (0, 0)], "edge")
        return _Batch(signals, steps, y, 1.0 * counted)

    def evaluate(self, variables: Variables) -> Evaluation:
        measure = partial(
            _measure_block, self.loss.args, self.parts.devices.put(variables)
        )
        losses, states = self.blocks.gathered([*map(measure, self.blocks)])
        return Evaluation(
            per_sample(self.pieces, losses, held_out=False),
            per_sample(self.pieces, losses, held_out=True),
            states.sum(axis=0) / sum(piece.length for piece in self.pieces),
        )

    def found(self, variables: Variables) -> dict[str, Any]:
        own = self.parts.unpack(variables, np)[1]
        return {
            "kernel": Kernel(in_basis(own["weights"], self._basis), own["bias"]),
            "factors": (np.tril(own["log_conditional"]), own["cross"]),
        }
