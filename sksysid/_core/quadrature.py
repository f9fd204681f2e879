"""Rules for expectations under a standard normal distribution."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._checks import argument

RULES = ("auto", "gauss-hermite", "unscented", "monte-carlo", "qmc")
MAX_POINTS = 20_000


class Rule(NamedTuple):
    """Positive weights, and nodes that have zero mean and unit covariance.

    Every rule is therefore exact for linear Gaussian models.
    """

    nodes: Any  # (n_points, dimension)
    weights: Any  # (n_points,)


def make_rule(
    name: str, dimension: int, n_points: int | None = None, seed: int = 0
) -> Rule:
    """A rule by name. ``n_points`` is per axis for Gauss-Hermite, else the total."""
    argument.choice("quadrature", name, RULES)
    if name == "auto":
        # A product rule grows exponentially with the dimension, the other linearly.
        name = "gauss-hermite" if dimension <= 3 or n_points else "unscented"
        n_points = n_points or (5 if dimension == 1 else 2)
    if name == "unscented":
        return _unscented(dimension)
    if name == "gauss-hermite":
        return _gauss_hermite(dimension, n_points or 3)
    return _sampled(name, dimension, n_points or max(32, 4 * dimension), seed)


def _unscented(dimension: int) -> Rule:
    # The centre's weight matches the fourth moment while it can stay positive.
    spread = max(dimension, 3)
    nodes = np.sqrt(spread) * np.vstack([np.eye(dimension), -np.eye(dimension)])
    weights = np.full(2 * dimension, 0.5 / spread)
    if spread > dimension:
        nodes = np.vstack([nodes, np.zeros(dimension)])
        weights = np.append(weights, 1 - dimension / spread)
    return Rule(nodes, weights)


def _gauss_hermite(dimension: int, per_axis: int) -> Rule:
    if not 2 <= per_axis <= 100:
        raise ValueError(
            f"n_points is {per_axis}. Gauss-Hermite quadrature takes 2 to 100 per axis."
        )
    if int(per_axis) ** int(dimension) > MAX_POINTS:
        raise ValueError(
            f"Gauss-Hermite quadrature with n_points={per_axis} in {dimension} "
            f"dimensions has {per_axis}**{dimension} points, and the limit is "
            f'{MAX_POINTS}. Lower n_points, or use quadrature="unscented" or "qmc".'
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(per_axis)
    grid = np.indices([per_axis] * dimension).reshape(dimension, -1).T
    return Rule(nodes[grid], np.prod(weights[grid] / weights.sum(), axis=1))


def _sampled(name: str, dimension: int, n_points: int, seed: int) -> Rule:
    if not dimension < n_points <= MAX_POINTS:
        raise ValueError(
            f"n_points is {n_points}. In {dimension} dimensions, quadrature={name!r} "
            f"takes {dimension + 1} to {MAX_POINTS} points."
        )
    if name == "qmc":
        from scipy.stats import norm, qmc

        sobol = qmc.Sobol(dimension, seed=seed)
        nodes = norm.ppf(sobol.random_base2(int(np.ceil(np.log2(n_points))))[:n_points])
    else:
        nodes = np.random.default_rng(seed).standard_normal((n_points, dimension))
    # All samples share the nodes, so errors in their moments would not average out.
    nodes -= nodes.mean(axis=0)
    chol = np.linalg.cholesky(nodes.T @ nodes / n_points)
    return Rule(np.linalg.solve(chol, nodes.T).T, np.full(n_points, 1 / n_points))
