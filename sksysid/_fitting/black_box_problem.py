"""The data and the start of a black-box fit by the solvers of any model."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.densities import log_chol_of
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.core.window import Kernel
from sksysid._backend.engines.mini_batch import train
from sksysid._backend.engines.prediction import EXCERPT
from sksysid._backend.linear.predictor import steady_predictor
from sksysid._backend.linear.smoother_taps import smoother_taps
from sksysid._backend.linear.steady_covariance import error_process
from sksysid._backend.objectives.pieces import Reader, read_excerpt
from sksysid._backend.objectives.posterior import from_moments
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.objectives.problem import Solution, Task
from sksysid._backend.starts.batches import Start
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._data.despike import despiked
from sksysid._fitting.linear import refuse_large_problem, structure_of
from sksysid._fitting.linear_params import system_of
from sksysid._fitting.preparation import Prepared, prepare
from sksysid._fitting.scaled_source import scaled_sources

FIRST_DOF = 4.0


@dataclass
class BlackBoxProblem:
    """Scaled records, and the search for the linear model that starts the fit."""

    dataset: Dataset
    model: Any
    prepared: Prepared
    search: Search
    readers: list[Reader]

    @classmethod
    def of(cls, dataset: Dataset, model: Any, options: Options) -> "BlackBoxProblem":
        # Only the start is simulated as the tuned route does, and on an excerpt.
        simulation = options.criterion == "simulation"
        start = replace(options, criterion="prediction") if simulation else options
        refuse_large_problem(dataset, start)
        robust = model.noise == "student-t"
        prepared = prepare(despiked(dataset) if robust else dataset, model, options)
        structure = structure_of(model, options.criterion)
        search = Search(prepared.lags, structure, replace(options, n_init=1))
        return cls(
            dataset, model, prepared, search, [*scaled_sources(dataset, prepared)]
        )

    @property
    def first_dof(self) -> float | None:
        return FIRST_DOF if self.model.noise == "student-t" else None

    def train(
        self,
        starts: list[Params],
        free: Params,
        options: Options,
        networks: tuple[str, ...] = (),
        held_share: float = 0.0,
    ) -> Solution:
        """The best of Adam's runs, one from each start and each with its own seed."""
        frozen, excerpt = Snapshot(self.model), read_excerpt(self.readers, EXCERPT)
        runs = []
        with jax.enable_x64(True), np.errstate(all="ignore"), one_blas_thread():
            for i, params in enumerate(starts):
                own = replace(options, seed=options.seed + i)
                task = Task(frozen, Layout.of(params, free), excerpt, own)
                start = None if options.init == "zeros" else _kalman_start(params, own)
                runs.append(train(task, self.readers, start, networks, held_share))
        return min(runs, key=lambda run: run[1])[0]


def _kalman_start(params: Params, options: Options) -> Start:
    """The steady-state smoother or filter of the linear part, whose states are unit."""
    system = system_of(params)
    start = Start(np.ones(len(system.A)))
    if options.criterion == "convolution":
        errors = error_process(system, system.C.T @ np.linalg.solve(system.R, system.C))
        lagged = errors.transition @ errors.marginal
        _, *factors = from_moments(system.initial_mean, errors.marginal, lagged)
        kernel = Kernel(*smoother_taps(system, options.M))
        return start._replace(kernel=kernel, factors=(factors[0], factors[1]))
    predictor, error_cov = steady_predictor(system)
    gain = np.linalg.solve(predictor.innovation_cov, system.C @ error_cov).T
    log_chol = log_chol_of(predictor.innovation_cov)
    return start._replace(predictor=Predictor(gain, log_chol, params.get("log_dof")))
