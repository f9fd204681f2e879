"""A curvature for the profiled bound, from first derivatives of the model.

Each parameter has a column: what it does to the whitened residuals, less what the
states can absorb. The column of a noise level is its own residual, which gives the
average information (Gilmour, Thompson and Cullis, 1995), so that noise levels do not
crawl as they do under EM.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import polygamma

from sksysid._backend.core.chunks import chunk_rows, concatenate, take
from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.densities import cholesky, invert_chol, multiply, restrict
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Snapshot
from sksysid._backend.objectives.chain import Sites, before
from sksysid._backend.objectives.elbo import Samples
from sksysid._backend.objectives.profiled import ProfiledBound, Settled, transitions


class Sensitivity(NamedTuple):
    curvature: np.ndarray  # (n_free, n_free)
    follow: np.ndarray  # (n_samples, n_states, n_free): how the best means move
    noise_rates: np.ndarray  # of the logarithm of any noise, by a physical parameter

    def gradient(self, point: Settled) -> np.ndarray:
        """With the first-order effect of means that have not quite settled."""
        return point.gradient + np.tensordot(point.by_mean, self.follow, 2)


def sensitivity(objective: ProfiledBound, point: Settled) -> Sensitivity:
    layout, first = objective.layout, objective.first
    settings = objective.model, layout, np.flatnonzero(~layout.is_noise), point.theta
    states = before(point.mean), point.mean, point.slopes.link.mean
    results = [
        _columns(*settings, take(states, rows), samples)
        for (rows, _), samples in zip(chunk_rows(len(first)), objective.samples)
    ]
    moved, seen, slope, rates = take(concatenate(results), slice(len(first)))
    del results
    flow, noise, _ = transitions(point, first, np.linalg.inv(point.chain.chol))
    whiten = np.linalg.inv(noise) * ~first[:, None, None]
    moved[first] = 0.0
    prior = np.linalg.inv(layout.unflatten(layout.values)["initial_chol"])
    information = slope.mT @ slope
    information[first] += prior.T @ prior

    pull = whiten.mT @ whiten @ moved
    pull[:-1] -= flow[1:].mT @ pull[1:]
    pull -= slope.mT @ seen
    follow = objective.solver(Sites(flow, noise, information, first))(pull)
    moved += flow @ before(follow) - follow
    left = whiten @ moved, seen + slope @ follow, prior @ follow[first]
    flat = (part.reshape(len(part) * part.shape[1], layout.size) for part in left)
    curvature = np.asarray(_penalty(*settings[:2], point.theta)) + sum(
        part.T @ part for part in flat
    )
    if (place := layout.places("log_dof")).size and place >= 0:
        counts = np.sum([np.sum(s.measured * s.weight) for s in objective.samples])
        dof = np.exp(point.theta[place])
        curvature[place, place] += counts * _tail_information(dof, seen.shape[1])
    return Sensitivity(curvature, follow, np.median(rates, axis=0) * ~layout.is_noise)


@compiled
def _columns(
    model: Snapshot,
    layout: Layout,
    physical: Array,
    theta: Array,
    states: tuple[Array, Array, Array],
    samples: Samples,
) -> Any:
    """The transition's columns, the outputs' whitened ones, C, and the noise rates."""
    p = layout.unpack(theta)

    def columns(previous: Array, x: Array, pull: Array, sample: Samples) -> Any:
        observed = ~jnp.isnan(sample.y) & sample.measured
        error = jnp.where(
            observed, sample.y - model.measurement_mean(x, sample.now, p), 0
        )
        noise = restrict(model.measurement_covariance(x, sample.now, p), observed)
        whiten = invert_chol(cholesky(noise)) * observed
        if "log_dof" in p:
            dof, distance = jnp.exp(p["log_dof"]), jnp.sum(multiply(whiten, error) ** 2)
            whiten *= jnp.sqrt((dof + observed.sum()) / (dof + distance))
        tug = multiply(whiten.T, multiply(whiten, error))

        def means(move: Array) -> tuple[Array, Array]:
            at = layout.unpack(theta.at[physical].add(move))
            return (
                model.transition_mean(previous, sample.before, at),
                model.measurement_mean(x, sample.now, at),
            )

        def noises(theta: Array) -> tuple[Array, Array, Array]:
            at = layout.unpack(theta)
            Q = model.transition_covariance(previous, sample.before, at)
            R = model.measurement_covariance(x, sample.now, at)
            logs = jnp.log(jnp.append(jnp.diag(Q), jnp.diag(R))) / 2
            return multiply(Q, pull), multiply(R, tug), logs

        *by_noises, rates = jax.jacfwd(noises)(theta)
        moved, seen = (
            (np.sqrt(0.5) * by_noise).at[:, physical].add(by_mean)
            for by_noise, by_mean in zip(
                by_noises, jax.jacfwd(means)(jnp.zeros(len(physical)))
            )
        )
        slope = jax.jacfwd(model.measurement_mean)(x, sample.now, p)
        return (
            moved,
            multiply(whiten, seen),
            multiply(whiten, slope),
            jnp.abs(rates).max(axis=0),
        )

    return jax.vmap(columns)(*states, samples)


@compiled
def _penalty(model: Snapshot, layout: Layout, theta: Array) -> Array:
    return jax.hessian(lambda at: model.penalty(layout.unpack(at)))(theta)


def _tail_information(dof: float, size: int) -> float:
    """Fisher's, in the logarithm of a Student t's degrees of freedom."""
    dof = min(dof, 1e3)  # beyond, the difference is all rounding
    gammas = (polygamma(1, dof / 2) - polygamma(1, (dof + size) / 2)) / 4
    rest = size * (dof + size + 4) / (2 * dof * (dof + size) * (dof + size + 2))
    return float(dof**2 * (gammas - rest))
