"""The one entry to the solvers that take any model."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.contracts import Options, Record
from sksysid._backend.core.layout import Bounds, Layout
from sksysid._backend.core.model import Model, Params, Snapshot
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.mini_batch import by_batches
from sksysid._backend.engines.prediction import minimise_errors
from sksysid._backend.engines.refine import solve_by_batches
from sksysid._backend.engines.variational import maximise_bound
from sksysid._backend.inference.extended import StateMoments
from sksysid._backend.objectives.pieces import Reader
from sksysid._backend.objectives.problem import Solution, Task

_SCATTER = 0.5  # of further starts, relative to each value or in its logarithm


def solve(
    model: Model,
    params: Params,
    free: Params,
    records: list[Record],
    options: Options,
    states: list[Any] | None = None,
    bounds: Bounds | None = None,
    information: bool = False,
    readers: list[Reader] | None = None,
) -> Solution:
    """Fit the entries of ``params`` that ``free`` marks, keeping the best of n_init.

    ``free`` and each of ``bounds`` have the structure and shapes of ``params``.
    ``states`` guesses each record's states as the fields of `StateMoments`; by default
    they come from an extended Kalman smoother. ``information`` asks for the curvature
    in the free entries. Mini-batches come from ``readers`` if given.
    """
    layout = Layout.of(params, free, bounds)
    guess = None if states is None else [StateMoments(*moments) for moments in states]
    task = Task(Snapshot(model), layout, records, options, guess)
    generator = np.random.default_rng(options.seed)
    tasks = [task, *(_scatter(task, generator) for _ in range(options.n_init - 1))]
    # Only the convolution family multiplies matrices large enough to gain by threads.
    threads = one_blas_thread(options.criterion != "convolution")
    with jax.enable_x64(True), np.errstate(all="ignore"), threads:
        solutions = (_run(each, information, readers) for each in tasks)
        return max(solutions, key=lambda solution: solution.history[-1])


def _run(task: Task, information: bool, readers: list[Reader] | None) -> Solution:
    if by_batches(task.options):
        return solve_by_batches(task, information, readers)
    if task.options.criterion in ("prediction", "simulation"):
        return minimise_errors(task, information)
    return maximise_bound(task, information)


def _scatter(task: Task, generator: np.random.Generator) -> Task:
    """The task from a random start around the given one."""
    layout, start = task.layout, task.layout.start()
    spread = np.where(layout.bounded, 2.0, np.where(start == 0, 1.0, np.abs(start)))
    moved = start + _SCATTER * spread * generator.standard_normal(len(start))
    return replace(task, layout=layout.at(layout.unpack(moved, np)), states=None)
