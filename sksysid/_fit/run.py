"""The path of every fit. It knows no kind of model."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from sksysid._checks import is_auto
from sksysid._core.compiler import double_precision
from sksysid._core.records import KEPT_ROWS, Reader, Record, head, stacked
from sksysid._core.resources import one_blas_thread
from sksysid._engines.memory import check_memory
from sksysid._engines.problem import Problem, Task
from sksysid._fit.describe import describe
from sksysid._fit.per_record import less_levels, with_signatures
from sksysid._fit.screening import confirmed, kinds_for, listed, surveyed, with_finds
from sksysid._fit.warnings import data_warnings, model_warnings
from sksysid._fitted.result import FittedDensities, FittedSystem
from sksysid._fitted.retuned import Noises
from sksysid._optimize.solution import Solution
from sksysid._warnings import warn
from sksysid.models import StateSpaceModel


@double_precision()
def fit(model: StateSpaceModel, task: Task, judged: bool = True) -> FittedSystem:
    """Fit the screened data.

    It fits again if a setting that is left to the data would cure a flaw, and if the
    model explains what was set aside.
    """
    dataset, said = task.dataset, list[str]()
    if screens := task.criterion.screen:
        dataset = dataset.to_screen(kinds_for(model, task.criterion))
        task = replace(task, criterion=replace(task.criterion, screen=False))
    if not task.plan.fitter.surveys_itself(model, task):
        dataset = surveyed(dataset)
    problem = (task := replace(task, dataset=dataset)).bind(model)
    if problem.fitter.finds is not None:
        task = replace(task, dataset=with_finds(task.dataset, problem.fitter.finds))
    result = finished(solved(problem, task, judged, said), task)
    left_open = {name for name, value in vars(model).items() if is_auto(value)}
    while cures := {k: v for k, v in result.remedies.items() if k in left_open}:
        model = model._with(cures)
        result = finished(solved(task.bind(model), task, judged, said), task)
    finds = confirmed(result, task.dataset) if screens else []
    if any(len(own) < len(s.finds) for own, s in zip(finds, task.dataset.sources)):
        task = replace(task, dataset=with_finds(task.dataset, finds))
        result = finished(solved(task.bind(model), task, judged, said), task)
    result.attributes["screening_"] = listed(task.dataset)
    return announced(result, said)


def solved(problem: Problem, task: Task, judged: bool, said: list[str]) -> FittedSystem:
    """Warn of the data before the work, and add that to what was ``said``."""
    early = []
    if judged:
        dataset = task.judged_part(int(problem.data.delays.max(initial=0)))
        _warn(early := data_warnings(problem, dataset), said)
    problem, solution = solve(problem)
    with _on_few_channels(problem):
        result = describe(problem, solution)
        if not judged:
            said += result.warnings
            return result
        late = [*model_warnings(problem, solution), *result.warnings]
    return replace(result, warnings=early + late)


def announced(result: FittedSystem, said: list[str]) -> FittedSystem:
    """Warn of all that the fit has to say, and has not said yet."""
    _warn(result.warnings, said)
    return result


def solve(problem: Problem) -> tuple[Problem, Solution]:
    """Return the best solution from any of the fitter's starts."""
    fitter = problem.fitter
    with _on_few_channels(problem):
        starts = fitter.starts(problem)
    check_memory(problem, starts[0].n_states)
    solutions = (fitter.solve(problem, start) for start in starts)
    return fitter.completed(problem, max(solutions, key=lambda own: own.merit))


def finished(result: FittedSystem, task: Task) -> FittedSystem:
    """Add what the reports need of the data, and of the user's code."""
    dataset = task.judged_part(result.longest_delay)
    if result.varies_by_record or result.levels is not None:
        result = with_signatures(result, [s.mended([]).read() for s in dataset.sources])
    if result.levels is not None:
        dataset = less_levels(dataset, result.levels)
    if isinstance(result, FittedDensities) and {"Q_", "R_"} <= {*result.attributes}:
        result.noises = Noises(*(result.attributes[k].copy() for k in ("Q_", "R_")))
    return with_excerpt(result, dataset.sources, [], continues=False).pinned()


def with_excerpt(
    result: FittedSystem, readers: Sequence[Reader], kept: list[Record], continues: bool
) -> FittedSystem:
    """Add the head of the readers to the rows ``kept``. A dead time lengthens it."""
    room = KEPT_ROWS + result.longest_delay - sum(map(len, kept))
    if room > 0:
        first, *others = head(readers, room)
        if continues:
            kept, first = kept[:-1], stacked([kept[-1], first])
        kept = [*kept, first, *others]
    return replace(result, excerpt=copied(kept))


def copied(records: list[Record]) -> list[Record]:
    """Return records that share no memory with the user's, labelled by their places."""
    return [
        Record(np.array(record.u), np.array(record.y), label, record.durations)
        for label, record in enumerate(records)
    ]


def _on_few_channels(problem: Problem) -> AbstractContextManager[None]:
    return one_blas_thread(len(problem.data.units.kept) < 16)


def _warn(warnings: list[str], said: list[str]) -> None:
    for warning in warnings:
        if warning not in said:
            warn(warning)
            said.append(warning)
