"""Values that stand in for missing outputs, wherever a start needs complete rows.

A straight line across a gap is an outlier to any model of the plant. Draws from a
rough model's posterior have the statistics of measured rows instead. No likelihood
depends on them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksysid._core.records import KEPT_ROWS, Record, has_gaps, head
from sksysid._core.system import LinearSystem
from sksysid._data.moments import LagMoments
from sksysid._initialize.order import suggested_order
from sksysid._initialize.rough import Starts
from sksysid._objectives.linear.batches import Batch, batched
from sksysid._objectives.linear.conversion import converted, stabilised
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.gaps import Gaps, runs_among
from sksysid._objectives.linear.lag_data import LagData
from sksysid._objectives.linear.likelihood import drawn_outputs, exact_cost

Span = tuple[int, int, int]  # a record, its first row, and the row after its last

_MOST_ROUNDS, _MOST_STATES, _MOST_LAGS = 30, 24, 64
_SPARSE = 0.45  # the share of an output that is missing, if its sensor is a slow one
_LEAST_GAIN = 0.01  # nats for each row, without which a round is the last
_LEAST_OBSERVED = 0.5  # of what a part of the excerpt could hold; below it, it moves


def with_stand_ins(
    lags: LagData, gaps: Gaps, spans: list[Span], structure: Structure
) -> tuple[LagData, Gaps]:
    """Return the data filled anew. The ``spans`` say where the excerpt lies."""
    if not lags.at_rest:
        spans = [_best_observed(gaps, *span) for span in spans]
    rng = np.random.default_rng(0)
    longest = max(np.diff(runs_among(rows)).max(initial=1) for rows in gaps.rows)
    first = _with_excerpt(lags, gaps, spans)
    lines, max_lag = head(first.excerpt, KEPT_ROWS), lags.moments[0].max_lag
    masks = [missing[: len(r)] for r, missing in zip(lines, first.missing)]
    settings = lags.at_rest, structure, min(max_lag, _MOST_LAGS), longest, rng
    with suppress(np.linalg.LinAlgError):  # then the straight lines stay
        system = _RoughFit(lines, masks, *settings).best()

        def fill(record: Record, opens: bool) -> np.ndarray:
            return drawn_outputs(system, record, lags.at_rest and opens, rng)

        gaps, moments = gaps.refilled(lags.moments, fill)
        lags = replace(lags, moments=moments)
    return _with_excerpt(lags, gaps, spans), gaps


def _with_excerpt(lags: LagData, gaps: Gaps, spans: list[Span]) -> LagData:
    measured, filled = zip(*(gaps.read(*span) for span in spans))
    return replace(lags, excerpt=[*filled], missing=[np.isnan(r.y) for r in measured])


def _best_observed(gaps: Gaps, index: int, start: int, stop: int) -> Span:
    """Return the span, or if it lies mostly in a gap, the next one that does not."""
    rows, length = gaps.rows[index], stop - start
    last = len(gaps.readers[index]) - length
    starts = np.append(np.arange(start, last, max(length // 8, 1)), last)
    lacking = np.searchsorted(rows, starts + length) - np.searchsorted(rows, starts)
    is_fair = length - lacking >= _LEAST_OBSERVED * (length - lacking.min())
    start = int(starts[is_fair.argmax()])
    return index, start, start + length


@dataclass
class _RoughFit:
    """Subspace estimates of some records, in turn with draws of what they lack."""

    lines: list[Record]  # with straight lines across the gaps
    masks: list[np.ndarray]
    at_rest: bool
    structure: Structure
    max_lag: int
    longest_gap: int
    rng: np.random.Generator

    def best(self) -> LinearSystem:
        is_sparse = np.vstack(self.masks).mean(axis=0) > _SPARSE
        found = [self._settled(self.lines, _MOST_STATES)]
        if is_sparse.any():
            # Lines between sparse samples hide fast modes. Zeros only weaken them, but
            # add aliases, which the order of the other outputs leaves no room for.
            most = _MOST_STATES
            if not is_sparse.all():
                dense = [replace(r, y=r.y[:, ~is_sparse]) for r in self.lines]
                most = min(self._starts(dense)[1] + is_sparse.sum(), most)
            found.append(self._settled(self._filled(0.0), most))
        return min(found, key=lambda own: own[0])[1]

    @cached_property
    def _batches(self) -> list[Batch]:
        return batched(self.lines, self.at_rest, self.masks)

    def _filled(self, value: float) -> list[Record]:
        pairs = zip(self.lines, self.masks)
        return [replace(r, y=np.where(mask, value, r.y)) for r, mask in pairs]

    def _settled(self, records: list[Record], most: int) -> tuple[float, LinearSystem]:
        cost, system = self._estimate(records, most)
        measured, settings = self._filled(np.nan), (self.at_rest, self.rng)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS if has_gaps(measured) else 0):
                records = [
                    replace(r, y=drawn_outputs(system, r, *settings)) for r in measured
                ]
                found = self._estimate(records, most)
                if (gain := cost - found[0]) > 0:
                    cost, system = found
                if not gain > _LEAST_GAIN:
                    break
        return cost, system

    def _starts(self, records: list[Record]) -> tuple[Starts, int]:
        """Return the subspace estimates, and the order that they suggest."""
        moments = [LagMoments.of(np.hstack([y, u]), self.max_lag) for u, y in records]
        # Given no rows, the subspace method tries only one horizon.
        lags = LagData([records[0].read(0, 0)], moments)
        starts = Starts(lags, self.structure)
        return starts, suggested_order(lags, starts)[0]

    def _estimate(self, records: list[Record], most: int) -> tuple[float, LinearSystem]:
        """Return a model of filled records, after its cost per row of measured ones."""
        starts, order = self._starts(records)
        system = starts.systems(min(order, most), self.rng)[-1]
        system = stabilised(system, 1 + 1 / self.longest_gap)
        system = converted(system, Structure("innovation"), 1)
        cost = exact_cost(system, self._batches, "innovation", ceiling=-np.inf)[0]
        return cost / sum(map(len, records)), system
