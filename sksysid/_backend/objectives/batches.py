"""What the mini-batch optimiser is given."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.networks import Layers
from sksysid._backend.objectives.pieces import Piece
from sksysid._backend.objectives.problem import Solution


class Variables(NamedTuple):
    """The three kinds of variable, which need different steps."""

    vector: Any  # the model's free entries, then those of the smoother or predictor
    layers: dict[str, Layers]  # networks, by their keys in the parameters
    first_states: Any  # (n_records, n_states), of a predictor


class Parts(NamedTuple):
    """How `Variables` divide into the model's parameters and the objective's own."""

    frozen: Snapshot
    model_layout: Layout
    own_layout: Layout

    def start(self) -> np.ndarray:
        return np.append(self.model_layout.start(), self.own_layout.start())

    def unpack(self, variables: Variables, xp: Any = jnp) -> tuple[Params, Params]:
        theta, rest = xp.split(variables.vector, [self.model_layout.size])
        p, own = self.model_layout.unpack(theta, xp), self.own_layout.unpack(rest, xp)
        for key, layers in variables.layers.items():
            (p if key in p else own)[key] = layers
        return p, own

    def penalty(self, variables: Variables) -> Array:
        return jnp.asarray(self.frozen.model.penalty(self.unpack(variables)[0]), float)


class Evaluation(NamedTuple):
    """The result of one pass over all the data. Losses are per sample."""

    loss: float  # of the training samples, with no penalty
    held_out: float  # of the others; 0 if there are none
    state_mean: np.ndarray


class BatchObjective(Protocol):
    """A negative log-density that is a sum over pieces of the records."""

    parts: Parts
    pieces: list[Piece]
    loss: Partial  # of (variables, batch), in nats; a pytree, which ``jit`` can take

    def batch(self, piece: Piece) -> Any:
        """Arrays on the host, with the same shapes for all pieces."""

    def evaluate(self, variables: Variables) -> Evaluation:
        """The exact loss. This comes before the first call of `batch`."""

    def describe(self, variables: Variables, solution: Solution) -> None:
        """Add the smoother or the predictor to a solution."""


def per_sample(pieces: list[Piece], losses: list[Any], held_out: bool) -> float:
    chosen = [i for i, piece in enumerate(pieces) if piece.held_out == held_out]
    count = sum(pieces[i].length for i in chosen)
    return sum(float(losses[i]) for i in chosen) / max(count, 1)
