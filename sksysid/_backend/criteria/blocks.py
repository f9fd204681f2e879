"""Mini-batches that go to the device in large blocks, and stay there if all fit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sksysid._backend.core.chunks import padded_length, take
from sksysid._backend.core.devices import Devices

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
