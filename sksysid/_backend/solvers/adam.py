"""Epochs of Adam over shuffled mini-batches, which keep the best iterate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.progress import Report
from sksysid._backend.criteria.batches import (
    BatchObjective,
    Evaluation,
    Parts,
    Piece,
    Variables,
)
from sksysid._backend.solvers.adam_step import (
    Method,
    Metric,
    StepContext,
    batch_gradient,
    first_state,
    update,
)

Schedule = Callable[[int], Any]  # from the number of steps taken to the step size

_N_CHECKS = 40  # passes over all the data in a run,
_LONGEST_INTERVAL = 10  # or more, to have one in so many epochs
_PATIENCE = 0.3  # the share of a run for which the held-out loss may stall

_penalty = compiled(Parts.penalty)


@dataclass
class Iterate:
    variables: Variables  # in NumPy
    evaluation: Evaluation
    loss: float  # with the penalty; infinite unless everything is finite
    epoch: int = 0


@dataclass
class Training:
    best: Iterate
    history: list[float]  # the best iterate's loss: at the start, then in each epoch
    scores: list[float]  # likewise, what it was chosen by


class Trainer:
    """Minimises an objective. If that holds samples out, they choose the iterate."""

    def __init__(self, objective: BatchObjective, method: Method) -> None:
        self.objective, self._method = objective, method
        self.pieces: list[Piece] = [p for p in objective.pieces if not p.held_out]
        self.validated = len(self.pieces) < len(objective.pieces)
        self.n_samples = sum(piece.length for piece in self.pieces)
        sizes = (
            np.float64(self.n_samples / len(self.pieces)),
            np.float64(self.n_samples),
        )
        self._context = jax.device_put(
            StepContext(objective.loss, objective.parts, *sizes)
        )

    def gradient(self, variables: Variables, batch: Any) -> tuple[Any, Variables]:
        return batch_gradient(self._context, variables, batch)

    def measure(self, variables: Variables, epoch: int = 0) -> Iterate:
        variables = jax.tree.map(np.array, variables)
        evaluation = self.objective.evaluate(variables)
        penalty = float(_penalty(self._context.parts, variables)) / self.n_samples
        loss = evaluation.loss + penalty
        finite = np.isfinite(loss + evaluation.held_out)
        return Iterate(variables, evaluation, loss if finite else np.inf, epoch)

    def run(
        self,
        start: Iterate,
        metric: Metric,
        schedule: Schedule,
        n_epochs: int,
        rng: np.random.Generator,
        report: Report,
    ) -> Training:
        """``start`` is the result of the latest call of `measure`."""
        run = Training(start, [start.loss], [self._score(start)])
        method, metric = self._method, jax.device_put(metric)
        state, count = first_state(method, start.variables), 0
        interval = min(-(-n_epochs // _N_CHECKS), _LONGEST_INTERVAL)
        for epoch in range(1, n_epochs + 1):
            for index in rng.permutation(len(self.pieces)):
                batch = self.objective.batch(self.pieces[index])
                result = self.gradient(state.variables, batch)
                state = update(method, metric, state, result, float(schedule(count)))
                count += 1
            if (n_epochs - epoch) % interval == 0:
                latest = self.measure(state.variables, epoch)
                run.best = min(run.best, latest, key=self._score)
            run.history.append(run.best.loss)
            run.scores.append(self._score(run.best))
            report(-run.best.loss)
            if self.validated and epoch - run.best.epoch > _PATIENCE * n_epochs:
                break
        return run

    def _score(self, iterate: Iterate) -> float:
        if self.validated and np.isfinite(iterate.loss):
            return iterate.evaluation.held_out
        return iterate.loss
