"""The fit of a `NeuralModel`, which starts from that of its linear part.

That start descends from the best predictor even for a simulation focus, as the best
linear simulator of a nonlinear plant may have poles that only mimic the nonlinearity.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from scipy.linalg import block_diag

from sksysid._core.equations import Params, layers_of
from sksysid._core.networks import composed, growth_rate, random_layers
from sksysid._core.options import Options
from sksysid._core.system import LinearSystem, params_of, system_of
from sksysid._core.units import Units
from sksysid._engines.problem import Problem, Task
from sksysid._fit.linear.fitter import LinearFitter
from sksysid._fit.linear.parameters import FIRST_DOF, with_floors, with_params
from sksysid._fit.linear.report import FittedBlackBox
from sksysid._fit.nonlinear.report import REPORTED, linear_part
from sksysid._objectives.errors.segments import lead_for
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models import StateSpaceModel
from sksysid.models._neural import NETWORKS

_LEAST_STEP = 0.01
_STABILITY_MARGIN = 2e-3  # the wall is soft, so it stands inside the unit circle

_MOST_WEIGHTS = 1000  # times the outputs
_FEWEST_HELD = 2048  # rows of each record


def with_new_networks(
    params: Params, hidden: tuple[int, ...], rng: np.random.Generator
) -> Params:
    """Add networks whose outputs are zero to a linear model of unit-size states."""
    n_states, n_inputs = params["B"].shape
    networks = {}
    for key, n_outputs in zip(NETWORKS, (n_states, len(params["C"]))):
        layers = random_layers([n_states + n_inputs, *hidden, n_outputs], rng)
        networks[key] = [*layers[:-1], 0 * layers[-1]]
    return params | networks | _settings(params["A"])


def _settings(A: np.ndarray) -> Params:
    """The entries that stay fixed in training."""
    # How far each state moves in a sample: a slow plant needs a gentle network.
    step_size = np.clip(np.linalg.norm(A - np.eye(len(A)), axis=1), _LEAST_STEP, 1.0)
    growth = growth_rate(A, np)
    most_growth = max(growth, -_STABILITY_MARGIN) if growth < 0 else np.inf
    return {"step_size": step_size, "most_growth": np.array(most_growth)}


def to_user_units(params: Params, units: Units) -> tuple[dict[str, Any], LinearSystem]:
    """``params_``, and the linear part, which also holds the prior."""
    system, u = units.user_system(system_of(params)), units.maps[1]
    before = block_diag(np.eye(len(system.A)), u.scaling)
    shift = np.append(np.zeros(len(system.A)), -u.scaling @ u.centre)
    reported = {name: getattr(system, name) for name in REPORTED}
    for key, after in zip(NETWORKS, (np.diag(params["step_size"]), units.expansion)):
        reported[key] = composed(params[key], before, shift, after)
    if "log_dof" in params:
        reported["dof"] = float(np.exp(params["log_dof"]))
    return reported, system


def user_params(reported: dict[str, Any], prior: tuple[np.ndarray, ...]) -> Params:
    """What the model's functions read, to work in the user's units."""
    params = params_of(linear_part(reported, prior), reported.get("dof"))
    return params | {key: reported[key] for key in NETWORKS} | {"step_size": 1.0}


def from_user_units(
    reported: dict[str, Any], prior: tuple[np.ndarray, ...], units: Units
) -> Params:
    """The inverse of `to_user_units`, but for the degrees of freedom."""
    system, (y, u) = linear_part(reported, prior), units.maps
    params = params_of(units.scaled_system(system)) | _settings(system.A)
    before = block_diag(np.eye(len(system.A)), u.restoring)
    shift = np.append(np.zeros(len(system.A)), u.centre)
    afters = np.diag(1 / params["step_size"]), y.scaling
    for key, after in zip(NETWORKS, afters):
        params[key] = composed(reported[key], before, shift, after)
    return params


@dataclass(kw_only=True)
class FittedNeural(FittedBlackBox):
    prior: tuple[np.ndarray, np.ndarray]  # the first state's mean and covariance

    @property
    def p(self) -> Params:
        return user_params(self.attributes["params_"], self.prior)


@dataclass(frozen=True, kw_only=True)
class NeuralFitter(LinearFitter):
    takes_segments: bool = False  # whether second-order steps suit it better than Adam

    fitted_type = FittedNeural

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        problem = super().bind(model, task)
        suits = task.previous is None and _suits_segments(problem)
        return problem.with_fitter(takes_segments=suits)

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


def _suits_segments(problem: Problem) -> bool:
    """Whether second-order steps do better, and no setting asks for Adam."""
    settings = "init", "batch_size", "learning_rate"
    if (
        problem.family != "simulation"
        or any(getattr(problem.options, k) != getattr(Options, k) for k in settings)
        or problem.fitter.held_share * min(problem.data.lengths) < _FEWEST_HELD
    ):
        return False
    p = problem.fitter.starts(problem)[0].params
    n_weights = sum(layer.size for key in NETWORKS for layer in p[key])
    is_small = n_weights * len(p["C"]) <= _MOST_WEIGHTS
    return is_small and "log_dof" not in p and lead_for(system_of(p)) > 0
