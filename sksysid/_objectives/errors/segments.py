"""The errors of a predictor on many segments at once, each from a state of its own.

::

    e[k]   = y[k] - measurement_mean(x[k])
    x[k+1] = transition_mean(x[k] + p["gain"] e[k])

Without a gain it is a simulation. The segments are read a batch at a time.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import padded_length
from sksysid._core.compiler import compiled
from sksysid._core.densities import multiply
from sksysid._core.equations import Equations, Params
from sksysid._core.records import Reader, Record, Step
from sksysid._core.system import LinearSystem
from sksysid._filters.update import rollout_step

BATCH_ROWS, WHOLE = 12_288, 32_768  # the second is the longest segment
_KEPT_BATCHES = 16
SEGMENT, _LEAD = 1024, 192
_FORGOTTEN = 3e-3  # of the impulse response's energy, after half the lead


class SegmentBatch(NamedTuple):
    """Time runs down the first axis. Padding has no outputs."""

    u: np.ndarray  # (length, n_segments, n_inputs)
    y: np.ndarray
    is_real: np.ndarray  # (length, n_segments)


class _Span(NamedTuple):
    reader: Reader
    start: int
    stop: int
    lead: int


class Segments:
    """Records that are cut evenly. Each batch is spread over all of the data.

    With a ``lead``, a segment inside a record starts from zero so many rows early, and
    those rows do not count. It is then *led*: it has no first state to estimate.
    """

    def __init__(
        self, readers: Sequence[Reader], lead: int = 0, longest: int = SEGMENT
    ) -> None:
        spans = []
        for reader in readers:
            edges = np.linspace(0, len(reader), -(-len(reader) // longest) + 1)
            edges = edges.astype(int).tolist()
            spans += [_Span(reader, a, b, min(a, lead)) for a, b in pairwise(edges)]
        counted = max(span.stop - span.start for span in spans)
        self.length = padded_length(counted + max(span.lead for span in spans), 32, 8)
        self.n_batches = -(-len(spans) // max(BATCH_ROWS // counted, 1))
        self.width = padded_length(-(-len(spans) // self.n_batches), 1, 8)
        self.is_led = np.zeros((self.n_batches, self.width), bool)
        self._spans = [spans[k :: self.n_batches] for k in range(self.n_batches)]
        for flags, own in zip(self.is_led, self._spans):
            flags[: len(own)] = [span.lead > 0 for span in own]
        self._kept: dict[int, SegmentBatch] = {}

    def openings(self, place: int, margin: int) -> Iterator[tuple[int, Record, int]]:
        """Yield each segment that is not led, rows around its start, and that row."""
        for k, (reader, start, _, lead) in enumerate(self._spans[place]):
            if not lead:
                before = min(start, margin)
                yield k, reader.read(start - before, start + margin), before

    def starts_in(self, other: "Segments", states: Iterable[np.ndarray]) -> np.ndarray:
        """Return the first states, from the ``states`` of each batch of another cut."""
        wanted, found = defaultdict(list), dict[tuple[int, int], np.ndarray]()
        for span in (span for own in self._spans for span in own):
            wanted[id(span.reader)].append(span.start)
        for spans, x in zip(other._spans, states):
            for k, (reader, start, stop, lead) in enumerate(spans):
                for row in (row for row in wanted[id(reader)] if start <= row < stop):
                    found[id(reader), row] = x[row - start + lead, k].copy()
        x0 = np.zeros((self.n_batches, self.width, x.shape[2]))
        for own, spans in zip(x0, self._spans):
            own[: len(spans)] = [found[id(s.reader), s.start] for s in spans]
        return x0

    def batches(self, count: int) -> Iterator[SegmentBatch]:
        """Yield the first ones."""
        return map(self.batch, range(count))

    def batch(self, place: int) -> SegmentBatch:
        batch = self._kept.get(place) or self._read(self._spans[place])
        if place < _KEPT_BATCHES:
            self._kept[place] = batch
        return batch

    def _read(self, spans: list[_Span]) -> SegmentBatch:
        first, shape = spans[0].reader.read(0, 1), (self.length, self.width)
        u = np.zeros((*shape, first.u.shape[1]))
        y, is_real = np.full((*shape, first.y.shape[1]), np.nan), np.zeros(shape, bool)
        for k, (reader, start, stop, lead) in enumerate(spans):
            record = reader.read(start - lead, stop)
            u[: len(record), k], is_real[: len(record), k] = record.u, True
            y[lead : len(record), k] = record.y[lead:]
        return SegmentBatch(u, y, is_real)


def lead_for(system: LinearSystem) -> int:
    """Return the rows that lead a segment in, if the plant forgets within them.

    A first state for each segment would let a spare mode that never decays fit a hum or
    a drift, and the simulation of a whole record might then diverge.
    """
    pulse, energies = system.B, []
    for _ in range(SEGMENT):
        energies.append(np.sum((system.C @ pulse) ** 2))
        pulse = system.A @ pulse
    return _LEAD if sum(energies[_LEAD // 2 :]) < _FORGOTTEN * sum(energies) else 0


def _advance(model: Equations, p: Params, x: Array, row: SegmentBatch) -> Array:
    """Return the next state, and then the error."""
    correction = partial(multiply, p["gain"]) if "gain" in p else None
    step = Step(row.u, row.u, 1.0, 0)
    following, error = rollout_step(model, p, x, step, row.y, correction)
    return jnp.concatenate([jnp.where(row.is_real, following, x), error])


@compiled
def run_segments(model: Equations, p: Params, x0: Array, batch: SegmentBatch) -> Any:
    """Return the states and the errors, with zero for a missing one."""

    def advance(x: Array, row: SegmentBatch) -> tuple[Array, tuple[Array, Array]]:
        following, error = jnp.split(_advance(model, p, x, row), [len(x)])
        return following, (x, error)

    return jax.lax.scan(jax.vmap(advance), x0, batch)[1]


@compiled
def segment_slopes(
    model: Equations, moving: Params, held: Params, x0: Array, batch: SegmentBatch
) -> Array:
    """Return the errors' Jacobian in the ``moving`` entries, and then the first state.

    Carrying the Jacobians of single steps forward is far cheaper than ``jacfwd``.
    """
    n_segments, n_states = x0.shape
    size = sum(leaf.size for leaf in jax.tree.leaves(moving))

    def advance(carry: tuple[Array, Array], row: SegmentBatch) -> Any:
        x, slopes = carry
        (by_p, by_x), both = jax.jacrev(
            lambda own, x: (_advance(model, held | own, x, row),) * 2, (0, 1), True
        )(moving, x)
        parts = [part.reshape(len(both), -1) for part in jax.tree.leaves(by_p)]
        total = jnp.hstack([*parts, jnp.zeros((len(both), n_states))])
        total += sum(by_x[:, k, None] * slopes[k] for k in range(n_states))
        return (both[:n_states], total[:n_states]), total[n_states:]

    first = jnp.tile(np.eye(n_states, size + n_states, size), (n_segments, 1, 1))
    return jax.lax.scan(jax.vmap(advance), (x0, first), batch)[1]
