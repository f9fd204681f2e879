"""The path of ``partial_fit``, with the screening of each chunk."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.utils import Bunch

from sksysid._checks import is_auto
from sksysid._core.compiler import double_precision
from sksysid._core.delays import delay_inputs
from sksysid._core.records import KEPT_ROWS, Record, has_gaps, stacked
from sksysid._data.dataset import Dataset, Source
from sksysid._data.screening.finds import STEPS, WRAP, level_changes
from sksysid._data.screening.survey import survey
from sksysid._data.statistics import SufficientStatistics
from sksysid._engines.closed_form import CLOSED_FORM
from sksysid._engines.problem import Problem, Task, memory_length
from sksysid._fit.linear.fitter import LinearFitter, searching
from sksysid._fit.linear.moments import empty_statistics, from_statistics
from sksysid._fit.linear.report import TAIL_ROWS, FittedLinear, StreamEnd
from sksysid._fit.linear.settings import previewed, with_feedthrough
from sksysid._fit.run import announced, copied, finished, fit, solved, with_excerpt
from sksysid._fit.screening import (
    JUDGED_ROWS,
    confirmed,
    finds_in,
    kinds_for,
    listed,
    surveyed,
    with_finds,
)
from sksysid._fitted.linear import KalmanSystem
from sksysid._fitted.result import FittedSystem
from sksysid.models._abilities import twin_of
from sksysid.models._base import StateSpaceModel, is_per_record
from sksysid.models._linear import LinearModel

_GROWTH = 0.25  # of the data since the last search for a start, that calls for another
_RARE = 0.01  # share of missing outputs that a long stream fills in, to keep no rows


@double_precision()
def partial_fit(
    model: StateSpaceModel, task: Task, n_before: int, new_record: bool
) -> FittedSystem:
    """Add a chunk to a stream of ``n_before`` rows, and fit all that it holds."""
    previous = task.previous
    if is_per_record(getattr(model, "offset", None)):
        raise ValueError(
            'partial_fit cannot take offset="per_record", as a level needs the whole '
            "of its record. Use fit."
        )
    if not (
        isinstance(model, LinearModel)
        and task.plan.fitter.stated(model, task).engine is CLOSED_FORM
    ):
        raise ValueError(
            "partial_fit adds up lag moments, which describe only a LinearModel with "
            'Gaussian noise, optimizer="auto", backend="auto" and no smoother_hidden. '
            'For other settings, call fit with optimizer="adam" on a memory map.'
        )
    if is_auto(model.offset):  # a level would need the whole of its record
        model = twin_of(model, offset=True)
    if previous is None:
        first, dataset = fit(model, task), task.dataset
        screening, n_outputs = first.attributes["screening_"], len(dataset.output_names)
        finds = [finds_in(screening, k, n_outputs) for k in range(len(dataset.sources))]
        return _keeping_rows(first, with_finds(dataset, finds))
    if not isinstance(previous, FittedLinear):
        raise _start_anew("it is of another kind of model")
    if previous.outline is not None:
        raise _start_anew("a loaded model keeps no training rows, as a pickle does")
    if previous.levels is not None:
        raise _start_anew("its records have levels of their own")
    unsearched = previous.unsearched + task.dataset.n_samples
    chunk = screened_chunk(model, task, previous, continues=not new_record)
    stream = _Stream(
        model, replace(task, dataset=chunk), previous, n_before, not new_record
    )
    if unsearched < _GROWTH * min(n_before, 4 * memory_length(task.criterion)):
        result = stream.fitted(update=True)
        # A channel that has come to rest, or left it, calls for new warnings.
        is_alike = np.array_equal(previous.units.kept, result.units.kept)
        if result.attributes["converged_"] and is_alike:
            return replace(result, unsearched=unsearched)
    return stream.fitted(update=False)


@dataclass(frozen=True)
class _Stream:
    """It is kept as lag moments, unless forgetting or missing outputs need its rows."""

    model: LinearModel
    task: Task  # of the latest chunk
    previous: FittedLinear
    n_before: int
    continues: bool

    @cached_property
    def delayed(self) -> LinearModel:
        """The model with the dead times that its lag moments were summed behind."""
        if not self.model._finds_delays:
            return self.model
        delays = self.previous.attributes["input_delay_"].tolist()
        return twin_of(self.model, input_delay=delays)

    @cached_property
    def problem(self) -> Problem:
        return LinearFitter.stated(self.delayed, self.task)

    def fitted(self, update: bool) -> FittedLinear:
        rows, chunk = self._rows(), self.task.dataset
        task = replace(self.task, previous=self.previous if update else None)
        # While it still has all its rows, a stream can find its dead times anew.
        is_open = (
            self.model._finds_delays and not update and chunk.n_samples < KEPT_ROWS
        )
        if (
            task.criterion.forgetting < 1
            or rows
            and (is_open or _needs_rows(rows, chunk))
        ):
            if not rows:
                raise _start_anew("forgetting was 1, so the fit kept no rows to weigh")
            new = (chunk := surveyed(chunk)).load()
            if self.continues:
                last = replace(rows[-1], y=rows[-1].y + self._jumps(chunk))
                rows, new = [*rows[:-1], stacked([last, new[0]])], new[1:]
            task = replace(task, dataset=(dataset := self._dataset(rows + new)))
            result = self._solved(task.bind(self.model), task)
            result = _keeping_rows(finished(result, task), dataset)
            return after_chunk(result, self.previous, chunk, self.continues)
        statistics, verbose = self._statistics(rows), task.options.verbose

        def extended(sources: list[Source]) -> SufficientStatistics:
            past = statistics
            if self.continues and not sources[0].unscreened:  # or the pass sees to it
                change = np.pad(self._jumps(chunk), (0, len(statistics.delays)))
                *earlier, last = statistics.stretches
                past = replace(statistics, stretches=[*earlier, last.shifted(change)])
            return past.extended(sources, continues=self.continues, verbose=verbose)

        # The pass finds any gaps, so that a large chunk without them is read only once.
        longer = extended(chunk.sources)
        if chunk.sources[0].unscreened:
            chunk = with_finds(chunk, longer.finds)
        if longer.has_gaps:
            longer = extended(self._filled(chunk.load(), statistics).sources)
        kept = [*self.previous.excerpt]
        if self.continues and len(kept) == len(statistics.stretches):
            kept[-1] = replace(kept[-1], y=kept[-1].y + self._jumps(chunk))
        judged = replace(task, dataset=self._dataset(kept))
        definite, seen = previewed(self.delayed, judged)
        problem = LinearFitter.stated(definite, task)
        problem = replace(problem, data=from_statistics(problem, longer))
        problem = with_feedthrough(
            problem.with_fitter(statistics=longer), definite, seen
        )
        result = self._solved(searching(problem), replace(task, dataset=chunk))
        result = with_excerpt(result, chunk.sources, kept, self.continues)
        result = _keeping_rows(result.pinned(), chunk)
        return after_chunk(result, self.previous, chunk, self.continues)

    def _jumps(self, chunk: Dataset) -> np.ndarray:
        """Return what brings the rows so far to the level that the chunk ends at."""
        finds = chunk.sources[0].finds
        return level_changes(finds, len(chunk.output_names))[0]

    def _solved(self, problem: Problem, task: Task) -> FittedSystem:
        """A little more data keeps the window and the warnings."""
        if task.previous is None:
            said: list[str] = []
            return announced(solved(problem, task, True, said), said)
        M = problem.criterion.M or self.previous.attributes["M_"]
        result = solved(problem.with_criterion(M=M), task, False, [])
        attributes = self.previous.attributes | result.attributes
        return replace(result, attributes=attributes, warnings=self.previous.warnings)

    def _rows(self) -> list[Record]:
        """The stream so far, if the previous fit holds it."""
        if rows := self.previous.rows:
            return rows
        kept = self.previous.excerpt
        return kept if sum(map(len, kept)) == self.n_before else []

    def _statistics(self, rows: list[Record]) -> SufficientStatistics:
        if self.previous.statistics is None and rows:
            sources = self._filled(rows, None).sources
            return empty_statistics(self.problem, sources).extended(sources)
        return _resumed(
            self.previous,
            empty_statistics(self.problem, self.task.dataset.sources),
        )

    def _filled(
        self, records: list[Record], before: SufficientStatistics | None
    ) -> Dataset:
        """With the previous model's estimates of the missing outputs."""
        model = self.previous.linear
        filled: list[Record] = []
        for record in records:
            past, earlier = record.read(0, 0), None
            if before and self.continues and not filled:
                tail = before.stretches[-1].moments.tail + before.origin
                past = Record(tail[:, len(model.C) :], tail[:, : len(model.C)])
                earlier = before.recent_inputs
            u = delay_inputs(record.u, self.problem.data.delays, earlier)
            whole = stacked([past, Record(u, record.y)])
            x = KalmanSystem(model).smooth(whole)[0][len(past) :]
            y = x @ model.C.T + u @ model.D.T + model.output_offset
            filled.append(replace(record, y=np.where(np.isnan(record.y), y, record.y)))
        return self._dataset(filled)

    def _dataset(self, records: list[Record]) -> Dataset:
        numbered = [replace(record, label=k) for k, record in enumerate(records)]
        return self.task.dataset.holding(numbered)


def _needs_rows(rows: list[Record], chunk: Dataset) -> bool:
    """Whether to fit missing outputs exactly, at the cost of keeping every row."""
    missing = np.isnan(stacked(rows).y)
    if len(missing) > KEPT_ROWS:
        return bool(missing.mean() > _RARE)
    blocks = (
        source.read(*span) for source in chunk.sources for span in source.chunks()
    )
    return bool(missing.any()) or any(has_gaps([block]) for block in blocks)


def _keeping_rows(result: FittedSystem, dataset: Dataset) -> FittedLinear:
    assert isinstance(result, FittedLinear)
    if result.statistics or result.rows:
        return result
    return replace(result, rows=copied(dataset.load()))


def _start_anew(cause: str) -> ValueError:
    return ValueError(
        f"partial_fit cannot add to this fit: {cause}. Start from a clone of the "
        "estimator."
    )


def _resumed(
    previous: FittedLinear, wanted: SufficientStatistics
) -> SufficientStatistics:
    if (statistics := previous.statistics) is None:
        raise _start_anew(
            "it had missing samples or other settings, and kept no moments"
        )
    if (
        statistics.max_lag < wanted.max_lag
        or (statistics.delays != wanted.delays).any()
        or statistics.at_rest != wanted.at_rest
    ):
        raise _start_anew(
            "M has grown, or input_delay or initial_state has changed, and the lag "
            "moments so far do not cover that"
        )
    return statistics


def screened_chunk(
    model: LinearModel, task: Task, previous: FittedLinear, continues: bool
) -> Dataset:
    """Return the chunk with the finds that the model so far cannot explain.

    A long chunk is left for the pass over it.
    """
    if not task.criterion.screen:
        return task.dataset
    chunk, tail = (
        task.dataset.to_screen(kinds_for(model, task.criterion)),
        previous.tail,
    )
    first, *others = chunk.sources
    if continues and tail:
        turns = np.zeros(len(chunk.output_names))
        for find in previous.attributes["screening_"]:
            if (find.kind, find.record) == (WRAP, tail.record):
                turns[find.output] += find.size
        first = replace(first, level=turns)
    if chunk.n_samples > JUDGED_ROWS:
        return replace(chunk, sources=[first, *others])
    rows, n_past = chunk.sources[0].read(), 0
    if continues and tail:
        rows, n_past = stacked([tail.rows, rows]), len(tail.rows)
    finds = survey(rows, first.unscreened, n_past, len(rows))
    # The model has the old level, and so cannot judge what follows a jump.
    if finds and not any(find.kind in STEPS for find in finds):
        source = replace(chunk.holding([rows]).sources[0], level=first.level)
        finds = confirmed(previous, replace(chunk, sources=[source.mended(finds)]))[0]
    first = first.mended([find.within(0, len(rows), -n_past) for find in finds])
    others = surveyed(replace(chunk, sources=others)).sources
    return replace(chunk, sources=[first, *others])


def after_chunk(
    result: FittedLinear, previous: FittedLinear, chunk: Dataset, continues: bool
) -> FittedLinear:
    """Return the fit with the finds and the last rows of the whole stream."""
    end = StreamEnd.of(chunk.sources)
    before = previous.tail or end._replace(rows=end.rows.read(0, 0), record=0, n_rows=0)
    first_record, finds = before.record + (not continues), []
    for find in listed(chunk):
        rows = find.rows + before.n_rows * (continues and not find.record)
        finds.append(
            Bunch(**find | {"record": first_record + find.record, "rows": rows})
        )
    if continues and not end.record:
        rows = stacked([before.rows, end.rows]).read(-TAIL_ROWS)
        end = StreamEnd(rows, 0, before.n_rows + end.n_rows)
    result.attributes["screening_"] = [*previous.attributes["screening_"], *finds]
    return replace(result, tail=end._replace(record=first_record + end.record))
