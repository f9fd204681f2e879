"""The fit of a `NeuralModel`, which starts from that of its linear part."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import jax
import numpy as np

from sksysid._backend.core.equations import Params, layers_of
from sksysid._backend.core.system import system_of
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._fitting.task import Task
from sksysid.models.linear.binding import BoundLinear
from sksysid.models.linear.parameters import FIRST_DOF, with_floors, with_params
from sksysid.models.linear.report import FittedBlackBox
from sksysid.models.neural.descent import BY_SEGMENTS, suits
from sksysid.models.neural.parameters import (
    NETWORKS,
    from_user_units,
    to_user_units,
    user_params,
    with_new_networks,
)

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel


@dataclass(kw_only=True)
class FittedNeural(FittedBlackBox):
    prior: tuple[np.ndarray, np.ndarray]  # the first state's mean and covariance

    @property
    def p(self) -> Params:
        return user_params(self.attributes["params_"], self.prior)


class BoundNeural(BoundLinear):
    fitted_type = FittedNeural

    @classmethod
    def bind(cls, model: "StateSpaceModel", task: Task) -> Problem:
        problem = super().bind(model, task)
        if task.previous is None and suits(problem):
            return problem.with_model(engine=BY_SEGMENTS)
        return problem

    def with_networks(self) -> Self:
        hidden, held_share = tuple(self.model.hidden), self.model.validation_fraction
        return replace(self, hidden=hidden, held_share=held_share)

    def starts(self, problem: Problem) -> list[Estimate]:
        """Return the earlier networks, or new ones on a linear start."""
        if trained := self._trained(problem):
            return [trained]
        start = self.resumed(problem) or self.searched(problem)
        start = with_params(problem, self.search.lags, start, self.robust)
        rng = np.random.default_rng(problem.options.seed)
        return [
            replace(start, params=with_new_networks(start.params, self.hidden, rng))
            for _ in range(problem.options.n_init)
        ]

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        n_weights = sum(w.size for w in jax.tree.leaves(layers_of(solution.params)))
        return super().count_parameters(problem, solution) + n_weights

    def report(self, problem: Problem, solution: Solution) -> FittedNeural:
        units, found = problem.data.units, self.shared_attributes(problem)
        found["params_"], system = to_user_units(solution.params, units)
        found |= {"Q_": system.Q.copy(), "R_": system.R.copy()}
        found["state_mean_"] = solution.mean_state
        if solution.predictor is not None:  # whose gain acts before the transition
            found["gain_"] = units.user_gain(np.array(solution.predictor.gain))
        prior = system.initial_mean, system.initial_cov
        return FittedNeural(model=self.model, attributes=found, prior=prior)

    def _trained(self, problem: Problem) -> Estimate | None:
        if not isinstance(previous := self.task.previous, FittedNeural):
            return None
        reported = previous.attributes["params_"]
        n_states = problem.options.n_states or previous.attributes["n_states_"]
        if [len(layer) for layer in reported[NETWORKS[0]]] != [*self.hidden, n_states]:
            return None
        params = with_floors(
            from_user_units(reported, previous.prior, problem.data.units)
        )
        if self.robust:
            params["log_dof"] = np.log(reported.get("dof", FIRST_DOF))
        return Estimate(params=params, system=system_of(params))
