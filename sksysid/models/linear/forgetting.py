"""The problem of a linear black box that forgets old samples."""

from dataclasses import replace

from sksysid._backend.core.contracts import Record, has_gaps
from sksysid._backend.core.excerpts import latest
from sksysid._backend.core.window import WIDEST
from sksysid._backend.engines.contracts import Problem
from sksysid._data.dataset import scaled
from sksysid._fitting.task import Task, memory_length
from sksysid.models.linear.moments import with_moments

_KEPT = 7  # memory lengths. Older rows weigh under a thousandth, and are dropped.
_LEAD = 100  # further rows, in which the filter settles


def fading_problem(problem: Problem, task: Task) -> tuple[Problem, list[Record]]:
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
