"""A fitted model whose outputs pass through filters before they are logged."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from sksysid._core.compiler import double_precision
from sksysid._core.densities import normal_logpdf
from sksysid._core.equations import Belief, Equations, Params, Traits
from sksysid._core.output_filter import Filters, OutputFilter
from sksysid._core.records import Reader, Record, Step
from sksysid._data.band_limit import unfiltered, white_noise
from sksysid._filters.extended import linearise, outputs_along
from sksysid._fitted.nonlinear import FilterSystem
from sksysid._fitted.system import EVERY_ROW, System

_LEAST_FLOOR = 1e-8  # of the noise, after a filter; a Kalman filter needs some
_UNKNOWN_PAST = 1e3  # the deviation of a filter's first state, in those of the noise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilteredEquations:
    """The state is the plant's, then the sensors' noise, then that of the filters."""

    plant: Equations
    params: Params  # the plant's. Those of the methods hold only the prior
    matrix: Any  # from the filters' state and their inputs to the next, and the outputs
    shares: Any  # of each sensor's deviation, that which is ahead of its filter
    floor: Any
    traits: Traits = field(default=Traits(additive=True), metadata={"static": True})
    priors: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def longest_step(self) -> float:
        return self.plant.longest_step

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array:
        following = self.plant.transition_mean(self._own(x), step, self.params)
        filters = self._filtered(x, step)[: -len(self.floor)]
        return jnp.concatenate([following, jnp.zeros(len(self.floor)), filters])

    def transition_covariance(self, x: Array, step: Step, p: Params) -> Array:
        at, n_filters = (
            (self._own(x), step, self.params),
            len(self.matrix) - len(self.floor),
        )
        noise = self.plant.measurement_covariance(*at) * jnp.outer(*[self.shares] * 2)
        parts = self.plant.transition_covariance(*at), noise
        return jax.scipy.linalg.block_diag(*parts, jnp.zeros((n_filters, n_filters)))

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array:
        return self._filtered(x, step)[-len(self.floor) :]

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array:
        return jnp.diag(self.floor)

    def prior_logpdf(self, x: Array, step: Step, p: Params) -> Array:
        return normal_logpdf(x - p["initial_mean"], p["initial_chol"])

    def first_mean(self, step: Step, p: Params) -> Array:
        return p["initial_mean"]

    def prepared(self, step: Step, p: Params) -> Self:
        return replace(self, plant=self.plant.prepared(step, self.params))

    def opening(
        self, first: Belief, y: Any, C: Any, R: Any, xp: Any, is_steady: bool = False
    ) -> Belief:
        """Return the first belief, from the plant's and from its sensors there."""
        n_filters, n_outputs = len(self.matrix) - len(y), len(y)
        A, B = np.hsplit(self.matrix[:n_filters], [n_filters])
        steady = np.linalg.solve(np.eye(n_filters) - A, B)
        noise, widths = xp.diag(R) * self.shares**2, xp.sqrt(xp.diag(R)) * _UNKNOWN_PAST
        spread = xp.diag((B != 0) * 1.0 @ (widths + xp.abs(y)) ** 2)
        if is_steady and n_filters:
            spread = linalg.solve_discrete_lyapunov(A, B * noise @ B.T)
        # The filters' steady state follows the plant's first outputs.
        link = xp.vstack([np.eye(len(first.mean)), np.zeros(C.shape), steady @ C])
        own = xp.diag(xp.concatenate([0 * first.mean, noise, np.zeros(n_filters)]))
        own += xp.pad(spread, (len(first.mean) + n_outputs, 0))
        mean = xp.concatenate([first.mean, np.zeros(n_outputs), steady @ y])
        return Belief(mean, own + link @ first.covariance @ link.T)

    def _own(self, x: Array) -> Array:
        return x[: -len(self.matrix)]

    def _filtered(self, x: Array, step: Step) -> Array:
        noise, filters = jnp.split(x[-len(self.matrix) :], [len(self.floor)])
        outputs = self.plant.measurement_mean(self._own(x), step, self.params)
        return self.matrix @ jnp.append(filters, outputs + noise)


class _Tracking(FilterSystem):
    """It follows the filters' states too, from a given belief."""

    def __init__(self, model: FilteredEquations, first: Belief) -> None:
        deviations = np.sqrt(np.diag(first.covariance)) + 1e-100
        prior = {"initial_mean": first.mean, "initial_chol": np.diag(deviations)}
        super().__init__(model, prior)  # type: ignore[arg-type]
        self.first = first

    def prior(self, record: Record) -> Belief:
        return self.first


@dataclass(frozen=True)
class FilteredSystem(System):
    """Its states are the plant's alone, and its outputs are as they would be logged.

    A filter that ran both ways has no lag, and reads the future. So it acts on a
    simulation, and whatever follows measurements takes them as they come.
    """

    plant: FilterSystem
    filters: Filters

    def simulate(
        self, record: Record, x0: np.ndarray, rows: slice = EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        outputs, state = self.plant.simulate(record, x0, rows)
        columns = [f.applied(y) if f else y for f, y in zip(self.filters, outputs.T)]
        return np.column_stack(columns), state

    def prior(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        return self.plant.prior(record)

    def predictions(
        self, reader: Reader, horizon: int, x0: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        opening = reader.read(0, max(len(reader) - horizon, 1))
        first = None if x0 is None else Belief(x0, np.zeros((len(x0),) * 2))
        system = self.tracking(opening, first, np.isnan(opening.y).all())
        return system.predictions(reader, horizon)

    def smooth(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        means, covariances = self.tracking(record).smooth(record)
        own = slice(len(self.plant.params["initial_mean"]))
        return means[:, own], covariances[:, own, own]

    def log_likelihood(self, reader: Reader) -> float:
        return self.tracking(reader.read(0, 2)).log_likelihood(reader)

    def initial_state(self, record: Record) -> np.ndarray:
        """Take the smoother's, and correct it by the errors of its simulation."""
        x0 = self.smooth(record)[0][0]
        if not np.isfinite(x0).all():
            return self.plant.initial_state(record)
        errors = record.y - self.simulate(record, x0)[0]
        for column, own in zip(errors.T, self.filters):
            # The filter's own past is unknown.
            column[: min(int(4 * own.lag), len(column) // 2) if own else 0] = np.nan
        plain = self.plant.simulate(record, x0)[0] + errors
        return self.plant.initial_state(replace(record, y=plain))

    @double_precision()
    def causal(self, record: Record) -> np.ndarray:
        """Return the outputs with the filters undone that ran both ways."""
        filters = [own if own and own.both_ways else None for own in self.filters]
        if not any(filters):
            return record.y
        path, plant = self.smooth(unfiltered(record, None, filters))[0], self.plant
        guess = outputs_along(plant.model, plant.params, path, record)
        return unfiltered(record, guess, filters).y

    @double_precision()
    def tracking(
        self, record: Record, first: Belief | None = None, is_steady: bool = False
    ) -> FilterSystem:
        """Return the system that has the filters' states, for a record that opens so.

        They are unknown at first, unless they are to be steady.
        """
        plant, opening = self.plant, record.read(0, 1).typical_step()
        first = first or Belief(*plant.prior(record))
        at = linearise(plant.model, plant.params, np.asarray(first.mean), opening)
        causal = [own if own and not own.both_ways else None for own in self.filters]
        noises = np.diag(at.measurement_noise)
        shares = np.array([f.noise / white_noise(f) if f else 1.0 for f in causal])
        floors = np.array([f.floor if f else 0.0 for f in causal])
        parts = [_realised(own or OutputFilter(*np.ones((2, 1)))) for own in causal]
        A, B, C, D = (linalg.block_diag(*own) for own in zip(*parts))
        model = FilteredEquations(
            *(plant.model, plant.params, np.block([[A, B], [C, D]])),
            *(np.sqrt(shares), np.maximum(floors, _LEAST_FLOOR * noises)),
        )
        sensors = at.y, at.C, at.measurement_noise
        return _Tracking(model, model.opening(first, *sensors, np, is_steady))


def _realised(own: OutputFilter) -> tuple[np.ndarray, ...]:
    """Return the matrices of the transposed direct form."""
    n = own.order
    A = np.eye(n, k=1) - np.outer(own.a[1:], np.eye(1, n))
    return A, (own.b - own.b[0] * own.a)[1:, None], np.eye(1, n), own.b[:1, None]
