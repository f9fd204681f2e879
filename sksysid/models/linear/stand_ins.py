"""Values that stand in for missing outputs, wherever a start needs complete rows.

A straight line across a gap is an outlier to any model of the plant. Draws from a
rough model's posterior have the statistics of measured rows instead. No likelihood
depends on them.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sksysid._backend.core.contracts import Record, has_gaps
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.conversion import converted, stabilised
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.likelihood import drawn_outputs
from sksysid._backend.linear.moments import LagMoments
from sksysid._backend.linear.patches import Gaps, runs_among
from sksysid.models.linear.starts.order import suggested_order
from sksysid.models.linear.starts.rough import Starts

Span = tuple[int, int, int]  # a record, its first row, and the row after its last

_MOST_ROUNDS, _MOST_STATES, _MOST_LAGS = 8, 24, 64
_LEAST_GAIN = 0.1  # nats for each row, without which a round is the last
_LEAST_OBSERVED = 0.5  # of what a part of the excerpt could hold; below it, it moves


def with_stand_ins(
    lags: LagData, gaps: Gaps, spans: list[Span], structure: Structure
) -> tuple[LagData, Gaps]:
    """Return the data filled anew. The ``spans`` say where the excerpt lies."""
    if not lags.at_rest:
        spans = [_best_observed(gaps, *span) for span in spans]
    rng = np.random.default_rng(0)
    longest = max(np.diff(runs_among(rows)).max(initial=1) for rows in gaps.rows)
    with suppress(np.linalg.LinAlgError):  # then the straight lines stay
        system = _rough_model(_with_excerpt(lags, gaps, spans), structure, longest, rng)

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


def _rough_model(
    lags: LagData, structure: Structure, longest_gap: int, rng: np.random.Generator
) -> LinearSystem:
    """Alternate subspace estimates of the excerpt's head with draws of what it lacks."""
    records, before = head(lags.excerpt, KEPT_ROWS), np.inf
    measured = [
        replace(record, y=np.where(missing[: len(record)], np.nan, record.y))
        for record, missing in zip(records, lags.missing)
    ]
    max_lag = min(lags.moments[0].max_lag, _MOST_LAGS)
    for _ in range(_MOST_ROUNDS):
        moments = [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in records]
        # Given no rows, the subspace method tries only one horizon.
        filled = LagData([records[0].read(0, 0)], moments)
        starts = Starts(filled, structure)
        order = min(suggested_order(filled, starts)[0], _MOST_STATES)
        system = stabilised(starts.systems(order, rng)[-1], 1 + 1 / longest_gap)
        system = converted(system, Structure("innovation"), 1)
        cost = np.linalg.slogdet(system.R)[1] / 2
        if before - cost < _LEAST_GAIN or not has_gaps(measured):
            break
        records = [
            replace(r, y=drawn_outputs(system, r, lags.at_rest, rng)) for r in measured
        ]
        before = cost
    return system
