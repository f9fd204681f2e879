"""The fit of a `ProcessModel`, whose own search ends near the optimum."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.equations import Params, of_mean_record
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.engines.contracts import BoundModel, Engine, Problem
from sksysid._backend.engines.noise_levels import WIDEST_CHANGE, scaled_noise
from sksysid._backend.inference.extended import linearise
from sksysid._backend.inference.fitted import DRIFTING_MODEL
from sksysid._backend.linear.costs import likelihood_cost
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._fitting.task import Task
from sksysid.models._equations import ModelEquations
from sksysid.models.physical.binding import Plan
from sksysid.models.physical.linear_binding import BoundGreyBox
from sksysid.models.physical.linear_report import FittedGreyBox
from sksysid.models.physical.report import FittedPhysical

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel

_ALIKE = 0.1  # relative difference of two lags that no data can tell


class FittedProcess(FittedGreyBox):
    @property
    def declares_first_state(self) -> bool:
        """Its equations start from rest, but the user never said that records do."""
        return False

    def unfrozen(self) -> ModelEquations:
        plant = self.model._as_fitted(self.params, self.constants)
        return ModelEquations.of(plant, self.constants)

    def facts(self) -> dict[str, str]:
        rests = (self.params["initial_chol"] < self.constants.open_chol / 2).any()
        return {"First state": "at rest, as the data allow" if rests else "estimated"}

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        return [f"use {DRIFTING_MODEL} if the plant drifts", "raise n_poles"]


class BoundProcess(BoundGreyBox):
    fitted_type = FittedProcess

    def plan(self, records: list[Record], task: Task) -> Plan:
        simulation = task.criterion.family == "simulation"
        return self.model._plan(records, task.dataset.dt, simulation)

    def needs_whole_records(self, problem: Problem) -> str:
        return super().needs_whole_records(problem) or "a ProcessModel"

    def starts(self, problem: Problem) -> list[Estimate]:
        return [replace(start, optimal=True) for start in super().starts(problem)]

    def solve(self, engine: Engine, problem: Problem, start: Estimate) -> Solution:
        return self.descend(engine, problem, start)

    def idle_input(self, problem: Problem) -> tuple[str, str] | None:
        return BoundModel.idle_input(self, problem)

    def report(self, problem: Problem, solution: Solution) -> FittedPhysical:
        fit = super().report(problem, solution)
        fit.attributes["initial_state_cov_"] = fit.constants.open_chol**2
        return fit

    def tidied(self, p: Params) -> Params:
        return slowest_first(self.equations.model, p)

    def merged(self, p: Params) -> Params:
        gaps = np.diff(np.log(p["time_constant"]), prepend=np.inf)
        return {"time_constant": np.abs(gaps) < _ALIKE}

    def minor(self, p: Params, spreads: np.ndarray) -> Params:
        """Those of weak paths, and how a path's slowness splits among several lags.

        The check of the whole response covers them.
        """
        gains = of_mean_record(p, self.equations.traits.per_record)["gain"]
        sizes = np.abs(gains).reshape(gains.shape[-2:])
        sizes = sizes * spreads[len(sizes) :]
        is_weak = sizes < sizes.max(axis=1, keepdims=True) / 2
        is_split = is_weak | (p["time_constant"].shape[-1] > 1)
        minor = dict.fromkeys(self.model._names, is_weak)
        minor |= {"dead_time": is_split, "time_constant": is_split[..., None]}
        return {key: np.broadcast_to(own, p[key].shape) for key, own in minor.items()}

    def reported(self, p: Params) -> Params:
        if "damping" not in p:
            return p
        times = p["time_constant"].copy()
        times[..., 1] = times[..., 0]
        return p | {"time_constant": times}

    def noise_of(self, problem: Problem, errors: list[np.ndarray]) -> Params:
        return noise_of_errors(problem, errors)


def slowest_first(plant: "StateSpaceModel", p: Params) -> Params:
    """Sort the lags of each path, unless the user has told them apart."""
    given, times = plant.params["time_constant"], p["time_constant"].copy()
    lags = slice(2 if "damping" in p else 0, None)
    alike = all(
        (np.array(a)[..., lags] == np.array(a)[..., lags][..., :1]).all()
        for a in (given.lower, given.upper)
    )
    if alike and not np.any(given.fixed[..., lags]) and given.prior is None:
        times[..., lags] = -np.sort(-times[..., lags])
    return p if (times == p["time_constant"]).all() else p | {"time_constant": times}


def noise_of_errors(problem: Problem, errors: list[np.ndarray]) -> Params:
    """The most likely diagonal noises of a linear model, given its simulation errors.

    The closed forms find them without compiling anything.
    """
    p, first = problem.params, problem.data.records[0].read(0, 1)
    at = linearise(problem.equations, p, p["initial_mean"], first.typical_step())
    of_x, of_y = (np.exp(np.diag(p[key])) for key in ("log_chol_Q", "log_chol_R"))
    records = [
        Record(e[:, :0], np.where(np.isnan(record.y), np.nan, e / of_y))
        for record, e in zip(problem.data.records, errors)
    ]
    cost = likelihood_cost(head(records, KEPT_ROWS), "independent")
    nx = len(of_x)
    ny = len(of_y)
    system = LinearSystem(
        *(at.A * of_x / of_x[:, None], np.zeros((nx, 0))),
        *(at.C * of_x / of_y[:, None], np.zeros((ny, 0))),
        *(np.eye(nx), np.eye(ny), np.zeros((nx, ny))),
        *(np.zeros(nx), np.zeros(ny), np.zeros(nx), 1e4 * np.eye(nx)),
    )

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        variances = np.exp(2 * logs)
        try:
            Q, R = map(np.diag, np.split(variances, [nx]))
            value, (_, by_Q, by_R) = cost(system._replace(Q=Q, R=R))
        except np.linalg.LinAlgError:
            return np.inf, 0 * logs
        slope = 2 * variances * np.append(np.diag(by_Q), np.diag(by_R))
        return value / cost.n_samples, slope / cost.n_samples

    bounds = [(-WIDEST_CHANGE, WIDEST_CHANGE)] * (nx + ny)
    logs = minimize(loss, np.zeros(nx + ny), jac=True, bounds=bounds, tol=1e-9).x
    return p | {
        "log_chol_Q": scaled_noise(p["log_chol_Q"], logs[:nx]),
        "log_chol_R": scaled_noise(p["log_chol_R"], logs[nx:]),
    }
