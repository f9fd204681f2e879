"""Mini-batches: pieces of records, their loss, and the blocks that a device holds."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sksysid._core.chunks import padded_length, take
from sksysid._core.equations import Equations, Params
from sksysid._core.layout import Layout
from sksysid._core.networks import Layers
from sksysid._core.records import Reader, Step
from sksysid._core.resources import Devices

_FEWEST_SLOTS = 32  # so that all short records share their compiled code
_PARTS = 64  # of a full block, which the host holds one at a time


class Stack(NamedTuple):
    batches: Any  # stacked, with spare slots at the end
    count: Any


class Blocks:
    """The batches of some pieces, in their order. A block lasts until the next."""

    def __init__(
        self, pieces: Sequence[Any], read: Callable[[Any], Any], devices: Devices
    ) -> None:
        self._pieces, self._read, self._devices = pieces, read, devices
        n_bytes = sum(np.asarray(x).nbytes for x in jax.tree.leaves(read(pieces[0])))
        most = max(devices.room // n_bytes, 1)
        self.size = min(padded_length(len(pieces), _FEWEST_SLOTS), most)
        self._part = min(max(most // _PARTS, 1), self.size)
        self.size -= self.size % self._part if self.size == most else 0
        self.spans = [
            range(start, min(start + self.size, len(pieces)))
            for start in range(0, len(pieces), self.size)
        ]
        self._kept: dict[int, Stack] = {}

    def __iter__(self) -> Iterator[Stack]:
        return map(self.__getitem__, range(len(self.spans)))

    def __getitem__(self, place: int) -> Stack:
        if place not in self._kept:
            spent = self._kept.popitem()[1].batches if self._kept else None
            self._kept[place] = self._load(self.spans[place], spent)
        return self._kept[place]

    def _load(self, span: range, batches: Any) -> Stack:
        """Write over the batches of the last block, if there was one."""
        put = self._devices.put
        for start in range(0, self.size, self._part):
            slots = range(start, min(start + self._part, self.size))
            chosen = [span[min(slot, len(span) - 1)] for slot in slots]
            read = {k: self._read(self._pieces[k]) for k in set(chosen)}
            part = put(jax.tree.map(lambda *x: np.stack(x), *map(read.get, chosen)))
            if self._part == self.size:
                batches = part
            elif batches is None:
                batches = _widened(part, self.size)
            else:
                batches = _filled(batches, part, put(np.int64(start)))
            jax.block_until_ready(batches)  # so that parts do not queue up
        return Stack(batches, put(np.int64(len(span))))

    def gathered(self, results: list[Any]) -> Any:
        """Return what `scan_block` gave for each block, with a row for each piece."""
        whole = jax.tree.map(lambda *x: np.concatenate(x), *jax.device_get(results))
        return take(whole, slice(len(self._pieces)))


@partial(jax.jit, static_argnames="size")
def _widened(part: Any, size: int) -> Any:
    return jax.tree.map(
        lambda x: jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)), part
    )


@partial(jax.jit, donate_argnames="batches")  # in place, so a block is held once
def _filled(batches: Any, part: Any, start: Any) -> Any:
    write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return jax.tree.map(write, batches, part)


def scan_block(step: Callable[[Any, Any], Any], carry: Any, block: Stack) -> Any:
    """Like ``jax.lax.scan`` over its batches, but spare slots cost nothing."""
    step = jax.jit(step)  # so that it is traced once
    shapes = jax.eval_shape(step, carry, take(block.batches, 0))[1]
    size = len(jax.tree.leaves(block.batches)[0])

    def advance(k: Any, both: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, found = step(both[0], take(block.batches, k))
        return carry, jax.tree.map(lambda rows, x: rows.at[k].set(x), both[1], found)

    rows = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, block.count, advance, (carry, rows))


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
