"""The problem of a grey box: the user's model, checked and sized against the data."""

from dataclasses import replace
from typing import Any

from sksysid._backend.core import marks
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.pieces import in_pieces
from sksysid._backend.core.units import Units
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.starts.grey_box import starting_entries
from sksysid._fitting.fitted import Fit

_MOST_SLACK = 300.0


def grey_box_problem(
    problem: Problem, previous: Fit | None, dt: float | None = None
) -> Problem:
    """With the model checked against the data, at its own or its earlier values."""
    options = problem.options
    streamed = problem.by_batches
    source = problem.model.source
    _refuse_batches(problem, _needs_planning(problem))
    records = excerpt(problem.readers) if streamed else problem.records
    source, (first, *others), skipped, slack = source._plan(
        records, dt, options.criterion == "simulation"
    )
    options = replace(options, tol=options.tol * min(slack, _MOST_SLACK))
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
