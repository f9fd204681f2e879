"""The negative ELBO of the convolution family, a piece of a record at a time."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.chunks import padded_length, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import has_gaps
from sksysid._backend.core.window import Kernel, Window
from sksysid._backend.criteria.batches import (
    Evaluation,
    Parts,
    Piece,
    Variables,
    cut,
    per_sample,
)
from sksysid._backend.criteria.data import RecordData
from sksysid._backend.criteria.elbo import Rules, Samples, elbo, make_samples
from sksysid._backend.criteria.posterior import Posterior
from sksysid._backend.criteria.smoother import in_basis, smoother_mean


def _measure(
    parts: Parts, rules: Rules, basis: Array, variables: Variables, batch: tuple
) -> tuple[Array, Array]:
    """The loss, and the sum of the states. The signals have M more rows at each end."""
    (p, own), (signals, samples) = parts.unpack(variables), batch
    mean = smoother_mean(own, basis, signals)
    posterior = Posterior(mean, own["log_conditional"], own["cross"])
    return -elbo(parts.model, p, posterior, samples, rules), samples.weight @ mean


_compiled_measure = compiled(_measure)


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
        self.loss = Partial(_loss, *jax.device_put((parts, rules, basis)))

    def batch(self, piece: Piece) -> tuple[np.ndarray, Samples]:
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
        samples = take(make_samples(own), np.minimum(rows, len(own) - 1))
        counted = (rows >= piece.start - first) & (rows < len(own))
        signals = np.pad(signals, [(0, len(rows) - len(own)), (0, 0)], "edge")
        return signals, samples._replace(weight=1.0 * counted)

    def evaluate(self, variables: Variables) -> Evaluation:
        measure = partial(_compiled_measure, *self.loss.args, variables)
        losses, state_sum = [], 0.0
        for piece in self.pieces:
            loss, states = measure(self.batch(piece))
            losses.append(float(loss))
            state_sum = state_sum + np.asarray(states)
        return Evaluation(
            per_sample(self.pieces, losses, held_out=False),
            per_sample(self.pieces, losses, held_out=True),
            np.divide(state_sum, sum(piece.length for piece in self.pieces)),
        )

    def found(self, variables: Variables) -> dict[str, Any]:
        own = self.parts.unpack(variables, np)[1]
        return {
            "kernel": Kernel(in_basis(own["weights"], self._basis), own["bias"]),
            "factors": (np.tril(own["log_conditional"]), own["cross"]),
        }
