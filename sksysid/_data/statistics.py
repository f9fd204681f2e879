"""One pass over the data, in chunks, to lag moments and a bounded excerpt.

Missing outputs are filled in, and listed so that a cost can take that back. Records
that wait for their survey get it in the same pass.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from sksysid._core.delays import delay_inputs
from sksysid._core.options import TRANSIENT
from sksysid._core.progress import progress
from sksysid._core.records import Record, kept_of_stream
from sksysid._core.resources import allowed_threads, one_blas_thread
from sksysid._core.units import fill_gaps
from sksysid._data.blocks import check_block
from sksysid._data.dataset import Source, unknown_rows
from sksysid._data.moments import LagMoments
from sksysid._data.screening.finds import Find, Mends, level_changes
from sksysid._data.screening.survey import MARGIN_ROWS, survey

_MOST_THREADS = 4  # each holds a chunk, and memory bandwidth limits them soon
_FAN_IN = 8


class Stretch(NamedTuple):
    """Unbroken rows ``[y; u]``, less the origin, with the inputs delayed."""

    moments: LagMoments
    pieces: list[tuple[int, np.ndarray]]  # of the excerpt, by position in the stream
    # Positions of the rows that lack an output, those rows as filled, and what they
    # lack.
    gaps: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...] = ()
    finds: tuple[Find, ...] = ()  # of the survey in this pass

    def then(self, later: "Stretch") -> "Stretch":
        size = len(self.moments.sums)
        earlier = self.shifted(level_changes(later.finds, size)[0])
        later = later.shifted(level_changes(self.finds, size)[1])
        pieces = list(earlier.pieces)
        for start, rows in later.pieces:
            if pieces and pieces[-1][0] + len(pieces[-1][1]) == start:
                start, before = pieces.pop()
                rows = np.vstack([before, rows])
            pieces.append((start, rows))
        moments, gaps = earlier.moments.then(later.moments), earlier.gaps + later.gaps
        return Stretch(moments, pieces, gaps, earlier.finds + later.finds)

    def shifted(self, change: np.ndarray) -> "Stretch":
        """Return it with a constant added to each channel."""
        if not (change.any() and self.moments.n_rows):
            return self
        return self._replace(
            moments=self.moments.mapped(-change, np.eye(len(change))),
            pieces=[(start, rows + change) for start, rows in self.pieces],
            gaps=tuple((at, rows + change, lack) for at, rows, lack in self.gaps),
        )


@dataclass(frozen=True)
class SufficientStatistics:
    """The records so far. It depends on the stream, not on how that was chunked."""

    origin: np.ndarray  # each channel's first value; subtracting it saves digits
    delays: np.ndarray
    max_lag: int
    stretches: list[Stretch]
    recent_inputs: np.ndarray  # the last record's last rows, which the delays need
    at_rest: bool
    # Of each record that the latest pass surveyed.
    finds: list[list[Find]] = field(default_factory=list, metadata=TRANSIENT)

    @classmethod
    def empty(
        cls, sources: list[Source], delays: np.ndarray, max_lag: int, at_rest: bool
    ) -> "SufficientStatistics":
        u, y = sources[0].read(0, 1)
        first = y[0]
        blocks = (
            source.read(*rows).y for source in sources for rows in source.chunks()
        )
        while np.isnan(first).any() and (block := next(blocks, None)) is not None:
            found = block[np.isnan(block).argmin(axis=0), np.arange(len(first))]
            first = np.where(np.isnan(first), found, first)
        return cls(
            np.append(np.nan_to_num(first), u), delays, max_lag, [], u[:0], at_rest
        )

    @property
    def has_gaps(self) -> bool:
        return any(stretch.gaps for stretch in self.stretches)

    def extended(
        self,
        sources: list[Source],
        *,
        continues: bool = False,
        verbose: int = 0,
        by_jax: bool = False,
    ) -> "SufficientStatistics":
        """With more records; the first one may continue the last so far.

        A record's first rows, whose delayed inputs are unknown, are left out.
        """
        stretches, longest = list(self.stretches), self.delays.max(initial=0)
        recent = self.recent_inputs if continues else self.recent_inputs[:0]
        position = sum(stretch.moments.n_rows for stretch in stretches)
        total, settings = sum(map(len, sources)), replace(self, stretches=[])
        nothing, finds = self._nothing(), []
        with progress(verbose, "moments", -(-total // self._chunk_rows)) as report:
            for source in sources:
                if not continues:
                    stretches.append(nothing)
                skipped = max(unknown_rows(self.delays, self.at_rest) - len(recent), 0)
                for part in settings._parts(
                    source, skipped, position - skipped, recent, by_jax
                ):
                    empty = not stretches[-1].moments.n_rows
                    stretches[-1] = part if empty else stretches[-1].then(part)
                    report(None)
                position += max(len(source) - skipped, 0)
                finds.append([*stretches[-1].finds])
                stretches[-1] = stretches[-1]._replace(finds=())
                if longest:
                    last = source.read(max(len(source) - longest, 0)).u
                    recent = np.vstack([recent, last])[-longest:]
                kept, recent, continues = recent, recent[:0], False
        return replace(self, stretches=stretches, recent_inputs=kept, finds=finds)

    @property
    def _chunk_rows(self) -> int:
        """Enough to outweigh joining two chunks, whose cost grows with the channels."""
        return max(min(8192 * len(self.origin), 2**23 // len(self.origin)), 2**15)

    def _nothing(self) -> Stretch:
        return Stretch(LagMoments.of(np.zeros((0, len(self.origin))), self.max_lag), [])

    def _parts(
        self, source: Source, first: int, offset: int, recent: np.ndarray, by_jax: bool
    ) -> Iterable[Stretch]:
        """Stretches of the rows from ``first``. In the stream, row 0 is ``offset``."""
        longest = self.delays.max(initial=0)

        margin = MARGIN_ROWS if source.unscreened else 0
        # A worker gets the rows as its arguments, and so needs no arrays here.
        plain = replace(source, u=None, y=None, finds=())

        def task(start: int, stop: int) -> tuple[Callable[..., Stretch], Any, Any]:
            lead, last = (
                min(start, max(longest, margin)),
                min(stop + margin, len(source)),
            )
            rows = slice(source.start + start - lead, source.start + last)
            span = start - lead, start, stop
            work = partial(self._sum_block, plain, span, offset + start, recent, by_jax)
            return work, None if source.u is None else source.u[rows], source.y[rows]

        def spans(cuts: Iterable[int]) -> list[tuple[int, int]]:
            inner = [cut for cut in cuts if first < cut < len(source)]
            edges = sorted({first, *inner, max(len(source), first)})
            return list(zip(edges, edges[1:]))

        for array in (source.y, source.u):
            if hasattr(array, "__dask_graph__"):
                cuts = np.cumsum(array.chunks[0]) - source.start
                return _on_dask([task(*span) for span in spans(cuts.tolist())])

        def run(span: tuple[int, int]) -> Stretch:
            work, u, y = task(*span)
            return work(u, y)

        # JAX's default device is a setting of this thread.
        chunks = spans(range(0, len(source), self._chunk_rows))
        return map(run, chunks) if by_jax else _on_threads(run, chunks)

    def _sum_block(
        self,
        source: Source,
        span: tuple[int, int, int],
        position: int,
        recent: np.ndarray,
        by_jax: bool,
        u: Any,
        y: Any,
    ) -> Stretch:
        """``span`` has the numbers of the first row given, and of the rows to take.

        The others supply delayed inputs, and serve the survey.
        """
        first, lead, end = span[0], span[1] - span[0], span[2] - span[0]
        names = source.input_names, source.output_names, source.where
        given, finds = check_block(u, y, source.start + first, *names), []
        mends = source.mends
        if source.unscreened:
            finds = survey(given, source.unscreened, lead, end, first)
            mends = Mends.of(finds, len(source.output_names)) if finds else None
        u, y = (mends.applied(given, first) if mends else given).read(0, end)
        u, y = delay_inputs(u, self.delays, recent)[lead:], y[lead:]
        y = y if source.level is None else y - source.level
        parts, n_outputs = [], y.shape[1]
        for start in range(0, len(y), self._chunk_rows):
            block = Record(u, y).read(start, start + self._chunk_rows)
            rows = np.empty((len(block.y), len(self.origin)))
            np.subtract(block.y, self.origin[:n_outputs], out=rows[:, :n_outputs])
            np.subtract(block.u, self.origin[n_outputs:], out=rows[:, n_outputs:])
            gaps: tuple = ()
            if np.isnan(block.y.sum()):
                missing = np.isnan(block.y)
                fill_gaps(rows[:, :n_outputs], np.zeros(n_outputs))
                lacking = np.flatnonzero(missing.any(axis=1))
                gaps = ((position + start + lacking, rows[lacking], missing[lacking]),)
            moments = LagMoments.of(rows, self.max_lag, by_jax)
            parts.append(Stretch(moments, kept_of_stream(rows, position + start), gaps))
        return _join(*parts)._replace(finds=tuple(finds))


def _join(*parts: Stretch) -> Stretch:
    return reduce(Stretch.then, parts)


def _on_threads(
    run: Callable[[tuple[int, int]], Stretch], spans: list[tuple[int, int]]
) -> Iterator[Stretch]:
    """In order, with few chunks in flight."""
    n_threads = min(_MOST_THREADS, len(spans))
    if n_threads < 2 or (n_threads := min(n_threads, allowed_threads())) < 2:
        yield from map(run, spans)
        return
    with one_blas_thread(), ThreadPoolExecutor(n_threads) as pool:
        pending: deque = deque()
        for span in spans:
            pending.append(pool.submit(one_blas_thread()(run), span))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _on_dask(tasks: list[tuple[Callable[..., Stretch], Any, Any]]) -> list[Stretch]:
    """A fixed tree of sums, so a lost worker's part is redone to the same bits."""
    import dask

    parts = [dask.delayed(work)(u, y) for work, u, y in tasks]
    while len(parts) > 1:
        groups = [parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_join)(*group) for group in groups]
    return list(dask.compute(*parts))
