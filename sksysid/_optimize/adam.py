"""Epochs of Adam over shuffled mini-batches, which keep the best iterate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sksysid._core.compiler import compiled
from sksysid._core.progress import Report
from sksysid._objectives.mini_batches import (
    BatchObjective,
    Evaluation,
    Parts,
    Piece,
    Variables,
)
from sksysid._optimize.adam_step import (
    AdamState,
    Method,
    Metric,
    StepContext,
    first_state,
    take_steps,
)

Schedule = Callable[[np.ndarray], Any]  # from numbers of steps taken to step sizes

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
        self._put = objective.parts.devices.put
        self._context = self._put(StepContext(objective.loss, objective.parts, *sizes))
        # For each block, the slots of its training pieces.
        self.slots = [
            np.flatnonzero([not objective.pieces[k].held_out for k in span])
            for span in objective.blocks.spans
        ]

    def slope(
        self, at: Variables, metric: Metric, slots: list[np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from a vector to the mean gradient of some batches there.

        The metric has no effect. With a run's, the two share their compiled code.
        """
        metric, at = self._put((metric, at))
        still = np.zeros(self.objective.blocks.size)

        def measured(vector: np.ndarray) -> np.ndarray:
            state = first_state(self._method, at._replace(vector=self._put(vector)))
            sums = [
                self._steps(metric, state, place, order, still)[1]
                for place, order in enumerate(slots)
            ]
            return np.sum(jax.device_get(sums), axis=0) / sum(map(len, slots))

        return measured

    def measure(self, variables: Variables, epoch: int = 0) -> Iterate:
        variables = jax.tree.map(np.array, jax.device_get(variables))
        evaluation = self.objective.evaluate(variables)
        penalty = _penalty(self._context.parts, self._put(variables))
        penalty = float(jax.device_get(penalty)) / self.n_samples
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
        metric, variables = self._put((metric, start.variables))
        state, count = first_state(self._method, variables), 0
        steps = np.arange(self.objective.blocks.size)
        interval = min(-(-n_epochs // _N_CHECKS), _LONGEST_INTERVAL)
        for epoch in range(1, n_epochs + 1):
            for place in rng.permutation(len(self.slots)):
                order = rng.permutation(self.slots[place])
                rates = schedule(count + steps)
                state = self._steps(metric, state, place, order, rates)[0]
                count += len(order)
            if (n_epochs - epoch) % interval == 0:
                latest = self.measure(state.variables, epoch)
                run.best = min(run.best, latest, key=self._score)
            run.history.append(run.best.loss)
            run.scores.append(self._score(run.best))
            report(-run.best.loss)
            if self.validated and epoch - run.best.epoch > _PATIENCE * n_epochs:
                break
        return run

    def _steps(
        self,
        metric: Metric,
        state: AdamState,
        place: int,
        order: np.ndarray,
        rates: Any,
    ) -> tuple[AdamState, Any]:
        size, batches = self.objective.blocks.size, self.objective.batches(place)
        plan = self._put(
            (np.pad(order, (0, size - len(order))), rates, np.int64(len(order)))
        )
        return take_steps(self._context, self._method, metric, state, batches, plan)

    def _score(self, iterate: Iterate) -> float:
        if self.validated and np.isfinite(iterate.loss):
            return iterate.evaluation.held_out
        return iterate.loss
