"""The path of every fit."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Options
from sksysid._backend.core.model import Snapshot
from sksysid._backend.core.priors import NORMAL_DOF, NORMAL_TAILS
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.table import CLOSED_FORM, Engine, pick_engine, solve
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.solvers.weak_priors import has_heavy_tails
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._data.despike import has_spikes
from sksysid._fitting.black_box import black_box_problem
from sksysid._fitting.cautions import model_cautions
from sksysid._fitting.data_cautions import data_cautions
from sksysid._fitting.describe import describe
from sksysid._fitting.fitted import Fit, keep_excerpt, keep_rows
from sksysid._fitting.forgetting import fading_problem
from sksysid._fitting.grey_box import grey_box_problem
from sksysid._fitting.pinning import pinned, probe
from sksysid._fitting.problem import stated
from sksysid._fitting.recognition import signatures_to_keep
from sksysid._fitting.start import black_box_starts, grey_box_starts, search_for
from sksysid._warnings import warn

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
    search = search_for(problem)
    problem = problem.with_options(M=problem.options.M or previous.attributes["M_"])
    solution = _solve(engine, problem, search, previous)
    with one_blas_thread():
        result = describe(problem, solution, engine.name)
    result.attributes = previous.attributes | result.attributes
    return replace(result, cautions=previous.cautions)


@double_precision()
def fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    route: Route = solved,
) -> Fit:
    """Fit a model, from the ``previous`` fit if there is one."""
    problem = stated(dataset, model, options)
    engine = pick_engine(problem)
    engine.refuse_if_too_large(problem, options.n_states or 1)
    if options.forgetting < 1:
        problem, dataset, kept = fading_problem(problem, dataset)
        result = route(engine, problem, dataset, previous)
        keep_rows(result, kept)
    elif normal := _with_normal_tails(problem, dataset, previous):
        result = normal
    else:
        if model._black_box:
            problem, digest = black_box_problem(problem, dataset)
        else:
            problem, digest = grey_box_problem(problem, previous, dataset.dt), None
        result = route(engine, problem, dataset, previous)
        resumable = engine is CLOSED_FORM and problem.family == "convolution"
        if resumable and digest and not digest.has_gaps:
            result.memory["digest"] = digest.to_plain()
    keep_excerpt(result, dataset.sources, [], continues=False)
    result.memory["records"] = signatures_to_keep(result, dataset)
    if frozen := pinned(model, result):
        result.frozen = frozen
        result.memory["probe"] = probe(result)
    return result


def _with_normal_tails(
    problem: Problem, dataset: Dataset, previous: Fit | None
) -> Fit | None:
    """A Student-t black box in its normal limit, unless the data have heavier tails."""
    twin = copy.copy(problem.model.source)
    if not (twin._black_box and twin.noise == "student-t" and twin.prior):
        return None
    twin.noise = "gaussian"
    problem = replace(problem, model=Snapshot(twin))
    if not CLOSED_FORM.supports(problem) or has_spikes(dataset.sources):
        return None
    problem = black_box_problem(problem, dataset)[0]
    search = search_for(problem)
    solution = _solve(CLOSED_FORM, problem, search, previous)
    if has_heavy_tails(solution.linear, problem.records, problem.structure):
        return None
    early = _warned(data_cautions(problem, dataset))
    result = _described(CLOSED_FORM, problem, solution, search, early, dataset)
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
