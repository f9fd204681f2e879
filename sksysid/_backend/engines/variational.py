"""Maximisation of the ELBO of any model, by second-order methods."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sksysid._backend.core.curvature import finite_loss
from sksysid._backend.core.excerpts import scattered
from sksysid._backend.core.model import count_states
from sksysid._backend.core.progress import progress
from sksysid._backend.inference.extended import total_log_likelihood
from sksysid._backend.objectives.bound import BoundObjective
from sksysid._backend.objectives.kernel_bound import Features, KernelObjective
from sksysid._backend.objectives.posterior import Posterior
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.objectives.profiled import ProfiledBound
from sksysid._backend.solvers.newton import minimize_newton
from sksysid._backend.solvers.profile_curvature import profiled_information
from sksysid._backend.solvers.profile_steps import minimize_profiled
from sksysid._backend.solvers.second_order import MAX_ITER, minimize
from sksysid._backend.solvers.solution import Solution
from sksysid._backend.solvers.verdict import Minimum
from sksysid._backend.starts.noise_levels import revive_noise
from sksysid._backend.starts.posterior import candidate_posteriors, smoothed_posteriors

# The posterior first settles with the parameters held, and only roughly.
_SETTLING_ITERATIONS = 15
_SETTLING_TOL = 1e-2
_LONG = 10_000  # samples from which a pilot fit pays
_N_STRETCHES, _STRETCH = 4, 512

_Bound = BoundObjective | KernelObjective
# With the curvature in the parameters themselves, which is computed on demand.
_Result = tuple[Minimum, list[Posterior], Callable[[], np.ndarray | None]]


def maximise_bound(
    problem: Problem, information: bool = False, held: np.ndarray | None = None
) -> Solution:
    """Fit the problem's family. ``held`` lists entries of the layout."""
    problem = _piloted(problem) if held is None else problem
    first, options = _maximise(problem, information, held), problem.options
    left = None if options.max_iter is None else options.max_iter - first.n_iter
    revived = (
        revive_noise(problem, first.params) if first.converged and left != 0 else None
    )
    if revived is None:
        return first
    again = problem.at(revived).with_options(init="auto", max_iter=left)
    second, reached = _maximise(again, information, held), first.history[-1]
    if not second.history[-1] > reached:
        return first
    second.history = first.history + [max(reached, h) for h in second.history[1:]]
    return second


def _piloted(problem: Problem) -> Problem:
    """Most steps are spent far from the optimum, where a little data guides as well."""
    usable = sum(n - n % _STRETCH for n in problem.lengths)
    model = problem.model.source
    # Scattered stretches do not start where a record does, and miss most records.
    whole = model._per_record or model._declares_first_state
    if usable < _LONG or whole or problem.options.init == "zeros":
        return problem
    # Of the three families, this one covers the most ground from a poor start.
    pilot = problem.on(scattered(problem.records, _N_STRETCHES, _STRETCH)).with_options(
        criterion="steady-state", optimizer="auto", max_iter=100
    )
    starts = problem.params, maximise_bound(pilot).params
    likelihood = partial(total_log_likelihood, problem.model, records=problem.records)
    return problem.at(max(starts, key=likelihood))


def _maximise(problem: Problem, information: bool, held: np.ndarray | None) -> Solution:
    whole, features = _objective(problem), None
    posteriors = _start(problem, whole)
    if problem.family == "convolution":
        features = Features(problem)
        if not problem.window.free:
            parts = [
                p
                for p in zip(problem.window.spans, problem.records, posteriors)
                if p[0]
            ]
            posteriors = [own._replace(mean=own.mean[span]) for span, _, own in parts]
            whole = _objective(
                problem.on([r.read(s.start, s.stop) for s, r, _ in parts])
            )
    route = _by_profile if problem.profiled else _jointly
    minimum, posteriors, curvature = route(problem, whole, features, posteriors, held)

    params = problem.layout.unpack(minimum.vector[: problem.layout.size], np)
    n_samples = whole.n_samples
    states = np.vstack([posterior.mean for posterior in posteriors])
    solution = Solution(
        params=params,
        states=states,
        objective=(float(problem.model.penalty(params)) - minimum.loss) / n_samples,
        history=[-loss / n_samples for loss in minimum.history],
        n_samples=n_samples,
        stop_reason=minimum.stop_reason,
    )
    if features is not None:
        solution.kernel, solution.factors = features.kernel(states), posteriors[0][1:]
    if information:
        solution.information = curvature()
    return solution


def _by_profile(
    problem: Problem,
    whole: BoundObjective,
    features: Features | None,
    posteriors: list[Posterior],
    held: np.ndarray | None,
) -> _Result:
    objective, options = ProfiledBound(whole, features), problem.options
    start = objective.start(problem.layout.start(), posteriors)
    with progress(options.verbose, f"{options.criterion}, scoring") as report:
        settings = options.max_iter or MAX_ITER["newton"], options.tol, report, held
        minimum, point = minimize_profiled(objective, start, *settings)
    posteriors = point.chain.posteriors(point.mean, whole.first)
    return minimum, posteriors, partial(profiled_information, objective, point, held)


def _jointly(
    problem: Problem,
    whole: BoundObjective,
    features: Features | None,
    posteriors: list[Posterior],
    held: np.ndarray | None,
) -> _Result:
    objective = whole if features is None else KernelObjective(whole, features)
    size, vector = whole.layout.size, objective.pack(whole.layout.start(), posteriors)
    if features is not None:
        vector = _settled(problem, objective, vector)
    proposal = partial(_resmooth, problem, objective) if whole.time_varying else None
    minimum = minimize(objective, vector, problem.options, held, proposal)
    posteriors = objective.posteriors(minimum.vector)

    def curvature() -> np.ndarray | None:
        params = whole.layout.unpack(minimum.vector[:size], np)
        plain = objective.with_layout(whole.layout.at(params).unbounded())
        return plain.curvature(plain.pack(plain.layout.start(), posteriors)).profile(
            size
        )

    return minimum, posteriors, curvature


def _objective(problem: Problem) -> BoundObjective:
    rules = problem.rules(count_states(problem.params))
    time_varying = problem.family == "time-varying"
    return BoundObjective(
        problem.model, problem.layout, problem.records, rules, time_varying
    )


def _start(problem: Problem, whole: BoundObjective) -> list[Posterior]:
    """The first candidate with a finite bound.

    For Newton's method it is then fitted with the parameters held. The profiled bound
    does that for itself.
    """
    theta = problem.layout.start()

    def loss(posteriors: list[Posterior]) -> float:
        if problem.profiled:
            return ProfiledBound(whole, None).start(theta, posteriors).loss
        return finite_loss(whole, whole.pack(theta, posteriors))

    for posteriors in candidate_posteriors(problem, whole.time_varying):
        if loss(posteriors) < np.inf:
            break
    if problem.profiled:
        return posteriors
    return whole.posteriors(_settled(problem, whole, whole.pack(theta, posteriors)))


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
    ).vector
