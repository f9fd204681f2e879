"""Exact simulation, prediction and smoothing with a fitted linear model."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from sksysid._core.equations import Belief
from sksysid._core.linalg import powers, propagate
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, equilibrium, rest_covariance
from sksysid._filters.kalman import kalman_filter, kalman_smoother
from sksysid._fitted.known_start import released_state
from sksysid._fitted.system import EVERY_ROW, BlockwiseSystem

_RARE, _FEW_ROWS = 1e-4, 100


@dataclass(frozen=True)
class KalmanSystem(BlockwiseSystem):
    """The ``System`` protocol for a linear Gaussian model."""

    system: LinearSystem
    at_rest: bool = False
    prior_excess: float = 0.0  # its variance over that of the training states, if known
    # The size of each first state that was declared exactly.
    known: np.ndarray | None = field(default=None, kw_only=True)

    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        model, u = self.system, record.u[rows]
        with np.errstate(all="ignore"):
            drive = np.vstack([x0, u @ model.B.T + model.state_offset])
            states = propagate(model.A, drive)
            y = states[:-1] @ model.C.T + u @ model.D.T + model.output_offset
        return y, states[-1]

    def prior(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        model = self._starting(record)
        return model.initial_mean, model.initial_cov

    def predict_block(
        self, record: Record, first: Belief, horizon: int
    ) -> tuple[Belief, tuple[np.ndarray, np.ndarray]]:
        model = self._starting_at(first)
        before = Belief(*kalman_filter(model, record)[:2])
        with np.errstate(all="ignore"):
            means, covs = _postponed(model, record.u, *before, horizon - 1)
            y = means @ model.C.T + record.u @ model.D.T + model.output_offset
            variance = ((model.C @ covs) * model.C).sum(axis=-1) + np.diag(model.R)
            return before, (y, np.sqrt(variance))

    def weigh_block(self, record: Record, first: Belief) -> tuple[Belief, np.ndarray]:
        means, covs, costs = kalman_filter(self._starting_at(first), record)
        return Belief(means, covs), -costs

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        means, covs = kalman_smoother(self._starting(record), record)
        return means, covs

    def initial_state(self, record: Record) -> np.ndarray:
        """Least squares, with each output in units of its own spread.

        A very weak pull to the prior mean settles the directions that these samples
        cannot see.
        """
        model = self.system
        if self.known is not None and self.known.any():

            def fitted(added: np.ndarray) -> np.ndarray:
                wider = model._replace(initial_cov=model.initial_cov + added)
                return KalmanSystem(wider).initial_state(record)

            return released_state(self, record, self.known, fitted)
        errors = record.y - self.simulate(record, model.initial_mean)[0]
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
        is_wild = self.prior_excess * shift @ shift > stats.chi2.isf(_RARE, len(shift))
        is_unsure = is_wild and len(record) <= _FEW_ROWS
        if is_unsure and (near := self._familiar_state(record)) is not None:
            return near
        return model.initial_mean + factor @ shift

    def _familiar_state(self, record: Record) -> np.ndarray | None:
        """Return one like those of training, unless the samples speak against that.

        Least squares lets a mode that a few samples hardly show absorb their noise.
        """
        narrow = self.system.initial_cov / self.prior_excess
        familiar = KalmanSystem(self.system._replace(initial_cov=narrow))
        loss = KalmanSystem(self.system).log_likelihood(record)
        loss -= familiar.log_likelihood(record)
        return familiar.smooth(record)[0][0] if loss < 0 else None

    def _starting_at(self, first: Belief) -> LinearSystem:
        return self.system._replace(
            initial_mean=first.mean, initial_cov=first.covariance
        )

    def _starting(self, record: Record) -> LinearSystem:
        model = self.system
        if not self.at_rest:
            return model
        mean = equilibrium(model.A, model.B, model.state_offset, record.u[0])
        unshared = model.Q - model.S @ np.linalg.solve(model.R, model.S.T)
        return model._replace(initial_mean=mean, initial_cov=rest_covariance(unshared))


def _postponed(
    model: LinearSystem, u: np.ndarray, means: np.ndarray, covs: np.ndarray, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """The beliefs about the same states, when each knows ``lag`` samples less.

    The steps double in length, so the work grows with the logarithm of the lag.
    """
    if not (lag := min(lag, len(means) - 1)):
        return means, covs
    # The first states know no sample at all, and run free from the prior.
    unmeasured = Record(u[:lag], np.full((lag, len(model.C)), np.nan))
    opening = kalman_filter(model, unmeasured)[:2]
    A, noise, pushes = model.A, model.Q, u @ model.B.T + model.state_offset
    means, whole_A, whole_noise, done = means[:-lag], np.eye(len(A)), 0 * noise, 0
    for level in range(lag.bit_length()):
        if lag >> level & 1:
            means = means @ A.T + pushes[done : done + len(means)]
            whole_A = A @ whole_A
            whole_noise = A @ whole_noise @ A.T + noise
            done += 2**level
        pushes = pushes[: -(2**level)] @ A.T + pushes[2**level :]
        A, noise = A @ A, A @ noise @ A.T + noise
    covs = whole_A @ covs[:-lag] @ whole_A.T + whole_noise
    return np.vstack([opening[0], means]), np.vstack([opening[1], covs])
