"""The problem of a black box: scaled units and lag moments, from one pass."""

from dataclasses import replace

import numpy as np

from sksysid._core.records import Record, has_gaps, latest
from sksysid._core.resources import one_blas_thread
from sksysid._core.units import Units, with_complete_rows
from sksysid._core.window import WIDEST
from sksysid._data.dataset import Source, scaled
from sksysid._data.despike import despiked
from sksysid._data.statistics import Stretch, SufficientStatistics
from sksysid._engines.problem import Problem, Task, memory_length
from sksysid._initialize.stand_ins import with_stand_ins
from sksysid._objectives.data import MomentData
from sksysid._objectives.linear.gaps import Gaps
from sksysid._objectives.linear.lag_data import LagData

_KEPT = 7  # memory lengths. Older rows weigh under a thousandth, and are dropped.
_LEAD = 100  # further rows, in which the filter settles


def with_moments(
    problem: Problem, sources: list[Source], robust: bool = False
) -> tuple[Problem, SufficientStatistics]:
    """Return the problem after one pass over the data. A robust one skips spikes."""
    sources, verbose = despiked(sources) if robust else sources, problem.options.verbose
    statistics, by_jax = (
        empty_statistics(problem, sources),
        problem.options.backend == "jax",
    )
    statistics = statistics.extended(sources, verbose=verbose, by_jax=by_jax)
    data, raw = from_statistics(problem, statistics), problem.data.readers
    if any(source.unscreened for source in sources):
        raw = [source.mended(own) for source, own in zip(sources, statistics.finds)]
        problem = problem.with_fitter(finds=statistics.finds)
    readers = scaled(raw, statistics.delays, data.units, statistics.at_rest)
    data = replace(data, readers=readers)
    data = _with_gaps(problem, data, statistics) if statistics.has_gaps else data
    return replace(problem, data=data), statistics


def empty_statistics(problem: Problem, sources: list[Source]) -> SufficientStatistics:
    n_channels = len(problem.data.units.kept)
    max_lag = int(np.clip(3200 // n_channels, 8, 128))
    if problem.criterion.family == "convolution":
        max_lag = max(max_lag, 2 * (problem.criterion.M or 0) + 1)
    return SufficientStatistics.empty(
        sources, problem.data.delays, max_lag, problem.traits.at_rest
    )


def from_statistics(problem: Problem, statistics: SufficientStatistics) -> MomentData:
    """Return the data of a stream, which has no samples to go back to."""
    stretches = [stretch for stretch in statistics.stretches if stretch.moments.n_rows]
    if max((stretch.moments.n_rows for stretch in stretches), default=0) < 2:
        raise ValueError(
            "No record has the 2 samples that a fit needs, after leaving out the first "
            f"{statistics.delays.max(initial=0)} for input_delay. Give longer records."
        )
    units = _units(problem, stretches, statistics.origin)
    shifted = replace(units, centre=units.centre - statistics.origin)
    at_rest, weights = problem.structure.at_rest, units.weights
    opening = set(np.cumsum([0, *(s.moments.n_rows for s in stretches)]).tolist())
    pieces = [r for s in stretches for k, r in s.pieces if k in opening or not at_rest]
    lags = LagData(
        [shifted.scaled_rows(rows) for rows in pieces],
        [s.moments.mapped(shifted.centre, weights) for s in stretches],
        at_rest,
    )
    observed = np.ones(lags.n_outputs)
    delays = statistics.delays
    return MomentData(
        readers=[], units=units, observed=observed, delays=delays, lags=lags
    )


def _units(problem: Problem, stretches: list[Stretch], origin: np.ndarray) -> Units:
    moments, n_outputs = [s.moments for s in stretches], problem.data.units.n_outputs
    raw = np.vstack([origin[:0, None] * origin, *(m.head for m in moments if m.is_raw)])
    squares = raw.T @ raw + sum(m.products[0] for m in moments if not m.is_raw)
    count = sum(m.n_rows for m in moments)
    sums = np.sum([m.sums for m in moments], axis=0)
    cov = squares / count - np.outer(sums, sums) / count**2
    if filled := [rows for s in stretches for _, rows, _ in s.gaps]:
        rows = np.vstack(filled)
        left, rest = max(count - len(rows), 1), sums - rows.sum(axis=0)
        complete = (squares - rows.T @ rows) / left - np.outer(rest, rest) / left**2
        cov = with_complete_rows(cov, complete[:n_outputs, :n_outputs], left)
    return Units.of(sums / count + origin, cov, n_outputs, problem.structure.offset)


def _with_gaps(
    problem: Problem, data: MomentData, statistics: SufficientStatistics
) -> MomentData:
    """Filled samples shape the start; the objective sees only observed ones."""
    units, kept = data.units, data.units.kept[: data.units.n_outputs]
    rows, filled, position, n_missing = [], [], 0, np.zeros(kept.sum())
    spans = []
    for index, stretch in enumerate(
        s for s in statistics.stretches if s.moments.n_rows
    ):
        for first, piece in stretch.pieces:
            if first == position or not data.lags.at_rest:
                spans.append((index, first - position, first - position + len(piece)))
        none = (
            np.zeros(0, int),
            np.zeros((0, len(units.kept))),
            np.zeros((0, len(kept)), bool),
        )
        places, values, missing = map(np.concatenate, zip(none, *stretch.gaps))
        rows.append(places - position)
        filled.append(units.scaled_rows(values + statistics.origin).y)
        position += stretch.moments.n_rows
        n_missing += missing[:, kept].sum(axis=0)
    if not n_missing.any():
        return data
    gaps = Gaps(data.readers, rows, filled)
    with one_blas_thread(), np.errstate(all="ignore"):
        lags, gaps = with_stand_ins(data.lags, gaps, spans, problem.structure)
    return replace(data, observed=1 - n_missing / position, lags=lags, gaps=gaps)


def forgetting_problem(problem: Problem, task: Task) -> tuple[Problem, list[Record]]:
    """Return the problem of the recent rows, and all the rows that it weighs."""
    sources, delay = task.dataset.sources, int(problem.data.delays.max(initial=0))
    shortest = 2 * (task.criterion.M or WIDEST) + 2
    n_rows = int(_KEPT * memory_length(task.criterion)) + _LEAD + delay + shortest
    kept, recent = latest(sources, n_rows), task.judged_part(delay).sources
    problem = replace(problem, data=replace(problem.data, readers=[*recent]))
    data = with_moments(problem, recent)[0].moments
    past = [reader.read() for reader in scaled(kept, data.delays, data.units, False)]
    is_cut = len(kept[0]) < len(sources[-len(kept)])
    if len(past) > 1 and len(past[0]) < shortest and is_cut:
        past = past[1:]  # only a remnant
    problem = replace(problem, data=replace(data, past=tuple(past)))
    varying = "missing samples" if has_gaps(past) else ""
    return problem.with_criterion(varying=varying), kept
