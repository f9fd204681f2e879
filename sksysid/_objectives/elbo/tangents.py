"""A model with additive noise, to first order about a path of its states.

No sample reads the parameters of two records, so those of all records share their
columns, and the work stays linear in the number of records.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import chunk_rows, gathered, take
from sksysid._core.compiler import compiled_for, compiled_in_haste
from sksysid._core.densities import (
    LOG_2PI,
    cholesky,
    invert_chol,
    log_determinant,
    multiply,
    restrict,
    whitened_logpdf,
    whitener,
)
from sksysid._core.equations import Equations
from sksysid._core.layout import Layout, straight_hessian
from sksysid._objectives.elbo.bound import Samples
from sksysid._objectives.elbo.chain import before


class Tangents(NamedTuple):
    """With a row for each sample. A record's prior is its first transition."""

    ahead: Any  # the state's mean, given the one before it
    A: Any
    moved: Any  # the slopes of that mean by the physical parameters
    noise: Any  # the factor of its covariance
    whiten: Any  # the inverse of that
    sensors: Any  # what whitens the outputs' errors; zero where none is measured
    error: Any  # whitened, as are the next two
    C: Any
    seen: Any  # the outputs' slopes by the physical parameters
    trust: Any  # the weight of the row in the whitening, 1 unless it is an outlier
    constant: Any  # the row's negative log-density, less its two squared errors


class NoiseSlopes(NamedTuple):
    """With a row for each sample, and a column for each parameter."""

    moved: Any  # the change of the process noise's covariance, times its pull
    seen: Any  # the same for the sensors
    rates: Any  # of the logarithm of any noise
    gradient: Any


class _Columns(NamedTuple):
    """The variables of a layout that one record reads."""

    of_variable: Any  # its column
    physical: Any  # the columns that are not those of the package's own noise
    first_record: Any  # the variable of each column

    @classmethod
    def of(cls, layout: Layout) -> "_Columns":
        table, of_variable = layout.by_record, np.zeros(layout.size, int)
        of_variable[table] = np.arange(table.shape[1])
        return cls(of_variable, np.flatnonzero(~layout.is_noise[table[0]]), table[0])


class Expansion:
    """The derivatives of a model on some samples, which come in chunks."""

    def __init__(
        self, model: Equations, layout: Layout, first: np.ndarray, chunks: list[Samples]
    ) -> None:
        self.model, self.layout, self.chunks, self.first = model, layout, chunks, first
        self.columns = _Columns.of(layout)

    def tangents(self, theta: np.ndarray, mean: np.ndarray) -> Tangents:
        function = _tangents(mean.size * mean.shape[1])
        return self._by_rows(function, theta, (before(mean), mean))

    def noise_slopes(
        self, theta: np.ndarray, mean: np.ndarray, pulls: tuple, weights: tuple
    ) -> NoiseSlopes:
        """Each pair has a part for the process noise, and one for the sensors.

        ``pulls`` are the errors over their covariances, and ``weights`` the slopes of
        a loss by those covariances.
        """
        function = _noise_slopes(mean.size)
        return self._by_rows(function, theta, (before(mean), mean, pulls, weights))

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the model's, with its gradient and curvature."""
        if not (self.model.traits.penalised or self.model.priors):
            return 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        value, *slopes = _penalty(self.model, self.layout, theta)
        return float(value), np.array(slopes[0]), np.array(slopes[1])

    @property
    def blocks(self) -> list[tuple[slice, np.ndarray]]:
        """Spans of rows, each with the variables of its columns."""
        if len(table := self.layout.by_record) == 1:
            return [(slice(None), table[0])]
        labels = np.concatenate([samples.now.record for samples in self.chunks])
        edges = [*np.flatnonzero(self.first), len(self.first)]
        return [(slice(a, b), table[labels[a]]) for a, b in zip(edges, edges[1:])]

    def _by_rows(self, function: Any, theta: np.ndarray, rows: tuple) -> Any:
        settings = self.model, self.layout, self.columns, theta
        results = (
            function(*settings, take(rows, own), samples)
            for (own, _), samples in zip(chunk_rows(len(self.first)), self.chunks)
        )
        return gathered(results, len(self.first))


@compiled_for
def _tangents(
    model: Equations,
    layout: Layout,
    columns: _Columns,
    theta: Array,
    states: tuple[Array, Array],
    samples: Samples,
) -> Tangents:
    p, n_states = layout.unpack(theta), states[0].shape[1]
    still = jnp.zeros(len(columns.first_record))
    prior = p["initial_chol"], invert_chol(p["initial_chol"])

    def expand(previous: Array, x: Array, sample: Samples) -> Tangents:
        def means(move: Array) -> Any:
            shift, change = move[:n_states], move[n_states:]
            at = layout.unpack(
                theta + still.at[columns.physical].set(change)[columns.of_variable]
            )
            ahead = jnp.where(
                sample.first,
                model.first_mean(sample.opening, at),
                model.transition_mean(previous + shift, sample.before, at),
            )
            return ((ahead, model.measurement_mean(x + shift, sample.now, at)),) * 2

        origin = jnp.zeros(n_states + len(columns.physical))
        (moved, seen), (ahead, output) = jax.jacfwd(means, has_aux=True)(origin)
        noise = cholesky(model.transition_covariance(previous, sample.before, p))
        noise, whiten = (
            jnp.where(sample.first, own, usual)
            for own, usual in zip(prior, (noise, invert_chol(noise)))
        )
        observed = ~jnp.isnan(sample.y) & sample.measured
        error = jnp.where(observed, sample.y - output, 0.0)
        R = model.measurement_covariance(x, sample.now, p)
        sensors = whitener(restrict(R, observed))
        dof = jnp.exp(p["log_dof"]) if "log_dof" in p else None
        distance = jnp.sum(multiply(sensors, error) ** 2)
        trust = 1.0 if dof is None else (dof + observed.sum()) / (dof + distance)
        constant = log_determinant(noise) + (n_states * LOG_2PI - trust * distance) / 2
        constant -= whitened_logpdf(error, observed, sensors, dof)
        sensors *= observed * jnp.sqrt(trust)
        seen = multiply(sensors, seen)
        return Tangents(
            *(ahead, moved[:, :n_states], moved[:, n_states:], noise, whiten, sensors),
            *(multiply(sensors, error), seen[:, :n_states], seen[:, n_states:]),
            *(trust, constant),
        )

    return jax.vmap(expand)(*states, samples)


@compiled_for
def _noise_slopes(
    model: Equations,
    layout: Layout,
    columns: _Columns,
    theta: Array,
    rows: tuple,
    samples: Samples,
) -> NoiseSlopes:
    def slopes(row: tuple, sample: Samples) -> NoiseSlopes:
        previous, x, pulls, weights = row

        def noises(move: Array) -> Any:
            at = layout.unpack(theta + move[columns.of_variable])
            Q = model.transition_covariance(previous, sample.before, at)
            return ((Q, model.measurement_covariance(x, sample.now, at)),) * 2

        still = jnp.zeros(len(columns.first_record))
        changes, values = jax.jacfwd(noises, has_aux=True)(still)
        rates = jnp.vstack(
            [c.diagonal().T / v.diagonal()[:, None] for c, v in zip(changes, values)]
        )
        rates = jnp.where(jnp.isfinite(rates), jnp.abs(rates) / 2, 0.0).max(axis=0)
        moved, seen = (jnp.tensordot(v, c, 1) for v, c in zip(pulls, changes))
        gradient = sum(jnp.tensordot(w, c, 2) for w, c in zip(weights, changes))
        return NoiseSlopes(moved, seen, rates, gradient)

    return jax.vmap(slopes)(rows, samples)


@compiled_in_haste
def _penalty(model: Equations, layout: Layout, theta: Array) -> Any:
    found = jax.value_and_grad(lambda at: model.penalty(layout.unpack(at)))(theta)
    return *found, straight_hessian(model.penalty, layout.unpack, theta)
