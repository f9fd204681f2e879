"""Simulation, prediction and smoothing with any fitted model."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sksysid._backend.core.chunks import scan_rows, take
from sksysid._backend.core.compiler import compiled, double_precision
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Model, Params, Snapshot
from sksysid._backend.inference.extended import (
    filter_record,
    output_moments,
    postpone,
    prior_belief,
    smooth_record,
    total_log_likelihood,
)
from sksysid._backend.inference.measurement_update import Belief
from sksysid._backend.objectives.errors import PredictorObjective
from sksysid._backend.objectives.predictor import Predictor
from sksysid._backend.solvers.newton import minimize_newton

_ANCHOR = 1e-6  # of the prior's precision


class FilterSystem:
    """The ``System`` protocol by an extended Kalman filter.

    It is exact for linear Gaussian models, and otherwise an approximation.
    """

    def __init__(self, model: Model, params: Params) -> None:
        self.model, self.params = Snapshot(model), params

    @double_precision()
    def simulate(
        self,
        u: np.ndarray,
        x0: np.ndarray,
        u_past: np.ndarray | None = None,
        u_next: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        known = u if u_next is None else np.vstack([u, u_next])
        steps = take(Record(known, known[:, :0]).steps(), slice(len(u)))
        run = partial(_simulate_chunk, self.model, self.params)
        y, states = scan_rows(run, np.asarray(x0, dtype=float), steps)
        return y, states[-1]

    @double_precision()
    def predict(
        self, record: Record, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        model, p = self.model, self.params
        if x0 is None:
            first = prior_belief(model, p, record)
        else:
            first = Belief(np.asarray(x0, dtype=float), np.zeros((len(x0), len(x0))))
        if horizon >= len(record.y):
            record, horizon = replace(record, y=np.full_like(record.y, np.nan)), 1
        beliefs = filter_record(model, p, record, first).before
        for _ in range(horizon - 1):
            beliefs = postpone(model, p, beliefs, record.steps())
        means, variances = output_moments(model, p, beliefs, record.steps())
        return means, np.sqrt(variances)

    @double_precision()
    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        moments = smooth_record(self.model, self.params, record)
        return moments.mean, moments.covariance

    @double_precision()
    def log_likelihood(self, record: Record) -> float:
        return total_log_likelihood(self.model, self.params, [record])

    @double_precision()
    def initial_state(self, record: Record) -> np.ndarray:
        """Least squares from the smoother's estimate, in units of the outputs' noise.

        A very weak pull to that estimate settles the directions that these samples
        cannot see.
        """
        model, p = self.model, self.params
        prior = prior_belief(model, p)
        smoothed = smooth_record(model, p, record, prior).mean[0]
        x0 = smoothed if np.isfinite(smoothed).all() else prior.mean
        known = Belief(x0[None], np.zeros((1, len(x0), len(x0))))
        variance = output_moments(model, p, known, record.read(0, 1).steps())[1][0]
        # A sensor that was fitted as nearly exact must not drown the others.
        variance += np.nan_to_num(
            1e-6 * np.ma.masked_invalid(record.y).var(0).filled(0)
        )

        layout = Layout.of(p, jax.tree.map(np.zeros_like, p))
        x0 = x0 - (prior_belief(model, p, record).mean if model.source._at_rest else 0)
        anchor = x0, _ANCHOR * np.linalg.inv(prior.covariance)
        objective = PredictorObjective(model, layout, [record], anchor)
        gain = np.zeros((len(x0), len(variance)))
        predictor = Predictor(gain, np.diag(np.log(variance) / 2), p.get("log_dof"))
        start = objective.pack(np.empty(0), predictor, x0)
        held = np.arange(objective.n_shared)
        found = minimize_newton(objective, start, 100, 1e-10, held=held)
        return objective.trajectories(found.vector)[0].states[0]


@compiled
def _simulate_chunk(model: Snapshot, p: Params, x0: Array, steps: Step) -> Any:
    def advance(x: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        x_next = model.transition_mean(x, step, p)
        return x_next, (model.measurement_mean(x, step, p), x_next)

    return jax.lax.scan(advance, x0, steps)
