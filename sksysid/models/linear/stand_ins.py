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
from sksysid._backend.linear.bundles import bundled
from sksysid._backend.linear.chart import Structure
from sksysid._backend.linear.conversion import converted, stabilised
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.likelihood import drawn_outputs, exact_cost
from sksysid._backend.linear.moments import LagMoments
from sksysid._backend.linear.patches import Gaps, runs_among
from sksysid.models.linear.starts.order import suggested_order
from sksysid.models.linear.starts.rough import Starts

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
    lines = head(lags.excerpt, KEPT_ROWS)
    masks = [missing[: len(r)] for r, missing in zip(lines, lags.missing)]
    bundles = bundled(lines, lags.at_rest, masks)
    max_lag = min(lags.moments[0].max_lag, _MOST_LAGS)

    def filled(value: float) -> list[Record]:
        return [replace(r, y=np.where(m, value, r.y)) for r, m in zip(lines, masks)]

    def estimate(records: list[Record]) -> tuple[float, LinearSystem]:
        moments = [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in records]
        # Given no rows, the subspace method tries only one horizon.
        data = LagData([records[0].read(0, 0)], moments)
        starts = Starts(data, structure)
        order = min(suggested_order(data, starts)[0], _MOST_STATES)
        system = stabilised(starts.systems(order, rng)[-1], 1 + 1 / longest_gap)
        system = converted(system, Structure("innovation"), 1)
        cost = exact_cost(system, bundles, "innovation", ceiling=-np.inf)[0]
        return cost / sum(map(len, lines)), system

    def settled(records: list[Record]) -> tuple[float, LinearSystem]:
        cost, system = estimate(records)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS if has_gaps(measured) else 0):
                draws = (drawn_outputs(system, r, lags.at_rest, rng) for r in measured)
                found = estimate([replace(r, y=y) for r, y in zip(measured, draws)])
                if (gain := cost - found[0]) > 0:
                    cost, system = found
                if not gain > _LEAST_GAIN:
                    break
        return cost, system

    measured, firsts = filled(np.nan), [lines]
    if np.vstack(masks).mean(axis=0).max() > _SPARSE:
        # Lines between sparse samples hide fast modes for good. Zeros only weaken them.
        firsts.append(filled(0.0))
    return min(map(settled, firsts), key=lambda found: found[0])[1]
