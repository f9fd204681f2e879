"""From a dataset to the problem that an engine solves."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Options
from sksysid._backend.core.excerpts import KEPT_ROWS, excerpt
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.pieces import in_pieces
from sksysid._backend.core.priors import STABILITY
from sksysid._backend.core.units import Units, with_complete_rows
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.patches import Gaps
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.starts.dead_time import delays_of
from sksysid._backend.starts.grey_box import starting_entries
from sksysid._data.dataset import Dataset, Source, scaled
from sksysid._data.despike import despiked
from sksysid._data.digest import Digest, Stretch
from sksysid._fitting.fitted import Fit


def stated(dataset: Dataset, model: Any, options: Options) -> Problem:
    """As far as it is known before any data is read."""
    model._check_settings()
    n_inputs, n_outputs = len(dataset.input_names), len(dataset.output_names)
    size = n_inputs + n_outputs
    return Problem(
        Snapshot(model),
        options,
        [*dataset.sources],
        Units.of(np.zeros(size), np.eye(size), n_outputs, offset=True),
        np.ones(n_outputs),
        model._delays(n_inputs) if model._black_box else np.zeros(n_inputs, int),
        priors=(STABILITY,) if model._black_box and model.stable else (),
        uneven=dataset.uneven,
    )


def grey_box_problem(
    problem: Problem, previous: Fit | None, dt: float | None = None
) -> Problem:
    """With the model checked against the data, at its own or its earlier values."""
    options = problem.options
    streamed = problem.by_batches
    source = problem.model.source
    _refuse_batches(problem, _needs_planning(problem))
    records = excerpt(problem.readers) if streamed else problem.records
    source, (first, *others), skipped = source._plan(
        records, dt, options.criterion == "simulation"
    )
    if options.n_states not in (None, source.n_states):
        raise ValueError(
            f"n_states={options.n_states}, but for these data the model has "
            f"{source.n_states} states. Leave n_states at 'auto'."
        )
    earlier = None if previous is None else previous.memory.get("params")
    first |= earlier or {}
    if source._delayed:
        problem = replace(
            problem,
            model=Snapshot(source),
            untapped=tuple(records),
            skipped=skipped,
            other_starts=() if earlier else tuple(others),
        ).tapped_at(first)
        records = problem.records
    units = Units.of_records(records)
    model, entries = starting_entries(
        source, records, len(problem.readers), units, dt, first
    )
    start, lower, upper, free = (
        {name: entry[i] for name, entry in entries.items()} for i in range(4)
    )
    varying = _what_varies(replace(problem, model=model), start)
    first_state = (
        "a first state that varies" if source._first_state_varies(start) else ""
    )
    _refuse_batches(problem, varying or first_state)
    if problem.uneven and options.criterion == "prediction" and not source._noiseless:
        raise ValueError(
            "The times are uneven, so no constant gain suits every step. Use "
            'GVITimeVarying, or PEMSteadyState(focus="simulation").'
        )
    seen = problem.on([in_pieces(model, start, record)[0] for record in records])
    return replace(
        problem,
        model=model,
        varying=varying,
        n_inserted=sum(seen.lengths) - sum(map(len, records)),
        options=options if earlier is None else replace(options, init="auto"),
        readers=problem.readers if streamed else seen.readers,
        units=units,
        observed=seen.observed,
        bare_layout=Layout.of(start, free, (lower, upper)),
    )


def _what_varies(problem: Problem, p: dict[str, Any]) -> str:
    """Why one covariance, or one kernel, cannot serve every sample."""
    model, has_kernel = problem.model.source, problem.options.criterion == "convolution"
    causes = {
        "uneven times": problem.uneven,
        "known first states": marks.KNOWN in p,
        "noise levels that vary": model._varying_noise,
        "parameters for each record": has_kernel and model._per_record,
        "dead times for each output": has_kernel
        and model._delayed
        and len(problem.delays_at(p)) > len(problem.delays),
    }
    return next((cause for cause, holds in causes.items() if holds), "")


def _needs_planning(problem: Problem) -> str:
    """What the model must read whole records for, before it has any parameters."""
    model = problem.model.source
    causes = {
        "uneven times": problem.uneven,
        "parameters for each record": model._per_record,
        "a ProcessModel": model._finds_start,
        "dead times": model._delayed,
    }
    return next((cause for cause, holds in causes.items() if holds), "")


def _refuse_batches(problem: Problem, cause: str) -> None:
    if cause and problem.by_batches:
        raise ValueError(
            f"Mini-batches do not take {cause}. Use GVITimeVarying, or "
            'optimizer="auto" without smoother_hidden.'
        )


def black_box_problem(problem: Problem, dataset: Dataset) -> tuple[Problem, Digest]:
    """After one pass over the data."""
    model, verbose = problem.model.source, problem.options.verbose
    sources = (
        despiked(dataset.sources) if model.noise == "student-t" else dataset.sources
    )
    digest = empty_digest(problem, sources).extended(sources, verbose=verbose)
    found = from_digest(problem, digest)
    found = replace(
        found,
        readers=scaled(problem.readers, digest.delays, found.units, digest.at_rest),
    )
    return _with_gaps(found, digest) if digest.has_gaps else found, digest


def empty_digest(problem: Problem, sources: list[Source]) -> Digest:
    n_channels = len(problem.units.kept)
    max_lag = int(np.clip(3200 // n_channels, 8, 128))
    if problem.options.criterion == "convolution":
        max_lag = max(max_lag, 2 * (problem.options.M or 0) + 1)
    delays = _delays(problem, sources)
    return Digest.empty(sources, delays, max_lag, problem.model.source._at_rest)


def _delays(problem: Problem, sources: list[Source]) -> np.ndarray:
    """With ``input_delay="auto"``, those that the head of the longest record shows."""
    if not (problem.model.source._finds_delays and len(problem.delays)):
        return problem.delays
    return delays_of(excerpt(sources, KEPT_ROWS)[0], problem.structure)


def from_digest(problem: Problem, digest: Digest) -> Problem:
    """The problem of a stream, which has no samples to go back to."""
    stretches = [stretch for stretch in digest.stretches if stretch.moments.n_rows]
    if max((stretch.moments.n_rows for stretch in stretches), default=0) < 2:
        raise ValueError(
            "No record has the 2 samples that a fit needs, after leaving out the first "
            f"{digest.delays.max(initial=0)} for input_delay. Give longer records."
        )
    units = _units(problem, stretches, digest.origin)
    shifted = replace(units, centre=units.centre - digest.origin)
    at_rest, weights = problem.structure.at_rest, units.weights
    opening = set(np.cumsum([0, *(s.moments.n_rows for s in stretches)]).tolist())
    pieces = [r for s in stretches for k, r in s.pieces if k in opening or not at_rest]
    lags = LagData(
        [shifted.scaled_rows(rows) for rows in pieces],
        [s.moments.mapped(shifted.centre, weights) for s in stretches],
        at_rest,
    )
    observed = np.ones(lags.n_outputs)
    return replace(
        problem,
        readers=[],
        delays=digest.delays,
        units=units,
        observed=observed,
        lags=lags,
    )


def _units(problem: Problem, stretches: list[Stretch], origin: np.ndarray) -> Units:
    moments, n_outputs = [s.moments for s in stretches], problem.units.n_outputs
    raw = np.vstack([origin[:0, None] * origin, *(m.head for m in moments if m.is_raw)])
    squares = raw.T @ raw + sum(m.products[0] for m in moments if not m.is_raw)
    count, sums = (
        sum(m.n_rows for m in moments),
        np.sum([m.sums for m in moments], axis=0),
    )
    cov = squares / count - np.outer(sums, sums) / count**2
    if filled := [rows for s in stretches for _, rows, _ in s.gaps]:
        rows = np.vstack(filled)
        left, rest = max(count - len(rows), 1), sums - rows.sum(axis=0)
        complete = (squares - rows.T @ rows) / left - np.outer(rest, rest) / left**2
        cov = with_complete_rows(cov, complete[:n_outputs, :n_outputs], left)
    return Units.of(sums / count + origin, cov, n_outputs, problem.model.source.offset)


def _with_gaps(problem: Problem, digest: Digest) -> Problem:
    """Filled samples shape the start; the objective sees only observed ones."""
    units, kept = problem.units, problem.units.kept[: problem.units.n_outputs]
    rows, filled, position, n_missing = [], [], 0, np.zeros(kept.sum())
    for stretch in (s for s in digest.stretches if s.moments.n_rows):
        none = (
            np.zeros(0, int),
            np.zeros((0, len(units.kept))),
            np.zeros((0, len(kept)), bool),
        )
        places, values, missing = map(np.concatenate, zip(none, *stretch.gaps))
        rows.append(places - position)
        filled.append(units.scaled_rows(values + digest.origin).y)
        position += stretch.moments.n_rows
        n_missing += missing[:, kept].sum(axis=0)
    gaps = Gaps(problem.readers, rows, filled) if n_missing.any() else None
    return replace(problem, observed=1 - n_missing / position, gaps=gaps)
