"""Tests of the one-step errors, which a right model leaves unpredictable."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from sksysid._checks import argument
from sksysid._core.resources import memory_limit
from sksysid._core.thresholds import SURE
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics._fitted import Evidence, gather
from sksysid.diagnostics._nuisance import beyond_noise, less_regression
from sksysid.diagnostics._response_test import regression_on

_CHUNK = 4096
_FAR_LAGS, _FAR_GROUPS = 600, 20
_COLOURED = 0.01  # p-value of the whiteness test
_HARMLESS_LAGS = 1000  # so many may outnumber the samples


class ResidualTest(NamedTuple):
    """A chi-square test over all outputs, and the correlations behind it."""

    statistic: float  #: The test statistic.
    dof: float  #: Its degrees of freedom, which allow for the fitted parameters.
    p_value: float  #: Small values reject the model. NaN if there is too little data.
    lags: np.ndarray  #: Of shape (n_lags,), in samples.
    #: Of shape (n_lags, n_outputs, n_channels): the correlation of each output's
    #: residual with each residual, or each input, that many samples earlier.
    correlation: np.ndarray
    #: Of the same shape: 95 % of a right model's correlations are smaller in size.
    bound: np.ndarray


@with_shared_docs
def whiteness_test(
    estimator: Any,
    u: Any = None,
    y: Any = None,
    *,
    n_lags: int | None = None,
    records: Any = None,
) -> ResidualTest:
    """Test whether the residuals are uncorrelated with their own past.

    This is a portmanteau test, like Ljung and Box's, of the one-step errors of all
    outputs together. It allows missing samples and a changing variance. A rejection
    says that the dynamics or the noise model missed something: try more states.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model to judge.
    u, y : array-like, or lists of them, default=None
        Data to judge it on. By default it is the training data, or the excerpt that
        the estimator kept of a long record.
    n_lags : int, default=None
        Lags 1 to ``n_lags`` are tested. By default 20, more for a large model and
        fewer for a short record.
    %(records)s

    Returns
    -------
    test : ResidualTest
        The p-value and the autocorrelations.
    """
    return whiteness(gather(estimator, u, y, records), n_lags)


@with_shared_docs
def input_correlation_test(
    estimator: Any,
    u: Any = None,
    y: Any = None,
    *,
    n_lags: int | None = None,
    records: Any = None,
) -> ResidualTest:
    """Test whether the residuals are uncorrelated with past inputs.

    It is the score test of a regression of the one-step errors on the lagged inputs,
    so these need not be white. Nor need the errors: it allows for what their own past
    predicts. A rejection says that the path from the inputs missed something: try more
    states or an input delay. :func:`response_test` says how much that matters.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model to judge. It must have inputs.
    u, y : array-like, or lists of them, default=None
        As for :func:`whiteness_test`.
    n_lags : int, default=None
        Lags 0 to ``n_lags`` are tested. By default 20 past the longest input delay,
        more for a large model and fewer for a short record; and then, to see a missing
        dead time, up to 600 further lags in a few groups. The lags that a delay of
        over 600 passes are grouped too. Lag 0 does not count if the inputs are seen to
        react to the outputs.
    %(records)s

    Returns
    -------
    test : ResidualTest
        The p-value and the cross-correlations.
    """
    return input_correlation(gather(estimator, u, y, records), n_lags)


def whiteness(evidence: Evidence, n_lags: int | None) -> ResidualTest:
    estimator = evidence.estimator
    raw, white = _residuals(evidence)
    # The predictor's gain absorbs correlation. Without inputs, so do the poles.
    n_absorbed = estimator.n_states_ * white[0].shape[1]
    n_absorbed *= 1 if estimator.n_features_in_ else 2
    usual = max(20, 4 * estimator.n_states_ // estimator.n_outputs_)
    default = min(usual, evidence.n_samples // 5)
    lags = np.arange(1, _check_lags(n_lags, default, evidence.n_samples) + 1)

    products = _lag_products(white, white, lags)
    squares = [e**2 for e in white]
    variances = _lag_products(squares, squares, lags)
    counted = variances > 0
    statistic = (products[counted] ** 2 / variances[counted]).sum()
    return _conclude(evidence, statistic, counted.sum(), n_absorbed, lags, raw, raw)


def input_correlation(evidence: Evidence, n_lags: int | None) -> ResidualTest:
    estimator = evidence.estimator
    n_inputs, n_states = estimator.n_features_in_, estimator.n_states_
    if not n_inputs:
        raise ValueError("A time series has no inputs to test. Use whiteness_test.")
    edges = _input_edges(evidence, n_lags)
    raw, white = _residuals(evidence)
    lags = np.arange(edges[-1])
    inputs = _standardized([record.u for record in evidence.records])

    n_white, errors, known = white[0].shape[1], white, None
    n_absorbed = n_states * (n_inputs + n_white)
    if np.any(getattr(estimator, "D_", 0)):
        n_absorbed += n_inputs * n_white
    by_simulation = (
        estimator._family() == "simulation" and estimator._fitted.traits.linear
    )
    regression = regression_on(evidence)
    if by_simulation or whiteness(evidence, None).p_value < _COLOURED:
        errors, known = beyond_noise(evidence, white, by_simulation)
        n_absorbed = 0 if by_simulation else n_absorbed
        if n_lags is None and not any(regression.p_value < SURE):
            # Far lags are slow signals, which explain slow errors by chance.
            edges = edges[np.append(True, np.diff(edges) == 1)]
    if any(regression.feedback < SURE):
        edges = edges[1:]  # the present input reacts to the present error

    statistic, n_terms = 0.0, 0
    for i in range(errors[0].shape[1]):
        others = [np.zeros((len(e), 0)) for e in errors] if known is None else known(i)
        own, n_others = less_regression([e[:, i] for e in errors], others)
        score, information = np.zeros(1), np.zeros((1, 1))
        for terms in _score_terms(own, inputs, edges, others):
            score = score + terms.sum(axis=0)
            information = information + terms.T @ terms
        scaled = score @ _inverse_root(information)
        statistic += scaled @ scaled
        n_terms += max(len(scaled) - n_others, 0)
    return _conclude(evidence, statistic, n_terms, n_absorbed, lags, raw, inputs)


def _input_edges(evidence: Evidence, n_lags: int | None) -> np.ndarray:
    """Return the lags at which the groups of past inputs begin, and the last ends."""
    estimator, n_samples = evidence.estimator, evidence.n_samples
    n_inputs, delay = estimator.n_features_in_, estimator._current_fit().longest_delay
    usual = max(20, 4 * estimator.n_states_ // estimator.n_outputs_)
    affordable = n_samples // (5 * n_inputs)
    edges = np.arange(
        _check_lags(n_lags, min(usual + delay, affordable), n_samples) + 2
    )
    if n_lags is not None:
        n_terms = len(edges) * n_inputs
        if 8 * n_terms * (6 * n_terms + 4 * _CHUNK) > memory_limit():
            raise ValueError(
                f"n_lags={n_lags} needs a matrix of {n_terms} by {n_terms}, which is "
                "too large for the memory. Give fewer lags, or leave n_lags out."
            )
        return edges
    if delay > _FAR_LAGS:  # single lags only where the inputs act, or might
        delays = np.append(0, estimator.input_delay_).astype(int)
        near = np.add.outer(delays, np.arange(-usual, usual + 2))
        edges = np.unique(near[near >= 0])[: max(affordable, 1) + 2]
    farthest = min(edges[-1] + _FAR_LAGS, max(map(len, evidence.records)) // 3)
    n_groups = min(_FAR_GROUPS, affordable // 4 - len(edges))
    if n_groups > 0 and farthest > edges[-1]:
        far = np.geomspace(edges[-1], farthest, n_groups + 1)
        edges = np.union1d(edges, far.round().astype(int))
    return edges


def _conclude(
    evidence: Evidence,
    statistic: float,
    n_terms: int,
    n_absorbed: int,
    lags: np.ndarray,
    residuals: list[np.ndarray],
    others: list[np.ndarray],
) -> ResidualTest:
    """Compare the statistic with a chi-square of the same mean and variance."""
    estimator = evidence.estimator
    # Each parameter changes the variance of one term. Fitting takes it out of the
    # training data, and its error adds as much to fresh data of that length.
    n_changed = min(n_absorbed, estimator.n_parameters_, n_terms)
    share = min(1.0, evidence.n_samples / max(estimator.n_samples_, 1))
    weight = 1 - share if evidence.is_training else 1 + share
    mean, half_variance = (n_terms + n_changed * (weight**k - 1) for k in (1, 2))
    dof = 0.0
    if mean > 0:
        statistic, dof = statistic * mean / half_variance, mean**2 / half_variance
    p_value = stats.chi2.sf(statistic, dof) if dof >= 1 else np.nan

    squares = [e**2 for e in residuals], [x**2 for x in others]
    scale = np.sqrt(np.outer(*(np.vstack(own).sum(axis=0) for own in squares)))
    scale[scale == 0] = np.inf
    correlation = _lag_products(residuals, others, lags) / scale
    bound = stats.norm.ppf(0.975) * np.sqrt(_lag_products(*squares, lags)) / scale
    return ResidualTest(
        float(statistic), float(dof), float(p_value), lags, correlation, bound
    )


def _check_lags(n_lags: Any, default: int, n_samples: int) -> int:
    if n_lags is None:
        return max(1, default)
    n_lags = argument.count("n_lags", n_lags, other="None")
    if n_lags > max(n_samples, _HARMLESS_LAGS):
        raise ValueError(
            f"n_lags={n_lags}, but there are only {n_samples} samples to test. Give "
            "far fewer lags than samples, or leave n_lags out."
        )
    return n_lags


def _residuals(evidence: Evidence) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Residuals with 0 where missing, and the same decorrelated between outputs."""
    outputs = _standardized([record.y for record in evidence.records])
    varies = np.vstack(outputs).any(axis=0)
    raw = [e * varies for e in _standardized(evidence.innovations)]
    stacked = np.vstack(raw)
    mixing = _inverse_root(stacked.T @ stacked)
    return raw, [e @ mixing for e in raw]


def _standardized(signals: list[np.ndarray]) -> list[np.ndarray]:
    """Zero mean and unit variance over all records; 0 where missing or constant."""
    stacked = np.ma.masked_invalid(np.vstack(signals))
    mean, std = stacked.mean(axis=0).filled(0.0), stacked.std(axis=0).filled(0.0)
    std[std <= 1e-13 * np.abs(mean)] = np.inf
    return [np.nan_to_num((signal - mean) / std) for signal in signals]


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """``W`` with ``W' gram W = I``, without the directions in which nothing varies."""
    values, vectors = linalg.eigh(gram)
    kept = values > 1e-9 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept])
    # The symmetric root mixes the channels least, and so their gaps.
    return root @ vectors.T if kept.all() else root


def _lag_products(
    later: list[np.ndarray], earlier: list[np.ndarray], lags: np.ndarray
) -> np.ndarray:
    """Sums of ``later[k, i] earlier[k - lag, j]`` within the records."""
    sums = np.zeros((len(lags), later[0].shape[1], earlier[0].shape[1]))
    for a, b in zip(later, earlier):
        for k, lag in enumerate(lags[lags < len(a)]):
            sums[k] += a[lag:].T @ b[: len(b) - lag]
    return sums


def _score_terms(
    residuals: list[np.ndarray],
    inputs: list[np.ndarray],
    edges: np.ndarray,
    others: list[np.ndarray],
) -> Iterator[np.ndarray]:
    """Chunks of each residual times its past inputs and the others, a row a sample.

    The inputs are averaged over the lags from each edge up to the next.
    """
    for e, u, other in zip(residuals, inputs, others):
        # Holding the first input adds no direction that the record does not excite.
        sums = np.cumsum(np.pad(u, ((edges[-1], 0), (0, 0)), mode="edge"), axis=0)
        for start in range(0, len(e), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(e)))
            totals = -np.diff(sums[rows[:, None] + edges[-1] - edges], axis=1)
            means = totals / np.diff(edges)[:, None]
            yield e[rows, None] * np.hstack([means.reshape(len(rows), -1), other[rows]])
