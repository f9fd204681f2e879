"""Further starts for a grey box whose fit looks like a poor optimum."""

from collections.abc import Callable, Iterator

import numpy as np

from sksysid._backend.core.curvature import information_axes
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.model import Params
from sksysid._backend.engines.prediction import (
    ROUGH_ITERATIONS,
    ROUGH_TOL,
    auxiliary,
    minimise_errors,
)
from sksysid._backend.inference.yardstick import GROSS, SLIGHT, filter_ratio
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._backend.starts.grey_box import scatter

_SCATTERED = 3
SAME_NATS = 1.0  # within which two fits have found one optimum
_FLAT = 1e-6  # curvature, at a unit diagonal


def with_restarts(
    solve: Callable[[Problem, Estimate], Solution], problem: Problem, start: Estimate
) -> Solution:
    """A user who has set the starts or the effort gets the verdict alone."""
    options, best = problem.options, solve(problem, start)
    ratio = _ratio(problem, best)
    chosen = start.null or options.max_iter or options.n_init > 1
    if not chosen and ratio > SLIGHT:
        rough = problem.with_options(max_iter=ROUGH_ITERATIONS, tol=ROUGH_TOL)
        for params in _other_starts(problem.at(start.params).tapped_at(start.params)):
            other = solve(rough, Estimate(params=params))
            gain = (other.merit - best.merit) * best.n_samples
            if gain > SAME_NATS and _ratio(problem, other) < ratio:
                polished = solve(problem, Estimate(params=other.params))
                lost = (other.merit - polished.merit) * other.n_samples
                best = polished if lost < SAME_NATS else other
                ratio = _ratio(problem, best)
            confirmed = abs(gain) < SAME_NATS and best.converged
            if confirmed or not _is_poor(problem, best, ratio):
                break
    best.shortfall = ratio if _is_poor(problem, best, ratio) else None
    return best


def with_verdict(problem: Problem, solution: Solution) -> Solution:
    """For an engine whose every start takes passes over all the data."""
    ratio = _ratio(problem, solution)
    solution.shortfall = ratio if _is_poor(problem, solution, ratio) else None
    return solution


def _is_poor(problem: Problem, solution: Solution, ratio: float) -> bool:
    return ratio > (SLIGHT if _is_doubtful(problem, solution) else GROSS)


def _other_starts(problem: Problem) -> Iterator[Params]:
    if problem.variational:  # prediction errors have other valleys than the bound
        rough = auxiliary(problem).with_options(criterion="prediction")
        yield minimise_errors(rough).params
    rng = np.random.default_rng(0)
    for _ in range(_SCATTERED):
        yield scatter(problem.layout, rng)


def _ratio(problem: Problem, solution: Solution) -> float:
    """The `filter_ratio`, or 1 where the best optimum may well predict badly too."""
    model = problem.model.source
    if not model._additive or model._noiseless or model._finds_start:
        return 1.0
    unfair = problem.family == "simulation" or model._known_noise
    if unfair and not _is_doubtful(problem, solution):
        return 1.0
    records = excerpt(problem.tapped_at(solution.params).readers)
    return filter_ratio(problem.model, solution.params, records)


def _is_doubtful(problem: Problem, solution: Solution) -> bool:
    """Whether the fit stalled, or has lost its hold on some physical parameter."""
    information, own = solution.information, ~problem.layout.is_noise
    if not solution.converged or information is None:
        return True
    information = information[np.ix_(own, own)]
    finite = np.isfinite(information).all()
    return not finite or bool(np.any(information_axes(information)[1] < _FLAT))
