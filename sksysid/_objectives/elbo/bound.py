"""The evidence lower bound of any model, for any of the posterior families.

With independent standard normal ``a`` and ``b``, two neighbouring states are ::

    x[k-1] = mean[k-1] + S[k-1] a
    x[k]   = mean[k] + cross[k] a + conditional[k] b

so that ``S[k]``, the marginal factor, is the Cholesky factor of
``conditional[k] conditional[k]' + cross[k] cross[k]'``.

The three families differ in what the samples share. The time-varying family gives each
sample its own factors. The steady-state family has one pair for all samples, the first
included. The convolution family also makes its means a filter of the data.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import CHUNK, chunk_rows, concatenate, take
from sksysid._core.densities import (
    LOG_2PI,
    chol_from_log,
    cholesky,
    covariance_of,
    log_chol_of,
    log_determinant,
    multiply,
    whitener,
)
from sksysid._core.equations import Equations, Params
from sksysid._core.quadrature import Rule, make_rule
from sksysid._core.records import Record, Step


class Posterior(NamedTuple):
    """The factors have a leading axis of samples in the time-varying family only."""

    mean: Any  # (n_samples, n_states)
    log_conditional: Any  # (..., n_states, n_states): lower, with the log diagonal
    cross: Any  # (..., n_states, n_states)

    @property
    def time_varying(self) -> bool:
        return self.cross.ndim == 3


def marginal_chol(log_conditional: Array, cross: Array) -> Array:
    """The marginal factor ``S`` of one state."""
    conditional = chol_from_log(log_conditional)
    wide = jnp.hstack([conditional, cross])
    return cholesky(jnp.sum(wide[:, None] * wide, axis=2))


def marginal_covariances(posterior: Posterior) -> np.ndarray:
    """Covariance of every state of a time-varying posterior."""
    cross = posterior.cross
    return covariance_of(posterior.log_conditional) + cross @ cross.mT


def from_moments(
    mean: np.ndarray, covariance: np.ndarray, lagged: np.ndarray
) -> Posterior:
    """The posterior with these moments: steady-state if the covariance is 2-D.

    ``lagged`` is the covariance of ``x[k+1]`` with ``x[k]``.
    """
    time_varying = covariance.ndim == 3
    chol = np.linalg.cholesky(covariance[:-1] if time_varying else covariance)
    cross = np.linalg.solve(chol, lagged.swapaxes(-1, -2)).swapaxes(-1, -2)
    if time_varying:
        cross = np.concatenate([np.zeros_like(covariance[:1]), cross])
    conditional = covariance - cross @ cross.swapaxes(-1, -2)
    return Posterior(mean, log_chol_of(conditional), cross)


class Rules(NamedTuple):
    """Quadrature over one state and, unless the transition is normal, over a pair."""

    state: Rule
    pair: Rule | None


class Samples(NamedTuple):
    """Samples with the steps that led to them. Each field has a row for each."""

    before: Step
    now: Step
    y: Any  # a row that is missing altogether holds a stand-in
    measured: Any  # whether any channel was observed
    first: Any  # whether the sample starts a record, and so has the prior
    weight: Any  # 1, or 0 for padding
    opening: Step  # the record's first, at which the prior is sure to be finite


class Marginal(NamedTuple):
    """A state as ``mean + chol a``, with ``a`` standard normal."""

    mean: Any
    chol: Any


class Link(NamedTuple):
    """The next state, ``mean + cross a + root b``, with that ``a`` and a new ``b``."""

    mean: Any
    cross: Any
    root: Any


class Pair(NamedTuple):
    """What one sample's term reads of the posterior."""

    previous: Marginal
    link: Link
    current: Marginal


def make_rules(
    model: Equations,
    n_states: int,
    name: str = "auto",
    n_points: int | None = None,
    seed: int = 0,
) -> Rules:
    pair = (
        None if model.traits.additive else make_rule(name, 2 * n_states, n_points, seed)
    )
    return Rules(make_rule(name, n_states, n_points, seed), pair)


def make_samples(record: Record) -> Samples:
    y, steps, rows = record.y, record.steps(), np.arange(len(record))
    measured = ~np.isnan(y).all(axis=1)
    # A term of weight zero must still be finite, so it borrows a real measurement.
    y = np.where(measured[:, None], y, y[measured.argmax()] if measured.any() else 0.0)
    before = take(steps, np.maximum(rows - 1, 0))
    return Samples(
        before, steps, y, measured, rows == 0, np.ones(len(y)), take(steps, 0 * rows)
    )


def in_chunks(records: list[Record]) -> tuple[np.ndarray, list[Samples]]:
    """Return which samples start a record, and all of them in chunks on the device."""
    samples: Samples = concatenate([make_samples(record) for record in records])
    chunks = [
        take(samples, rows)._replace(weight=1.0 * (np.arange(CHUNK) < count))
        for rows, count in chunk_rows(len(samples.first))
    ]
    return samples.first, jax.device_put(chunks)


def elbo(
    model: Equations, p: Params, posterior: Posterior, samples: Samples, rules: Rules
) -> Array:
    """The bound on ``log p(y)`` of contiguous samples, with all constants.

    A first sample of weight zero only serves as the predecessor of the second, so the
    bounds of segments that overlap by one sample add up to that of the record.
    """

    def delay(rows: Array) -> Array:
        return jnp.concatenate([rows[:1], rows[:-1]])

    previous = posterior._replace(mean=delay(posterior.mean))
    if posterior.time_varying:
        previous = Posterior(*map(delay, posterior))
    return sum_terms(model, p, previous, posterior, samples, rules)


def linear_elbo(
    model: Equations, p: Params, posterior: Posterior, samples: Samples, rules: Rules
) -> Array:
    """The same for a linear Gaussian model, complete samples and shared factors.

    The spread of the states then costs every sample after the first the same, so two
    samples need the quadrature, and the others only their means.
    """
    nodes, weights = rules.state
    centre = Rule(0 * nodes[:1], jnp.ones(1))
    spread = Rules(
        Rule(jnp.vstack([nodes, centre.nodes]), jnp.append(weights, -1)), None
    )
    own = posterior._replace(mean=posterior.mean[0])
    term = partial(expected_logpdf, model, p, spread, _pair(own, own))
    first, later = jax.vmap(term)(take(samples, slice(2)))
    costs = samples.weight[0] * first + samples.weight[1:].sum() * later
    return costs + elbo(model, p, posterior, samples, Rules(centre, None))


def sum_terms(
    model: Equations,
    p: Params,
    previous: Posterior,
    current: Posterior,
    samples: Samples,
    rules: Rules,
) -> Array:
    """The bound's terms for any samples, given the posterior at and before each."""
    factor_axis = 0 if current.time_varying else None
    axes = Posterior(0, factor_axis, factor_axis)
    terms = jax.vmap(
        lambda *sample: _term(model, p, rules, *sample), in_axes=(axes, axes, 0)
    )(previous, current, samples)
    return jnp.sum(samples.weight * terms)


def _term(
    model: Equations,
    p: Params,
    rules: Rules,
    previous: Posterior,
    current: Posterior,
    sample: Samples,
) -> Array:
    """The expected log-densities of one sample, plus its entropy."""
    pair = _pair(previous, current)
    chol = pair.current.chol
    entropy = len(chol) * (1 + LOG_2PI) / 2 + jnp.where(
        sample.first,
        log_determinant(chol),
        jnp.sum(current.log_conditional * np.eye(len(chol))),
    )
    return expected_logpdf(model, p, rules, pair, sample) + entropy


def _pair(previous: Posterior, current: Posterior) -> Pair:
    return Pair(
        Marginal(previous.mean, marginal_chol(*previous[1:])),
        Link(current.mean, current.cross, chol_from_log(current.log_conditional)),
        Marginal(current.mean, marginal_chol(*current[1:])),
    )


def expected_logpdf(
    model: Equations, p: Params, rules: Rules, pair: Pair, sample: Samples
) -> Array:
    """Measurement, plus transition or prior, of one sample."""
    states = pair.current.mean + multiply(rules.state.nodes, pair.current.chol.T)

    def expect(logpdf: Any) -> Array:
        return jnp.sum(rules.state.weights * jax.vmap(logpdf)(states))

    y = sample.y
    if model.traits.varying_noise:  # which may vanish where nothing was measured
        y = jnp.where(sample.measured, y, jnp.nan)
    measurement = expect(lambda x: model.measurement_logpdf(y, x, sample.now, p))
    prior = expect(lambda x: model.prior_logpdf(x, sample.opening, p))
    transition = _expected_transition(model, p, rules, pair, sample.before)
    return jnp.where(sample.measured, measurement, 0.0) + jnp.where(
        sample.first, prior, transition
    )


def _expected_transition(
    model: Equations, p: Params, rules: Rules, pair: Pair, step: Step
) -> Array:
    (previous, chol), link, n_states = pair.previous, pair.link, len(pair.link.mean)

    def at_node(node: Array) -> Array:
        x = previous + multiply(chol, node[:n_states])
        x_next = link.mean + multiply(link.cross, node[:n_states])
        if rules.pair is not None:
            x_next += multiply(link.root, node[n_states:])
            return model.transition_logpdf(x_next, x, step, p)
        # A normal log-density is quadratic in x_next, so its expectation given x is
        # known, and the quadrature has half the dimensions.
        whiten = whitener(model.transition_covariance(x, step, p))
        residual = multiply(whiten, x_next - model.transition_mean(x, step, p))
        distance = jnp.sum(residual**2) + jnp.sum(multiply(whiten, link.root) ** 2)
        return -(distance + n_states * LOG_2PI) / 2 + log_determinant(whiten)

    rule = rules.pair or rules.state
    return jnp.sum(rule.weights * jax.vmap(at_node)(rule.nodes))
