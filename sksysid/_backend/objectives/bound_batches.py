"""The negative ELBO of the convolution family, a piece of a record at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Options
from sksysid._backend.core.model import count_states
from sksysid._backend.core.window import Kernel, Standardiser, choose_boundary
from sksysid._backend.objectives.batches import Evaluation, Parts, Variables, per_sample
from sksysid._backend.objectives.elbo import Rules, elbo, make_rules
from sksysid._backend.objectives.pieces import (
    Piece,
    Reader,
    cut,
    padded_length,
    read_padded,
)
from sksysid._backend.objectives.posterior import Posterior
from sksysid._backend.objectives.problem import Solution
from sksysid._backend.objectives.smoother import in_basis, smoother_mean


class _Batch(NamedTuple):
    signals: Any  # standardised [y; u], with M more rows at each end
    u: Any
    y: Any
    mask: Any  # false for padding
    prior: Any  # whether the first row starts a record, or is only a predecessor


def _measure(
    parts: Parts, rules: Rules, basis: Array, variables: Variables, batch: _Batch
) -> tuple[Array, Array]:
    """The loss, and the mean state."""
    p, own = parts.unpack(variables)
    mean = smoother_mean(own, basis, batch.signals)
    posterior = Posterior(mean, own["log_conditional"], own["cross"])
    model, (_, u, y, mask, prior) = parts.frozen.model, batch
    bound = elbo(model, p, posterior, u, y, rules, mask, prior)
    return -bound, jnp.mean(mean, axis=0, where=mask[:, None])


_compiled_measure = compiled(_measure)


def _loss(
    parts: Parts, rules: Rules, basis: Array, variables: Variables, batch: _Batch
) -> Array:
    return _measure(parts, rules, basis, variables, batch)[0]


class BoundBatches:
    """Pieces share a sample with their neighbours, and so add up to the whole bound."""

    def __init__(
        self,
        parts: Parts,
        readers: list[Reader],
        standardiser: Standardiser,
        basis: np.ndarray,
        options: Options,
        size: int,
        held_share: float,
    ) -> None:
        self.parts, self._readers = parts, readers
        self._standardiser, self._basis, self._M = standardiser, basis, options.M
        self._boundaries = [
            choose_boundary(options.boundary, len(reader), options.M)
            for reader in readers
        ]
        margins = [options.M * (rule == "margin") for rule in self._boundaries]
        self._spans = [range(m, len(r) - m) for m, r in zip(margins, readers)]
        self.pieces = cut(self._spans, size, held_share)
        self._n_rows = padded_length(min(size, max(map(len, self._spans)))) + 1

        layout = parts.model_layout
        n_states = count_states(layout.unflatten(layout.values))
        settings = options.quadrature, options.n_points, options.seed
        rules = make_rules(parts.frozen.model, n_states, *settings)
        self.loss = Partial(_loss, *jax.device_put((parts, rules, basis)))

    def batch(self, piece: Piece) -> _Batch:
        reader, M = self._readers[piece.record], self._M
        prior = piece.start == self._spans[piece.record].start
        rows = piece.start - (not prior) + np.arange(-M, self._n_rows + M)
        u, y = read_padded(reader, rows)
        if np.isnan(y).any():
            raise ValueError(
                "y has missing samples, which a smoother that is trained by "
                "mini-batches cannot bridge. Use PEMSteadyState, or give the stretches "
                "between the gaps as separate records. With no network, "
                'optimizer="auto" takes gaps too.'
            )
        centre, scale = self._standardiser
        signals = (np.hstack([y, u]) - centre) / scale
        if self._boundaries[piece.record] == "zeros":
            signals[(rows < 0) | (rows >= len(reader))] = 0.0
        middle = slice(M, M + self._n_rows)
        mask = rows[middle] < piece.stop
        return _Batch(signals, u[middle], y[middle], mask, np.bool_(prior))

    def evaluate(self, variables: Variables) -> Evaluation:
        losses, state_sum = [], 0.0
        for piece in self.pieces:
            loss, mean = _compiled_measure(
                *self.loss.args, variables, self.batch(piece)
            )
            losses.append(float(loss))
            state_sum = state_sum + piece.length * np.asarray(mean)
        return Evaluation(
            per_sample(self.pieces, losses, held_out=False),
            per_sample(self.pieces, losses, held_out=True),
            np.divide(state_sum, sum(map(len, self._spans))),
        )

    def describe(self, variables: Variables, solution: Solution) -> None:
        own = self.parts.unpack(variables, np)[1]
        kernel = Kernel(in_basis(own["weights"], self._basis), own["bias"])
        solution.kernel = self._standardiser.to_data_units(kernel)
        factors = np.tril(own["log_conditional"]), own["cross"]
        solution.posteriors = [Posterior(solution.state_means[0], *factors)]
