"""Exact simulation, prediction and smoothing with a fitted linear model."""

from dataclasses import dataclass

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import powers, propagate
from sksysid._backend.linear.gaps import kalman_filter, kalman_smoother


@dataclass(frozen=True)
class KalmanSystem:
    """The ``System`` protocol for a linear Gaussian model."""

    system: LinearSystem

    def simulate(
        self,
        u: np.ndarray,
        x0: np.ndarray,
        u_past: np.ndarray | None = None,
        u_next: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self.system
        with np.errstate(all="ignore"):
            drive = np.vstack([x0, u @ model.B.T + model.state_offset])
            states = propagate(model.A, drive)
            y = states[:-1] @ model.C.T + u @ model.D.T + model.output_offset
        return y, states[-1]

    def predict(
        self, record: Record, horizon: int, x0: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self.system
        if x0 is not None:
            model = model._replace(initial_mean=x0, initial_cov=0 * model.initial_cov)
        means, covs, _ = kalman_filter(model, record)
        drive = record.u @ model.B.T + model.state_offset
        with np.errstate(all="ignore"):
            # Each round makes every belief one sample older, then steps it forward.
            for _ in range(min(horizon, len(means)) - 1):
                means[1:] = means[:-1] @ model.A.T + drive[:-1]
                covs[1:] = model.A @ covs[:-1] @ model.A.T + model.Q
            y = means @ model.C.T + record.u @ model.D.T + model.output_offset
            variance = ((model.C @ covs) * model.C).sum(axis=-1) + np.diag(model.R)
            return y, np.sqrt(variance)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        means, covs = kalman_smoother(self.system, record)
        return means, covs

    def log_likelihood(self, record: Record) -> float:
        return -float(kalman_filter(self.system, record)[2].sum())

    def initial_state(self, record: Record) -> np.ndarray:
        """Least squares, with each output in units of its own spread.

        A very weak pull to the prior mean settles the directions that these samples
        cannot see.
        """
        model = self.system
        errors = record.y - self.simulate(record.u, model.initial_mean)[0]
        factor = np.linalg.cholesky(model.initial_cov)
        spread = np.sqrt(((model.C @ factor) ** 2).sum(axis=1) + np.diag(model.R))
        with np.errstate(all="ignore"):
            response = model.C @ powers(model.A, len(errors)) @ factor / spread[:, None]
            errors = errors[: len(response)] / spread
        usable = np.isfinite(errors) & np.isfinite(response).all(axis=-1)
        left, values, right = np.linalg.svd(response[usable], full_matrices=False)
        along = left.T @ errors[usable]
        unexplained = errors[usable] - left @ along
        noise = unexplained @ unexplained / max(len(left) - len(values), 1)
        with np.errstate(all="ignore"):
            shift = right.T @ (along / (values + (noise + 1e-24) / values))
        return model.initial_mean + factor @ shift
