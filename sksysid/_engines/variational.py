"""Maximisation of the ELBO of any model, by second-order methods."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from sksysid._core.curvature import finite_loss
from sksysid._core.equations import count_states
from sksysid._core.progress import progress
from sksysid._core.records import scattered
from sksysid._engines.linearised import gains_by_linearising, linearised_optimum
from sksysid._engines.noise_levels import revive_noise
from sksysid._engines.posterior_start import (
    candidate_posteriors,
    share_factors,
    smoothed_posteriors,
)
from sksysid._engines.problem import Problem
from sksysid._filters.extended import total_log_likelihood
from sksysid._objectives.elbo.bound import Posterior
from sksysid._objectives.elbo.convolution import Features, KernelObjective
from sksysid._objectives.elbo.per_sample import ElboObjective
from sksysid._objectives.elbo.profiled import ProfiledBound
from sksysid._optimize.damped import Minimum
from sksysid._optimize.newton import (
    MAX_NEWTON_STEPS,
    Hints,
    Minimiser,
    by_newton,
    minimize_newton,
)
from sksysid._optimize.profile_steps import minimize_profiled
from sksysid._optimize.solution import Solution
from sksysid._uncertainty.profiled_bound import profiled_information

# The posterior first settles with the parameters held, and only roughly.
_SETTLING_ITERATIONS = 15
_SETTLING_TOL = 1e-2
_LONG = 8192  # samples from which a pilot fit pays
_N_STRETCHES, _STRETCH = 4, 512

_Bound = ElboObjective | KernelObjective
# With the curvature in the parameters themselves, which is computed on demand.
_Result = tuple[Minimum[np.ndarray], list[Posterior], Callable[[], np.ndarray | None]]
# How the bound is climbed, with some entries of the layout held.
BoundRoute = Callable[[Problem, np.ndarray | None], tuple["_Setting", _Result]]


class _Setting(NamedTuple):
    whole: ElboObjective
    features: Features | None  # to which a kernel confines the means
    posteriors: list[Posterior]


def quickest_bound(
    problem: Problem, information: bool = False, held: np.ndarray | None = None
) -> Solution:
    """Fit the problem's family by whichever route is the quickest for the model."""
    route = by_profile if problem.can_profile else partial(jointly, by_newton)
    return maximise_bound(problem, route, information, held)


def maximise_bound(
    problem: Problem,
    route: BoundRoute,
    information: bool = False,
    held: np.ndarray | None = None,
) -> Solution:
    """Fit the problem's family. ``held`` lists entries of the layout."""
    problem = _piloted(problem) if held is None else problem
    first, options = _maximise(problem, route, information, held), problem.options
    left = None if options.max_iter is None else options.max_iter - first.n_iter
    revived = (
        revive_noise(problem, first.params) if first.converged and left != 0 else None
    )
    if revived is None:
        return first
    again = problem.at(revived).with_options(init="near", max_iter=left)
    second, reached = _maximise(again, route, information, held), first.history[-1]
    if not second.history[-1] > reached:
        return first
    second.history = first.history + [max(reached, h) for h in second.history[1:]]
    return second


def _piloted(problem: Problem) -> Problem:
    """Most steps are spent far from the optimum, where a little data guides as well."""
    usable = sum(n - n % _STRETCH for n in problem.data.lengths)
    # Scattered stretches do not start where a record does, and miss most records.
    whole = problem.traits.per_record or problem.traits.declares_first_state
    if usable < _LONG or whole or problem.options.init == "zeros":
        return problem
    # Of the three families, this one covers the most ground from a poor start.
    records = problem.data.records
    stretches = scattered(records, _N_STRETCHES, _STRETCH)
    pilot = problem.pilot("steady-state", stretches, 100, problem.options.tol)
    starts = problem.params, quickest_bound(pilot).params
    likelihood = partial(total_log_likelihood, problem.equations, records=records)
    best = max(starts, key=likelihood)
    return problem if best is starts[0] else problem.at(best).with_options(init="near")


def _maximise(
    problem: Problem, route: BoundRoute, information: bool, held: np.ndarray | None
) -> Solution:
    (whole, features, _), (minimum, posteriors, curvature) = route(problem, held)
    params = problem.layout.unpack(minimum.point[: problem.layout.size], np)
    n_samples = whole.n_samples
    states = np.vstack([posterior.mean for posterior in posteriors])
    solution = Solution(
        params=params,
        states=states,
        objective=(float(problem.equations.penalty(params)) - minimum.loss) / n_samples,
        history=[-loss / n_samples for loss in minimum.history],
        n_samples=n_samples,
        stop_reason=minimum.stop_reason,
    )
    if features is not None:
        solution.kernel, solution.factors = features.kernel(states), posteriors[0][1:]
    if information:
        solution.information = curvature()
    return solution


def by_profile(problem: Problem, held: np.ndarray | None) -> tuple[_Setting, _Result]:
    """Take steps in the parameters alone. The posterior follows them."""
    whole, options = _objective(problem), problem.options
    objective = ProfiledBound(whole, None)
    for theta, posteriors in _starts(problem, objective.first, held):
        if (start := [objective.start(theta, posteriors)])[0].loss < np.inf:
            break
    whole, features, posteriors = setting = _confined(problem, whole, posteriors)
    if features is not None:
        objective = ProfiledBound(whole, features)
        start = [objective.start(theta, posteriors)]
    with progress(options.verbose, "scoring") as report:
        settings = options.max_iter or MAX_NEWTON_STEPS, options.tol, report, held
        point, history, reason = minimize_profiled(objective, start.pop, *settings)
    posteriors = point.chain.posteriors(point.mean, whole.first)
    curvature = partial(profiled_information, objective, point, held)
    return setting, (Minimum(point.theta, history, reason), posteriors, curvature)


def _starts(
    problem: Problem, first: np.ndarray, held: np.ndarray | None
) -> Iterator[tuple[np.ndarray, list[Posterior]]]:
    """Yield the optimum of the linearised bound, and then the problem's own start."""
    time_varying = problem.family == "time-varying"
    if gains_by_linearising(problem):
        point = linearised_optimum(problem, held).point
        if point.loss < np.inf:
            found = point.chain.posteriors(point.mean, first)
            yield point.theta, found if time_varying else share_factors(found)
    for posteriors in candidate_posteriors(problem, time_varying):
        yield problem.layout.start(), posteriors


def jointly(
    minimiser: Minimiser, problem: Problem, held: np.ndarray | None
) -> tuple[_Setting, _Result]:
    """Take steps in the parameters and the posterior together."""
    plain, theta = _objective(problem), problem.layout.start()
    posteriors = _first_finite(
        problem, lambda own: finite_loss(plain, plain.pack(theta, own))
    )
    posteriors = plain.posteriors(
        _settled(problem, plain, plain.pack(theta, posteriors))
    )
    whole, features, posteriors = setting = _confined(problem, plain, posteriors)
    objective = whole if features is None else KernelObjective(whole, features)
    size, vector = whole.layout.size, objective.pack(theta, posteriors)
    if features is not None:
        vector = _settled(problem, objective, vector)
    proposal = partial(_resmooth, problem, objective) if whole.time_varying else None
    minimum = minimiser(objective, vector, problem.options, held, Hints(proposal))
    posteriors = objective.posteriors(minimum.point)

    def curvature() -> np.ndarray | None:
        params = whole.layout.unpack(minimum.point[:size], np)
        own = objective.with_layout(whole.layout.at(params).unbounded())
        return own.curvature(own.pack(own.layout.start(), posteriors)).profile(size)

    return setting, (minimum, posteriors, curvature)


def _objective(problem: Problem) -> ElboObjective:
    rules = problem.rules(count_states(problem.params))
    time_varying = problem.family == "time-varying"
    return ElboObjective(
        problem.equations, problem.layout, problem.data.records, rules, time_varying
    )


def _first_finite(
    problem: Problem, loss: Callable[[list[Posterior]], float]
) -> list[Posterior]:
    for posteriors in candidate_posteriors(problem, problem.family == "time-varying"):
        if loss(posteriors) < np.inf:
            break
    return posteriors


def _confined(
    problem: Problem, whole: ElboObjective, posteriors: list[Posterior]
) -> _Setting:
    """Add a kernel's features, and leave out the rows that its window does."""
    if problem.family != "convolution":
        return _Setting(whole, None, posteriors)
    window, records = problem.window, problem.data.records
    if not window.free:
        parts = [own for own in zip(window.spans, records, posteriors) if own[0]]
        posteriors = [own._replace(mean=own.mean[span]) for span, _, own in parts]
        whole = _objective(problem.on([r.read(s.start, s.stop) for s, r, _ in parts]))
    return _Setting(whole, Features.of(window, problem.data), posteriors)


def _resmooth(
    problem: Problem, objective: _Bound, vector: np.ndarray
) -> np.ndarray | None:
    """The same parameters with a smoother's posterior.

    A Newton step moves the posterior along a straight line. Where its optimum follows
    a sharp curve, as it does with little process noise, this lands far closer.
    """
    theta = vector[: problem.layout.size]
    posteriors = smoothed_posteriors(problem, problem.layout.unpack(theta, np))
    return None if posteriors is None else objective.pack(theta, posteriors)


def _settled(problem: Problem, objective: _Bound, vector: np.ndarray) -> np.ndarray:
    """Fit the posterior alone, so that its errors do not drag the parameters away."""
    if problem.options.init == "zeros":
        return vector
    held = np.arange(problem.layout.size)
    return minimize_newton(
        objective, vector, _SETTLING_ITERATIONS, _SETTLING_TOL, held=held
    ).point
