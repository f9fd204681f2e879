"""Further starts for a grey box whose fit looks like a poor optimum."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.linalg import information_axes
from sksysid._core.thresholds import (
    GROSS_SHORTFALL,
    SAME_OPTIMUM_NATS,
    SLIGHT_SHORTFALL,
)
from sksysid._engines.prediction import minimise_errors
from sksysid._engines.problem import ROUGH_ITERATIONS, ROUGH_TOL, Problem
from sksysid._fit.physical.starts import scatter
from sksysid._fitted.arx_baseline import filter_ratio
from sksysid._optimize.newton import by_newton
from sksysid._optimize.solution import Estimate, Solution

_SCATTERED = 3
_FLAT = 1e-6  # curvature, at a unit diagonal


def with_restarts(
    solve: Callable[[Problem, Estimate], Solution],
    problem: Problem,
    start: Estimate,
    best: Solution,
) -> Solution:
    """``best`` came from ``start``. One who set the starts or the effort keeps it."""
    fitter, ratio_of = problem.fitter, partial(_ratio, problem)
    options, ratio = problem.options, ratio_of(best)
    chosen = start.null or options.max_iter or options.n_init > 1
    if not chosen and ratio > SLIGHT_SHORTFALL:
        # An iteration over batches is a whole pass, and a long record needs very few.
        max_iter = None if problem.engine.streams else ROUGH_ITERATIONS
        rough = problem.with_options(max_iter=max_iter, tol=ROUGH_TOL)
        for params in _other_starts(
            fitter.aligned(problem.at(start.params), start.params)
        ):
            other = solve(rough, Estimate(params=params))
            gain = (other.merit - best.merit) * best.n_samples
            if gain > SAME_OPTIMUM_NATS and ratio_of(other) < ratio:
                polished = solve(problem, Estimate(params=other.params))
                lost = (other.merit - polished.merit) * other.n_samples
                best = polished if lost < SAME_OPTIMUM_NATS else other
                ratio = ratio_of(best)
            confirmed = abs(gain) < SAME_OPTIMUM_NATS and best.converged
            if confirmed or not _is_poor(problem, best, ratio):
                break
    best.shortfall = ratio if _is_poor(problem, best, ratio) else None
    return best


def _is_poor(problem: Problem, solution: Solution, ratio: float) -> bool:
    return ratio > (
        SLIGHT_SHORTFALL if _is_doubtful(problem, solution) else GROSS_SHORTFALL
    )


def _other_starts(problem: Problem) -> Iterator[Params]:
    if problem.variational:  # prediction errors have other valleys than the bound
        yield minimise_errors(problem.pilot("prediction"), Estimate(), by_newton).params
    rng = np.random.default_rng(0)
    for _ in range(_SCATTERED):
        yield scatter(problem.layout, rng)


def _ratio(problem: Problem, solution: Solution) -> float:
    """The `filter_ratio`, or 1 where the best optimum may well predict badly too."""
    if not problem.traits.additive or problem.traits.noiseless:
        return 1.0
    unfair = problem.family == "simulation" or problem.traits.known_noise
    if unfair and not _is_doubtful(problem, solution):
        return 1.0
    records = problem.fitter.aligned(problem, solution.params).data.excerpt
    return filter_ratio(problem.equations, solution.params, records)


def _is_doubtful(problem: Problem, solution: Solution) -> bool:
    """Whether the fit stalled, or has lost its hold on some physical parameter."""
    information, own = solution.information, ~problem.layout.is_noise
    if not solution.converged or information is None:
        return True
    information = information[np.ix_(own, own)]
    finite = np.isfinite(information).all()
    return not finite or bool(np.any(information_axes(information)[1] < _FLAT))
