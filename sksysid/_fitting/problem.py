"""From a dataset to the problem that an engine solves."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.priors import STABILITY
from sksysid._backend.core.units import Units, interpolated
from sksysid._backend.engines.memory import record_needs, refuse_beyond_memory
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.starts.grey_box import starting_entries
from sksysid._data.dataset import Dataset, Source, scaled
from sksysid._data.despike import despiked
from sksysid._data.digest import Digest, MissingSamples
from sksysid._fitting.fitted import Fit


def stated(dataset: Dataset, model: Any, options: Options) -> Problem:
    """As far as it is known before any data is read."""
    model._check_settings()
    n_outputs = len(dataset.output_names)
    size = n_outputs + len(dataset.input_names)
    return Problem(
        Snapshot(model),
        options,
        [*dataset.sources],
        Units.of(np.zeros(size), np.eye(size), n_outputs, offset=True),
        np.ones(n_outputs),
        priors=(STABILITY,) if model._black_box and model.stable else (),
    )


def grey_box_problem(problem: Problem, previous: Fit | None) -> Problem:
    """With the model checked against the data, at its own or its earlier values."""
    options = problem.options
    streamed = options.optimizer == "adam" or options.smoother_hidden
    records = excerpt(problem.readers) if streamed else problem.records
    units, seen = Units.of_records(records), problem.on(records)
    earlier = None if previous is None else previous.memory.get("params")
    entries = starting_entries(problem.model.source, records, units, earlier)
    start, lower, upper, free = (
        {name: entry[i] for name, entry in entries.items()} for i in range(4)
    )
    return replace(
        problem,
        options=options if earlier is None else replace(options, init="auto"),
        readers=problem.readers if streamed else seen.readers,
        units=units,
        observed=seen.observed,
        bare_layout=Layout.of(start, free, (lower, upper)),
    )


def black_box_problem(
    problem: Problem, dataset: Dataset
) -> tuple[Problem, Digest | None]:
    """After one pass over the data. The digest is of them, unless they have gaps."""
    model, verbose = problem.model.source, problem.options.verbose
    sources = (
        despiked(dataset.sources) if model.noise == "student-t" else dataset.sources
    )
    empty = empty_digest(problem, sources[0])
    try:
        digest = empty.extended(sources, verbose=verbose)
    except MissingSamples:
        return _with_gaps(problem, sources), None
    found = from_digest(problem, digest)
    return replace(
        found, readers=scaled(problem.readers, digest.delays, found.units)
    ), digest


def empty_digest(problem: Problem, first: Source) -> Digest:
    n_channels = len(problem.units.kept)
    max_lag = int(np.clip(3200 // n_channels, 8, 128))
    if problem.options.criterion == "convolution":
        max_lag = max(max_lag, 2 * problem.options.M + 1)
    return Digest.empty(first, delays_of(problem), max_lag)


def delays_of(problem: Problem) -> np.ndarray:
    model, n_inputs = (
        problem.model.source,
        len(problem.units.kept) - problem.units.n_outputs,
    )
    return model._delays(n_inputs) if model._black_box else np.zeros(n_inputs, int)


def from_digest(
    problem: Problem, digest: Digest, units: Units | None = None
) -> Problem:
    """The problem of a stream, which has no samples to go back to."""
    stretches = [stretch for stretch in digest.stretches if stretch.moments.n_rows]
    if max((stretch.moments.n_rows for stretch in stretches), default=0) < 2:
        raise ValueError(
            "No record has the 2 samples that a fit needs, after leaving out the first "
            f"{digest.delays.max(initial=0)} for input_delay. Give longer records."
        )
    if units is None:
        raw = LagData([], [stretch.moments for stretch in stretches])
        cov = sum(moments.products[0] for moments in raw.moments) / raw.n_samples
        statistics = raw.mean + digest.origin, cov - np.outer(raw.mean, raw.mean)
        units = Units.of(
            *statistics, problem.units.n_outputs, problem.model.source.offset
        )
    shifted = replace(units, centre=units.centre - digest.origin)
    lags = LagData(
        [shifted.scaled_rows(rows) for s in stretches for _, rows in s.pieces],
        [s.moments.mapped(shifted.centre, units.weights) for s in stretches],
    )
    observed = np.ones(lags.n_outputs)
    return replace(problem, readers=[], units=units, observed=observed, lags=lags)


def _with_gaps(problem: Problem, sources: list[Source]) -> Problem:
    """Interpolated samples shape the start; the objective sees only observed ones."""
    gappy = replace(problem, observed=0 * problem.observed)
    refuse_beyond_memory(record_needs(gappy, problem.options.n_states or 1))
    records = [source.read() for source in sources]
    filled = [Source(u, y, 0, len(y)) for u, y in interpolated(records)]
    digest = empty_digest(problem, filled[0]).extended(filled)
    units = Units.of_records(records, problem.model.source.offset)
    readers = scaled(problem.readers, digest.delays, units)
    return from_digest(problem, digest, units).on([reader.read() for reader in readers])
