"""What an estimator asks for, and its problem before any data is read."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from sksysid._backend.core.contracts import Criterion, Options
from sksysid._backend.core.excerpts import latest
from sksysid._backend.core.units import Units
from sksysid._backend.criteria.data import RecordData
from sksysid._backend.engines.contracts import BoundModel, Problem
from sksysid._backend.inference.fitted import FittedSystem
from sksysid._data.dataset import Dataset

_JUDGED_MEMORIES, _FEWEST_JUDGED = 2, 100  # plain rows that tell as much as faded ones


@dataclass(frozen=True)
class Task:
    dataset: Dataset
    criterion: Criterion
    options: Options
    previous: FittedSystem | None = None  # the fit to start from

    def stated(self, model: BoundModel) -> Problem:
        """Return the problem of the raw records, with its boundary rule settled."""
        dataset = self.dataset
        n_inputs, n_outputs = len(dataset.input_names), len(dataset.output_names)
        size = n_inputs + n_outputs
        data = RecordData(
            readers=[*dataset.sources],
            units=Units.of(np.zeros(size), np.eye(size), n_outputs, offset=True),
            observed=np.ones(n_outputs),
            delays=np.zeros(n_inputs, int),
            uneven=dataset.uneven,
        )
        problem = Problem(model, data, self.criterion, self.options)
        if self.criterion.boundary != "auto":
            return problem
        batched = problem.has_network or self.options.optimizer == "adam"
        return problem.with_criterion(boundary="trimmed" if batched else "free")

    def quickest(self) -> "Task":
        """Return the task whose options let the closed forms serve, if they can."""
        options = replace(self.options, optimizer="auto", backend="auto")
        criterion = replace(self.criterion, smoother_hidden=())
        return replace(self, criterion=criterion, options=options)

    def judged_part(self, longest_delay: int) -> Dataset:
        """Return the rows of the start, the warnings and the standard errors."""
        if self.criterion.forgetting == 1:
            return self.dataset
        n_rows = int(_JUDGED_MEMORIES * memory_length(self.criterion)) + _FEWEST_JUDGED
        return self.dataset.holding(
            latest(self.dataset.sources, n_rows + longest_delay)
        )


class Model(Protocol):
    """All that a fit asks of what the user describes."""

    def _bind(self, task: Task) -> Problem: ...

    def _with(self, settings: dict[str, Any]) -> Self: ...

    def _screened_kinds(self, task: Task) -> frozenset[str]: ...

    def _surveys_itself(self, task: Task) -> bool: ...


def memory_length(criterion: Criterion) -> float:
    return np.inf if criterion.forgetting == 1 else -1 / np.log(criterion.forgetting)
