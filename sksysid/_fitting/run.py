"""The path of every fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Options
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.priors import NORMAL_DOF, NORMAL_TAILS, REST
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.table import CLOSED_FORM, Engine, pick_engine, solve
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.solvers.weak_priors import has_heavy_tails
from sksysid._backend.starts.rest import must_rest
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._data.despike import has_spikes
from sksysid._fitting.black_box import black_box_problem
from sksysid._fitting.cautions import model_cautions
from sksysid._fitting.data_cautions import data_cautions
from sksysid._fitting.describe import describe
from sksysid._fitting.fitted import Fit, keep_excerpt, keep_rows
from sksysid._fitting.forgetting import fading_problem, recent_part
from sksysid._fitting.grey_box import grey_box_problem
from sksysid._fitting.levels import (
    black_box_levels,
    less_levels,
    loaded_less,
    take_levels,
)
from sksysid._fitting.pinning import pinned, probe
from sksysid._fitting.problem import quickest, stated, twin_of
from sksysid._fitting.recognition import keep_signatures
from sksysid._fitting.start import black_box_starts, grey_box_starts, search_for
from sksysid._warnings import warn

_TAIL_ROWS = 128 * KEPT_ROWS  # on which the errors' tails are judged

# From a problem and the previous fit, by an engine, to the new fit.
Route = Callable[[Engine, Problem, Dataset, Fit | None], Fit]


def solved(
    engine: Engine, problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit:
    """Warnings about the data come before the work, and those about the model after."""
    search = None if problem.lags is None else search_for(problem)
    early = _warned(data_cautions(problem, dataset))
    solution = _solve(engine, problem, search, previous)
    problem = problem.tapped_at(solution.params)
    return _described(engine, problem, solution, search, early, dataset)


def updated(
    engine: Engine, problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit:
    """A black box with a little more data keeps its window and its warnings."""
    assert previous is not None
    problem = problem.with_options(M=problem.options.M or previous.attributes["M_"])
    result = _unjudged(engine, problem, dataset, previous)
    result.attributes = previous.attributes | result.attributes
    return replace(result, cautions=previous.cautions)


def _unjudged(
    engine: Engine, problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit:
    solution = _solve(engine, problem, search_for(problem), previous)
    with one_blas_thread():
        return describe(problem, solution, engine.name)


@double_precision()
def fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    route: Route = solved,
) -> Fit:
    """Fit a model, from the ``previous`` fit if there is one."""
    model._check_settings()
    if not model._levelled:
        result = _fit_as_given(dataset, model, options, previous, route)
    elif model._black_box:
        trial = partial(_fit_as_given, route=_unjudged)
        levels = black_box_levels(dataset, model, options, trial)
        shared, shifted = twin_of(model, offset=True), loaded_less(dataset, levels)
        result = _fit_as_given(shifted, shared, options, previous, route)
        result.memory.pop("digest", None)
        result.attributes["record_offsets_"] = levels
        result.attributes["n_parameters_"] += levels[1:].size
    else:
        result = _fit_as_given(dataset, model, options, previous, route)
        result.attributes["record_offsets_"] = take_levels(result)
    keep_signatures(result, dataset)
    if model._levelled:
        dataset = less_levels(dataset, result.attributes["record_offsets_"])
    if options.forgetting < 1:
        dataset = recent_part(dataset, options, result.attributes["input_delay_"])
    keep_excerpt(result, dataset.sources, [], continues=False)
    if frozen := pinned(model, result):
        result.frozen = frozen
        result.memory["probe"] = probe(result)
    return result


def _fit_as_given(
    dataset: Dataset, model: Any, options: Options, previous: Fit | None, route: Route
) -> Fit:
    problem = stated(dataset, model, options)
    engine = pick_engine(problem)
    engine.refuse_if_too_large(problem, options.n_states or 1)
    if options.forgetting < 1:
        problem, recent, kept = fading_problem(problem, dataset)
        result = route(engine, problem, recent, previous)
        keep_rows(result, kept)
        return result
    if not model._black_box:
        problem = grey_box_problem(problem, previous, dataset.dt)
        return route(engine, problem, dataset, previous)
    if _rests_unasked(model, dataset):
        twin = twin_of(model, initial_state="rest")
        result = _fit_as_given(dataset, twin, options, previous, route)
        result.memory["route"]["priors"].append(REST)
        if "digest" in result.memory:  # further rows may well do without that prior
            result.memory["digest"] = black_box_problem(problem, dataset)[1].to_plain()
        return result
    if normal := _with_normal_tails(problem, dataset, previous):
        return normal
    problem, digest = black_box_problem(problem, dataset)
    result = route(engine, problem, dataset, previous)
    if (
        engine is CLOSED_FORM
        and problem.family == "convolution"
        and not digest.has_gaps
    ):
        result.memory["digest"] = digest.to_plain()
    return result


def _rests_unasked(model: Any, dataset: Dataset) -> bool:
    if not (model._linear and model.prior and dataset.input_names) or model._at_rest:
        return False
    return must_rest(source.read(0, KEPT_ROWS) for source in dataset.sources)


def _with_normal_tails(
    problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit | None:
    """A Student-t black box in its normal limit, unless the data have heavier tails."""
    model = problem.model.source
    if not (model._linear and model.noise == "student-t" and model.prior):
        return None
    problem = replace(problem, model=Snapshot(twin_of(model, noise="gaussian")))
    if not problem.model.source._exact or has_spikes(dataset.sources):
        return None
    problem = black_box_problem(problem, dataset)[0]
    quick = replace(problem, options=quickest(problem.options))
    search, engine = search_for(problem), pick_engine(problem)
    solution = _solve(pick_engine(quick), quick, search, previous)
    records = head(problem.readers, _TAIL_ROWS)
    if has_heavy_tails(solution.linear, records, problem.structure):
        return None
    if quick.options != problem.options:
        solution = _solve(engine, problem, search, previous)
    early = _warned(data_cautions(problem, dataset))
    result = _described(engine, problem, solution, search, early, dataset)
    result.attributes["params_"]["dof"] = NORMAL_DOF
    result.attributes["n_parameters_"] += 1
    result.memory["route"]["priors"].append(NORMAL_TAILS)
    return result


def _solve(
    engine: Engine, problem: Problem, search: Search | None, previous: Fit | None
) -> Solution:
    n_states = problem.options.n_states or 1
    with one_blas_thread(len(problem.units.kept) < 16):
        if search is None:
            starts = grey_box_starts(problem)
        else:
            starts = black_box_starts(problem, search, previous)
            n_states = len(starts[0].linear.A)
    engine.refuse_if_too_large(problem, n_states)
    solution = solve(engine, problem, starts)
    if search is not None and not np.isfinite(solution.objective):
        raise ValueError(
            "No model with a finite objective was found for these data. Check them "
            "for overflow values, give more samples, or lower n_states."
        )
    return solution


def _described(
    engine: Engine,
    problem: Problem,
    solution: Solution,
    search: Search | None,
    early: list[str],
    dataset: Dataset,
) -> Fit:
    with one_blas_thread(len(problem.units.kept) < 16):
        result = describe(problem, solution, engine.name)
        late = [*model_cautions(problem, dataset, solution, search), *result.cautions]
    result.cautions = early + _warned(late)
    if search is not None and search.order_selection is not None:
        result.attributes["order_selection_"] = search.order_selection
    return result


def _warned(cautions: list[str]) -> list[str]:
    for caution in cautions:
        warn(caution)
    return cautions
