"""What the solvers of any model are given, and what they return."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sksysid._backend.core.contracts import Options, Record
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.progress import progress
from sksysid._backend.core.window import Kernel
from sksysid._backend.inference.extended import StateMoments
from sksysid._backend.objectives.posterior import Posterior
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.solvers.newton import minimize_newton
from sksysid._backend.solvers.solution import Minimum, Objective, Proposal
from sksysid._backend.solvers.trust_constr import minimize_trust_constr

_MAX_ITER = {"newton": 300, "trust-constr": 5000}


class ModelObjective(Objective, Protocol):
    """An objective whose vector begins with the free entries of a layout."""

    layout: Layout


@dataclass(frozen=True)
class Task:
    """One run of a solver, from one start."""

    frozen: Snapshot
    layout: Layout  # holds the starting values
    records: list[Record]
    options: Options
    states: list[StateMoments] | None = None  # a guess for each record

    @property
    def params(self) -> Params:
        return self.layout.unflatten(self.layout.values)

    def minimize(
        self,
        objective: ModelObjective,
        start: np.ndarray,
        held: np.ndarray | None = None,
        proposal: Proposal | None = None,
    ) -> Minimum:
        """Run the optimiser that the options name."""
        options = self.options
        name = "newton" if options.optimizer == "auto" else options.optimizer
        max_iter = options.max_iter or _MAX_ITER[name]
        with progress(options.verbose, f"{options.criterion}, {name}") as report:
            settings = objective, start, max_iter, options.tol, report, held
            if name == "newton":
                logarithms = np.flatnonzero(objective.layout.bounded)
                return minimize_newton(*settings, logarithms, proposal)
            return minimize_trust_constr(*settings)


@dataclass
class Solution:
    """The result, in NumPy. Objectives are log-densities per covered sample."""

    params: Params
    state_means: list[np.ndarray]  # of each record's covered samples
    objective: float  # the bound or the predictor's log-likelihood, with no penalty
    history: list[float]  # with the penalty: at the start, then at each iteration
    stop_reason: str  # empty if converged
    posteriors: list[Posterior] | None = None  # variational objectives
    kernel: Kernel | None = None  # in the units of the records
    predictor: Predictor | None = None  # prediction-error objectives
    information: np.ndarray | None = None  # curvature in the layout's free entries
    cautions: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return not self.stop_reason

    @property
    def n_iter(self) -> int:
        return max(1, len(self.history) - 1)
