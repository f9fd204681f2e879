"""The path of every fit."""

from typing import Any

import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Options, Record, stacked
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.table import CLOSED_FORM, Engine, pick_engine, solve
from sksysid._backend.objectives.problem import Problem
from sksysid._data.dataset import Dataset
from sksysid._data.digest import Digest, MissingSamples
from sksysid._fitting.cautions import cautions
from sksysid._fitting.describe import describe
from sksysid._fitting.fitted import Fit, training_excerpt
from sksysid._fitting.problem import (
    black_box_problem,
    empty_digest,
    from_digest,
    grey_box_problem,
    stated,
)
from sksysid._fitting.start import black_box_starts, grey_box_starts, search_for


@double_precision()
def fit(dataset: Dataset, model: Any, options: Options, previous: Fit | None) -> Fit:
    """Fit a model, from the ``previous`` fit if there is one."""
    problem, digest = stated(dataset, model, options), None
    engine = pick_engine(problem)
    engine.refuse_if_too_large(problem, options.n_states or 1)
    if model._black_box:
        problem, digest = black_box_problem(problem, dataset)
    else:
        problem = grey_box_problem(problem, previous)
    result = _solved(engine, problem, dataset, previous)
    if digest and engine is CLOSED_FORM and problem.family == "convolution":
        result.memory["digest"] = digest.to_plain()
    _keep_excerpt(result, dataset, [], continues=False)
    return result


@double_precision()
def partial_fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    new_record: bool,
) -> Fit:
    """Add a chunk to the lag moments, and fit all that they hold afresh."""
    problem = stated(dataset, model, options)
    if not CLOSED_FORM.supports(problem):
        raise ValueError(
            "partial_fit adds up lag moments, which describe only a LinearModel with "
            'Gaussian noise, optimizer="auto", backend="auto" and no smoother_hidden. '
            'For other settings, call fit with optimizer="adam" on a memory map.'
        )
    CLOSED_FORM.refuse_if_too_large(problem, options.n_states or 1)
    digest = empty_digest(problem, dataset.sources[0])
    if previous is not None:
        digest = _resumed(previous, digest)
    continues = previous is not None and not new_record
    try:
        digest = digest.extended(
            dataset.sources, continues=continues, verbose=options.verbose
        )
    except MissingSamples:
        raise ValueError(
            "y has NaN, and partial_fit needs complete rows. Pass the stretches "
            "between the gaps with new_record=True, or give the whole record to fit."
        ) from None
    result = _solved(CLOSED_FORM, from_digest(problem, digest), dataset, None)
    result.memory["digest"] = digest.to_plain()
    _keep_excerpt(
        result, dataset, training_excerpt(previous) if previous else [], continues
    )
    return result


def _solved(
    engine: Engine, problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit:
    search, n_states = None, problem.options.n_states or 1
    with one_blas_thread(len(problem.units.kept) < 16):
        if problem.lags is None:
            starts = grey_box_starts(problem)
        else:
            search = search_for(problem)
            starts = black_box_starts(problem, search, previous)
            n_states = len(starts[0].linear.A)
    engine.refuse_if_too_large(problem, n_states)
    solution = solve(engine, problem, starts)
    if search is not None and not np.isfinite(solution.objective):
        raise ValueError(
            "No model with a finite objective was found for these data. Check them "
            "for overflow values, give more samples, or lower n_states."
        )
    with one_blas_thread(len(problem.units.kept) < 16):
        result = describe(problem, solution, engine.name)
        result.cautions[:0] = cautions(problem, dataset, solution, search, starts[0])
    if search is not None and search.order_selection is not None:
        result.attributes["order_selection_"] = search.order_selection
    return result


def _resumed(previous: Fit, wanted: Digest) -> Digest:
    if "digest" not in previous.memory:
        raise ValueError(
            "partial_fit cannot add to this fit, which had missing samples or other "
            "settings and so kept no lag moments. Start from a clone of the estimator."
        )
    digest = Digest.from_plain(previous.memory["digest"])
    if digest.max_lag < wanted.max_lag or (digest.delays != wanted.delays).any():
        raise ValueError(
            "M has grown or input_delay has changed since the first chunk, and the lag "
            "moments so far do not cover that. Start from a clone of the estimator."
        )
    return digest


def _keep_excerpt(
    result: Fit, dataset: Dataset, kept: list[Record], continues: bool
) -> None:
    """Store the head of the data, for the reports."""
    if (room := KEPT_ROWS - sum(map(len, kept))) > 0:
        first, *others = head(dataset.sources, room)
        first = stacked([kept.pop(), first]) if continues else first
        kept = [*kept, first, *others]
    result.memory["excerpt"] = [(np.array(u), np.array(y)) for u, y in kept]
