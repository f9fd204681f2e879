"""What the mini-batch optimiser is given: pieces of records, and their loss."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.chunks import take
from sksysid._backend.core.contracts import Reader, Step
from sksysid._backend.core.devices import Devices
from sksysid._backend.core.equations import Equations, Params
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.networks import Layers
from sksysid._backend.criteria.blocks import Blocks


class Piece(NamedTuple):
    """The contiguous samples of one mini-batch."""

    record: int
    start: int
    stop: int
    held_out: bool

    @property
    def length(self) -> int:
        return self.stop - self.start


class Variables(NamedTuple):
    """The three kinds of variable, which need different steps."""

    vector: Any  # the model's free entries, then those of the smoother or predictor
    layers: dict[str, Layers]  # networks, by their keys in the parameters
    first_states: Any  # (n_records, n_states), of a predictor


class Parts(NamedTuple):
    """How `Variables` divide into the model's parameters and the objective's own."""

    model: Equations
    model_layout: Layout
    own_layout: Layout
    devices: Devices

    def start(self) -> np.ndarray:
        return np.append(self.model_layout.start(), self.own_layout.start())

    def unpack(self, variables: Variables, xp: Any = jnp) -> tuple[Params, Params]:
        theta, rest = xp.split(variables.vector, [self.model_layout.size])
        p, own = self.model_layout.unpack(theta, xp), self.own_layout.unpack(rest, xp)
        for key, layers in variables.layers.items():
            (p if key in p else own)[key] = layers
        return p, own

    def penalty(self, variables: Variables) -> Array:
        p, own = self.unpack(variables)
        return self.model.penalty(p, own.get("gain"))


class Evaluation(NamedTuple):
    """The result of one pass over all the data. Losses are per sample."""

    loss: float  # of the training samples, with no penalty
    held_out: float  # of the others; 0 if there are none
    state_mean: np.ndarray


class BatchObjective(Protocol):
    """A negative log-density that is a sum over pieces of the records."""

    parts: Parts
    pieces: list[Piece]
    blocks: Blocks
    loss: Partial  # of (variables, batch), in nats; a pytree, which ``jit`` can take

    def batches(self, place: int) -> Any:
        """Return those of one block, stacked on the device."""

    def evaluate(self, variables: Variables) -> Evaluation:
        """The exact loss. This comes before the first call of `batches`."""

    def found(self, variables: Variables) -> dict[str, Any]:
        """The smoother or the predictor, as fields of an estimate."""


def per_sample(pieces: list[Piece], losses: np.ndarray, held_out: bool) -> float:
    chosen = [i for i, piece in enumerate(pieces) if piece.held_out == held_out]
    count = sum(pieces[i].length for i in chosen)
    return float(losses[chosen].sum()) / max(count, 1)


def cut(spans: list[range], size: int, held_share: float) -> list[Piece]:
    """Pieces of at most ``size`` samples, in order. Each span's end is held out."""
    pieces = []
    for record, span in enumerate(spans):
        split = span.stop - int(held_share * len(span))
        for start, stop in (span.start, split), (split, span.stop):
            # Equal lengths, since Adam would scale a remnant's noisy gradient up.
            edges = np.linspace(start, stop, -((start - stop) // size) + 1).astype(int)
            pieces += [
                Piece(record, int(low), int(high), start == split)
                for low, high in zip(edges, edges[1:])
            ]
    return pieces


def read_padded(reader: Reader, rows: np.ndarray) -> tuple[Step, np.ndarray]:
    """Steps and outputs by number. The first and last stand for those outside."""
    rows = np.clip(rows, 0, len(reader) - 1)
    record = reader.read(int(rows.min()), int(rows.max()) + 2)
    return take((record.steps(), record.y), rows - rows.min())
