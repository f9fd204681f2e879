"""Simulation, prediction and smoothing with any fitted model."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sksysid._core.chunks import CHUNK, scan_rows, take
from sksysid._core.compiler import compiled, double_precision
from sksysid._core.densities import covariance_of
from sksysid._core.equations import Belief, Equations, Params
from sksysid._core.layout import Layout
from sksysid._core.pieces import check_pieces, cut_in_pieces, in_pieces
from sksysid._core.records import Reader, Record, Step
from sksysid._filters.extended import (
    filter_record,
    first_shift,
    output_moments,
    postpone,
    prior_belief,
    smooth_record,
)
from sksysid._filters.update import rollout_step
from sksysid._fitted.known_start import known_scales, released_state
from sksysid._fitted.system import EVERY_ROW, BlockwiseSystem
from sksysid._objectives.errors.predictor import Predictor
from sksysid._objectives.errors.whole_records import PredictorObjective
from sksysid._optimize.newton import minimize_newton

_ANCHOR = 1e-6  # of the prior's precision
_N_DRAWS, _N_REFINED = 64, 3


class FilterSystem(BlockwiseSystem):
    """The ``System`` protocol by an extended Kalman filter.

    It is exact for linear Gaussian models, and otherwise an approximation.
    """

    def __init__(self, model: Equations, params: Params) -> None:
        self.model, self.params = model, params

    @double_precision()
    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        record, places = in_pieces(self.model, record)
        start, stop, _ = rows.indices(len(places))
        span = slice(*np.append(places, len(record))[[start, stop]])
        run = partial(_simulate_chunk, self.model, self.params)
        y, states = scan_rows(run, np.asarray(x0, float), take(record.steps(), span))
        return y[places[rows] - span.start], states[-1]

    @double_precision()
    def prior(self, record: Record) -> Belief:
        return prior_belief(self.model, self.params, record)

    def first_belief(self, reader: Reader) -> Belief:
        if reader.read(0, 1).durations is not None:
            check_pieces(self.model, reader.read())
        return super().first_belief(reader)

    @double_precision()
    def predict_block(
        self, record: Record, first: Belief, horizon: int
    ) -> tuple[Belief, tuple[np.ndarray, np.ndarray]]:
        model, p = self.model, self.params
        record, places = cut_in_pieces(model, record)
        beliefs, steps = filter_record(model, p, record, first).before, record.steps()
        lags = places - places[np.maximum(np.arange(len(places)) - horizon + 1, 0)]
        before, chosen = take(beliefs, places), take(beliefs, places)
        for lag in range(1, lags.max() + 1):
            beliefs = postpone(model, p, beliefs, steps)
            for own, part in zip(chosen, beliefs):
                own[lags == lag] = part[places[lags == lag]]
        means, variances = output_moments(model, p, chosen, take(steps, places))
        return before, (means, np.sqrt(variances))

    @double_precision()
    def weigh_block(self, record: Record, first: Belief) -> tuple[Belief, np.ndarray]:
        record, places = cut_in_pieces(self.model, record)
        run = take(filter_record(self.model, self.params, record, first), places)
        return run.before, run.log_likelihood

    @double_precision()
    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        record, places = in_pieces(self.model, record)
        moments = smooth_record(self.model, self.params, record)
        return moments.mean[places], moments.covariance[places]

    @double_precision()
    def initial_state(self, record: Record) -> np.ndarray:
        """Least squares from the smoother's estimate, in units of the outputs' noise.

        A very weak pull to that estimate settles the directions that these samples
        cannot see.
        """
        model, p, given = self.model, self.params, record
        record = in_pieces(model, given)[0]
        prior = self.prior(record)
        if model.traits.at_rest:  # which the caller is asking to look past
            prior = Belief(p["initial_mean"], p["initial_chol"] @ p["initial_chol"].T)
        smoothed = smooth_record(model, p, record, prior).mean[0]
        x0 = smoothed if np.isfinite(smoothed).all() else prior.mean
        if not (model.traits.declares_first_state and known_scales(p).any()):
            return self._refined(record, x0, prior)

        def fitted(added: np.ndarray) -> np.ndarray:
            return self._refined(record, x0, Belief(x0, prior.covariance + added))

        return released_state(self, given, known_scales(p), fitted)

    def _refined(self, record: Record, x0: np.ndarray, prior: Belief) -> np.ndarray:
        model, p = self.model, self.params
        known = Belief(x0[None], np.zeros((1, len(x0), len(x0))))
        variance = output_moments(model, p, known, record.read(0, 1).steps())[1][0]
        # A sensor that was fitted as nearly exact must not drown the others.
        variance += np.nan_to_num(
            1e-6 * np.ma.masked_invalid(record.y).var(0).filled(0)
        )

        if "limits" in p:  # nor may a black box's own flaws pass for a wild state
            variance += 1e-6 * np.diag(p["C"] @ prior.covariance @ p["C"].T)

        layout = Layout.of(p, jax.tree.map(np.zeros_like, p))
        x0 = x0 - first_shift(model, p, record)
        objective = PredictorObjective(model, layout, [record], self._anchor(x0, prior))
        gain = np.zeros((len(x0), len(variance)))
        predictor = Predictor(gain, np.diag(np.log(variance) / 2), p.get("log_dof"))
        start = objective.pack(np.empty(0), predictor, x0)
        held = np.arange(objective.n_shared)
        found = minimize_newton(objective, start, 100, 1e-10, held=held)
        return objective.trajectories(found.point)[0].states[0]

    def _anchor(self, x0: np.ndarray, prior: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the precision of the pull on a first state."""
        return x0, _ANCHOR * np.linalg.inv(prior.covariance)


class FoldedSystem(FilterSystem):
    """For a model whose outputs may look alike from several states, as a speed's do."""

    @double_precision()
    def initial_state(self, record: Record) -> np.ndarray:
        """Start least squares from the smoother and from draws of the prior."""
        prior, opening = self.prior(record), record.read(0, CHUNK)
        normal = np.random.default_rng(0).standard_normal((_N_DRAWS, len(prior.mean)))
        draws = prior.mean + normal @ np.linalg.cholesky(prior.covariance).T
        noise = np.diag(covariance_of(self.params["log_chol_R"]))

        def misfit(rows: Record, x0: np.ndarray) -> float:
            errors = (self.simulate(rows, x0)[0] - rows.y) ** 2 / noise
            centre, precision = self._anchor(x0, prior)
            pull = (x0 - centre) @ precision @ (x0 - centre)
            return np.nan_to_num(errors[~np.isnan(rows.y)].sum() + pull, nan=np.inf)

        best = sorted(draws, key=partial(misfit, opening))[:_N_REFINED]
        found = [self._refined(opening, x0, prior) for x0 in best]
        return min([super().initial_state(record), *found], key=partial(misfit, record))

    def _anchor(self, x0: np.ndarray, prior: Belief) -> tuple[np.ndarray, np.ndarray]:
        """A fenced model holds only near its prior, the states of training."""
        if "limits" not in self.params:
            return super()._anchor(x0, prior)
        return prior.mean, np.linalg.inv(prior.covariance)


@compiled
def _simulate_chunk(model: Equations, p: Params, x0: Array, steps: Step) -> Any:
    model = model.prepared(take(steps, 0), p)

    def advance(x: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        x_next, error = rollout_step(model, p, x, step, np.zeros(()))
        return x_next, (-error, x_next)

    return jax.lax.scan(advance, x0, steps)
