"""Mini-batch fits of a model with few parameters, helped by the exact solvers."""

from dataclasses import replace

import numpy as np

from sksysid._backend.core.layout import flatten
from sksysid._backend.engines.mini_batch import train
from sksysid._backend.engines.prediction import EXCERPT, minimise_errors
from sksysid._backend.engines.variational import maximise_bound
from sksysid._backend.objectives.pieces import Loaded, Reader, read_excerpt
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.starts.batches import Start

_PILOT_TOL = 1e-5


def solve_by_batches(
    task: Task, information: bool, readers: list[Reader] | None
) -> Solution:
    """Adam, with a pilot fit of the first samples by Newton's method.

    The pilot is the start, unless that is the null one. It also supplies what Adam
    does not: the curvature, and the noise model that prediction errors leave open.
    """
    readers = readers or [Loaded(r) for r in task.records]
    length = EXCERPT + 2 * task.options.M * (task.options.criterion == "convolution")
    task = replace(task, records=read_excerpt(readers, length))
    if task.options.init == "zeros":
        solution = train(task, readers, None)[0]
        if not (
            np.isfinite(solution.objective) and (information or solution.predictor)
        ):
            return solution
        pilot = _pilot(_at(task, solution), information)
        _adopt_unread(task, solution, pilot)
    else:
        pilot = _pilot(task, information)
        solution = train(_at(task, pilot), readers, _start(pilot))[0]
        solution.cautions = pilot.cautions

    if task.options.criterion == "simulation":
        solution.predictor = pilot.predictor
    if pilot.information is not None:
        share = sum(map(len, pilot.state_means)) / sum(map(len, readers))
        solution.information = pilot.information / share
    return solution


def _at(task: Task, solution: Solution) -> Task:
    return replace(task, layout=task.layout.at(solution.params))


def _pilot(task: Task, information: bool) -> Solution:
    options = replace(
        task.options,
        optimizer="newton",
        init="auto",
        max_iter=None,
        tol=_PILOT_TOL,
        smoother_hidden=(),
    )
    run = maximise_bound if options.criterion == "convolution" else minimise_errors
    return run(replace(task, options=options, states=None), information)


def _start(pilot: Solution) -> Start:
    spread = np.vstack(pilot.state_means).std(axis=0)
    start = Start(np.where(spread > 0, spread, 1.0), pilot.kernel)
    if pilot.posteriors is None:
        return start._replace(predictor=pilot.predictor)
    # With gaps the pilot has factors for each sample, and the batches refuse it.
    last = [np.reshape(f, (-1, *f.shape[-2:]))[-1] for f in pilot.posteriors[0][1:]]
    return start._replace(factors=(last[0], last[1]))


def _adopt_unread(task: Task, solution: Solution, pilot: Solution) -> None:
    """Parameters that the errors do not depend on have not moved from their start."""
    layout, values = task.layout, flatten(solution.params)
    unread = values == flatten(layout.unpack(layout.start(), np))
    solution.params = layout.unflatten(np.where(unread, flatten(pilot.params), values))
