"""The path of ``partial_fit``."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Options, Record, has_gaps, stacked
from sksysid._backend.core.excerpts import KEPT_ROWS
from sksysid._backend.core.taps import delay_inputs
from sksysid._backend.engines.table import CLOSED_FORM
from sksysid._backend.inference.kalman import KalmanSystem
from sksysid._backend.objectives.problem import Problem
from sksysid._data.dataset import Dataset
from sksysid._data.digest import Digest
from sksysid._fitting.black_box import empty_digest, from_digest
from sksysid._fitting.fitted import (
    Fit,
    fitted_system,
    keep_excerpt,
    keep_rows,
    training_excerpt,
)
from sksysid._fitting.forgetting import memory_length
from sksysid._fitting.problem import stated
from sksysid._fitting.run import fit, solved, updated

_GROWTH = 0.25  # of the data since the last search for a start, that calls for another
_RARE = 0.01  # share of missing outputs that a long stream fills in, to keep no rows


@double_precision()
def partial_fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    n_before: int,
    new_record: bool,
) -> Fit:
    """Add a chunk to a stream of ``n_before`` rows, and fit all that it holds."""
    if model._levelled:
        raise ValueError(
            'partial_fit cannot take offset="per_record", as a level needs the whole '
            "of its record. Use fit."
        )
    if previous is not None and model._black_box and model._finds_delays:
        model = copy.copy(model)  # with the delays that the first chunk showed
        model.input_delay = previous.attributes["input_delay_"].tolist()
    problem = stated(dataset, model, options)
    if not CLOSED_FORM.supports(problem):
        raise ValueError(
            "partial_fit adds up lag moments, which describe only a LinearModel with "
            'Gaussian noise, optimizer="auto", backend="auto" and no smoother_hidden. '
            'For other settings, call fit with optimizer="adam" on a memory map.'
        )
    if previous is None:
        result = fit(dataset, model, options, None)
        return _keeping_rows(result, dataset)
    unsearched = previous.memory["unsearched"] + dataset.n_samples
    stream = _Stream(problem, dataset, previous, n_before, not new_record)
    if unsearched < _GROWTH * min(n_before, 4 * memory_length(options.forgetting)):
        result = stream.fitted(update=True)
        # A channel that has come to rest, or left it, calls for new warnings.
        channels = (own.memory["units"]["kept"] for own in (previous, result))
        if result.attributes["converged_"] and np.array_equal(*channels):
            result.memory["unsearched"] = unsearched
            return result
    return stream.fitted(update=False)


@dataclass(frozen=True)
class _Stream:
    """It is kept as lag moments, unless forgetting or missing outputs need its rows."""

    problem: Problem
    chunk: Dataset
    previous: Fit
    n_before: int
    continues: bool

    def fitted(self, update: bool) -> Fit:
        options, rows = self.problem.options, self._rows()
        route, start = (updated, self.previous) if update else (solved, None)
        if options.forgetting < 1 or rows and _needs_rows(rows, self.chunk):
            if not rows:
                raise _start_anew("forgetting was 1, so the fit kept no rows to weigh")
            new = self.chunk.load()
            whole = [*rows[:-1], stacked([rows[-1], new[0]]), *new[1:]]
            dataset = self._dataset(whole if self.continues else rows + new)
            result = fit(dataset, self.problem.model.source, options, start, route)
            return _keeping_rows(result, dataset)

        digest = self._digest(rows)
        extend = partial(
            digest.extended, continues=self.continues, verbose=options.verbose
        )
        # The pass finds any gaps, so that a large chunk without them is read only once.
        if (longer := extend(self.chunk.sources)).has_gaps:
            longer = extend(self._filled(self.chunk.load(), digest).sources)
        result = route(
            CLOSED_FORM, from_digest(self.problem, longer), self.chunk, start
        )
        result.memory["digest"] = longer.to_plain()
        kept = training_excerpt(self.previous)
        keep_excerpt(result, self.chunk.sources, kept, self.continues)
        return result

    def _rows(self) -> list[Record]:
        """The stream so far, if the previous fit holds it."""
        if rows := self.previous.memory["rows"]:
            return [Record(*pair) for pair in rows]
        kept = training_excerpt(self.previous)
        return kept if sum(map(len, kept)) == self.n_before else []

    def _digest(self, rows: list[Record]) -> Digest:
        if "digest" not in self.previous.memory and rows:
            sources = self._filled(rows, None).sources
            return empty_digest(self.problem, sources).extended(sources)
        return _resumed(self.previous, empty_digest(self.problem, self.chunk.sources))

    def _filled(self, records: list[Record], before: Digest | None) -> Dataset:
        """With the previous model's estimates of the missing outputs."""
        model = fitted_system(self.previous.attributes)
        filled: list[Record] = []
        for record in records:
            past, earlier = record.read(0, 0), None
            if before and self.continues and not filled:
                tail = before.stretches[-1].moments.tail + before.origin
                past = Record(tail[:, len(model.C) :], tail[:, : len(model.C)])
                earlier = before.recent_inputs
            u = delay_inputs(record.u, self.problem.delays, earlier)
            whole = stacked([past, Record(u, record.y)])
            x = KalmanSystem(model).smooth(whole)[0][len(past) :]
            y = x @ model.C.T + u @ model.D.T + model.output_offset
            filled.append(replace(record, y=np.where(np.isnan(record.y), y, record.y)))
        return self._dataset(filled)

    def _dataset(self, records: list[Record]) -> Dataset:
        chunk, numbered = self.chunk, enumerate(records)
        records = [replace(record, label=label) for label, record in numbered]
        return Dataset.of(records, chunk.input_names, chunk.output_names, chunk.dt)


def _needs_rows(rows: list[Record], chunk: Dataset) -> bool:
    """Whether to fit missing outputs exactly, at the cost of keeping every row."""
    missing = np.isnan(stacked(rows).y)
    if len(missing) > KEPT_ROWS:
        return bool(missing.mean() > _RARE)
    blocks = (
        source.read(*span) for source in chunk.sources for span in source.chunks()
    )
    return bool(missing.any()) or any(has_gaps([block]) for block in blocks)


def _keeping_rows(result: Fit, dataset: Dataset) -> Fit:
    if "digest" not in result.memory and not result.memory["rows"]:
        keep_rows(result, dataset.load())
    return result


def _start_anew(cause: str) -> ValueError:
    return ValueError(
        f"partial_fit cannot add to this fit: {cause}. Start from a clone of the "
        "estimator."
    )


def _resumed(previous: Fit, wanted: Digest) -> Digest:
    if "digest" not in previous.memory:
        raise _start_anew(
            "it had missing samples or other settings, and kept no moments"
        )
    digest = Digest.from_plain(previous.memory["digest"])
    if (
        digest.max_lag < wanted.max_lag
        or (digest.delays != wanted.delays).any()
        or digest.at_rest != wanted.at_rest
    ):
        raise _start_anew(
            "M has grown, or input_delay or initial_state has changed, and the lag "
            "moments so far do not cover that"
        )
    return digest
