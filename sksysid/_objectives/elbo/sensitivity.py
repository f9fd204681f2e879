"""A curvature for the profiled bound, from first derivatives of the model.

Each parameter has a column: what it does to the whitened residuals, less what the
states can absorb. The column of a noise level is its own residual, which gives the
average information (Gilmour, Thompson and Cullis, 1995), so that noise levels do not
crawl as they do under EM. No sample reads the parameters of two records, so those of
all records share their columns, and the work stays linear in the number of records.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import polygamma

from sksysid._core.chunks import chunk_rows, concatenate, take
from sksysid._core.compiler import compiled
from sksysid._core.densities import multiply, restrict, whitener
from sksysid._core.equations import Equations
from sksysid._core.layout import NOISE_KEYS, Layout, straight_hessian
from sksysid._objectives.elbo.bound import Samples
from sksysid._objectives.elbo.chain import Sites, before
from sksysid._objectives.elbo.profiled import ProfiledBound, Settled, transitions


class Sensitivity(NamedTuple):
    curvature: np.ndarray  # (n_free, n_free)
    follow: np.ndarray  # (n_samples, n_states, n_columns): how the best means move
    noise_rates: np.ndarray  # of the logarithm of any noise, by a physical parameter
    blocks: list[tuple[slice, np.ndarray]]  # rows, and the variables of their columns

    def gradient(self, point: Settled) -> np.ndarray:
        """With the first-order effect of means that have not quite settled."""
        gradient, by_mean = point.gradient.copy(), point.by_mean
        for rows, own in self.blocks:
            gradient[own] += np.tensordot(by_mean[rows], self.follow[rows], 2)
        return gradient

    def means_after(self, point: Settled, move: np.ndarray) -> np.ndarray:
        shifts = [self.follow[rows] @ move[own] for rows, own in self.blocks]
        return point.mean + np.concatenate(shifts)


def sensitivity(objective: ProfiledBound, point: Settled) -> Sensitivity:
    layout, first = objective.layout, objective.first
    table, column_of = layout.by_record, np.zeros(layout.size, int)
    column_of[table] = np.arange(table.shape[1])
    physical = np.flatnonzero(~layout.is_noise[table[0]])
    settings = objective.model, layout, (column_of, physical, table[0]), point.theta
    states = before(point.mean), point.mean, point.slopes.link.mean
    results = [
        _columns(*settings, take(states, rows), samples)
        for (rows, _), samples in zip(chunk_rows(len(first)), objective.samples)
    ]
    moved, seen, C, rates = take(concatenate(results), slice(len(first)))
    del results
    A, noise, _ = transitions(point, first, np.linalg.inv(point.chain.chol))
    whiten = np.linalg.inv(noise)
    whiten[first] = prior = np.linalg.inv(
        layout.unflatten(layout.values)["initial_chol"]
    )
    information = C.mT @ C
    information[first] += prior.T @ prior

    pull = whiten.mT @ whiten @ moved
    pull[:-1] -= A[1:].mT @ pull[1:]
    pull -= C.mT @ seen
    follow = objective.solve(Sites(A, noise, information, first), pull)
    moved += A @ before(follow) - follow
    curvature = np.zeros((layout.size, layout.size))
    if objective.model.traits.penalised or objective.model.priors:
        curvature += np.asarray(_penalty(*settings[:2], point.theta))
    blocks = _blocks(objective, table)
    for left in whiten @ moved, seen + C @ follow:
        for rows, own in blocks:
            flat = left[rows].reshape(len(left[rows]) * left.shape[1], len(own))
            curvature[np.ix_(own, own)] += flat.T @ flat
    if (place := layout.places("log_dof")).size and place >= 0:
        counts = np.sum([np.sum(s.measured * s.weight) for s in objective.samples])
        dof = np.exp(point.theta[place])
        curvature[place, place] += counts * _tail_information(dof, seen.shape[1])
    usual = np.max([np.median(rates[rows], axis=0) for rows, _ in blocks], axis=0)
    return Sensitivity(curvature, follow, usual[column_of] * ~layout.is_noise, blocks)


def _blocks(objective: ProfiledBound, table: np.ndarray) -> list[tuple[slice, Any]]:
    if len(table) == 1:
        return [(slice(None), table[0])]
    labels = np.concatenate([samples.now.record for samples in objective.samples])
    edges = [*np.flatnonzero(objective.first), len(objective.first)]
    return [
        (slice(start, stop), table[labels[start]]) for start, stop in pairwise(edges)
    ]


@compiled
def _columns(
    model: Equations,
    layout: Layout,
    columns_of: tuple[Array, Array, Array],
    theta: Array,
    states: tuple[Array, Array, Array],
    samples: Samples,
) -> Any:
    """The transition's columns, the outputs' whitened ones, C, and the noise rates."""
    p, (column_of, physical, every) = layout.unpack(theta), columns_of
    still = jnp.zeros(len(every))

    def columns(previous: Array, x: Array, pull: Array, sample: Samples) -> Any:
        observed = ~jnp.isnan(sample.y) & sample.measured
        error = jnp.where(
            observed, sample.y - model.measurement_mean(x, sample.now, p), 0
        )
        noise = restrict(model.measurement_covariance(x, sample.now, p), observed)
        whiten = whitener(noise) * observed
        if "log_dof" in p:
            dof, distance = jnp.exp(p["log_dof"]), jnp.sum(multiply(whiten, error) ** 2)
            whiten *= jnp.sqrt((dof + observed.sum()) / (dof + distance))
        tug = multiply(whiten.T, multiply(whiten, error))

        def means(move: Array) -> tuple[Array, Array]:
            at = layout.unpack(theta + still.at[physical].set(move)[column_of])
            return (
                jnp.where(
                    sample.first,
                    model.first_mean(sample.opening, at),
                    model.transition_mean(previous, sample.before, at),
                ),
                model.measurement_mean(x, sample.now, at),
            )

        def noises(move: Array) -> tuple[Array, Array, Array]:
            at = layout.unpack(theta + move[column_of])
            Q = model.transition_covariance(previous, sample.before, at)
            R = model.measurement_covariance(x, sample.now, at)
            logs = jnp.log(jnp.append(jnp.diag(Q), jnp.diag(R))) / 2
            return ~sample.first * multiply(Q, pull), multiply(R, tug), logs

        *by_noises, rates = jax.jacfwd(noises)(still)
        moved, seen = (
            (np.sqrt(0.5) * by_noise).at[:, physical].add(by_mean)
            for by_noise, by_mean in zip(
                by_noises, jax.jacfwd(means)(jnp.zeros(len(physical)))
            )
        )
        C = jax.jacfwd(model.measurement_mean)(x, sample.now, p)
        return (
            moved,
            multiply(whiten, seen),
            multiply(whiten, C),
            jnp.where(jnp.isfinite(rates), jnp.abs(rates), 0.0).max(axis=0),
        )

    return jax.vmap(columns)(*states, samples)


@compiled
def _penalty(model: Equations, layout: Layout, theta: Array) -> Array:
    return straight_hessian(model.penalty, layout.unpack, theta)


def _tail_information(dof: float, size: int) -> float:
    """Fisher's, in the logarithm of a Student t's degrees of freedom."""
    dof = min(dof, 1e3)  # beyond, the difference is all rounding
    gammas = (polygamma(1, dof / 2) - polygamma(1, (dof + size) / 2)) / 4
    rest = size * (dof + size + 4) / (2 * dof * (dof + size) * (dof + size + 2))
    return float(dof**2 * (gammas - rest))


def logarithms(layout: Layout) -> np.ndarray:
    """Which variables are logarithms, and so take short steps."""
    places = [np.diag(np.atleast_2d(layout.places(key))) for key in NOISE_KEYS]
    return layout.bounded | np.isin(np.arange(layout.size), np.concatenate(places))


def coordinate_curvature(
    layout: Layout, theta: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The curvature of the coordinates, the only one at a bound or a singular noise."""
    is_dof = np.isin(np.arange(layout.size), layout.places("log_dof"))
    total = np.diag(np.abs(gradient) * (layout.bounded | is_dof))
    p = layout.unpack(theta, np)
    for key in {"log_chol_Q", "log_chol_R"} & {*p}:
        places, eye = layout.places(key), np.eye(len(p[key]))
        stretch = np.exp(p[key] * eye)  # of each entry of the factor, by its variable
        chol = np.tril(p[key], -1) + eye * stretch
        white = np.tril(chol.T @ (np.where(places >= 0, gradient[places], 0) / stretch))
        values, vectors = np.linalg.eigh(white)
        half = np.linalg.solve(chol.T, vectors * np.sqrt(np.abs(values)))
        for column, scale in zip(places.T, stretch.T):
            rows = (scale[:, None] * half)[column >= 0]
            total[np.ix_(column[column >= 0], column[column >= 0])] += rows @ rows.T
    return total
