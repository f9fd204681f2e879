"""The three engines that take steps on all of the data at once."""

from dataclasses import replace
from functools import partial

from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.general import through_equations
from sksysid._backend.engines.prediction import minimise_errors
from sksysid._backend.engines.variational import (
    BoundRoute,
    by_profile,
    jointly,
    maximise_bound,
)
from sksysid._backend.solvers.newton import Minimiser, by_newton, by_trust_constr
from sksysid._backend.solvers.solution import Estimate, Solution


def _solve(
    route: BoundRoute, minimiser: Minimiser, problem: Problem, start: Estimate
) -> Solution:
    def run(problem: Problem, start: Estimate) -> Solution:
        information = problem.model.wants_information
        if not problem.variational:
            return minimise_errors(problem, start, minimiser, information)
        if not problem.traits.deterministic:
            return maximise_bound(problem, route, information)
        # The posterior is one path, so the bound is the errors' likelihood.
        by_errors = problem.with_criterion(family="prediction")
        return replace(run(by_errors, start), predictor=None)

    return through_equations(run, problem, start)


solve_by_scoring = partial(_solve, by_profile, by_newton)
solve_by_newton = partial(_solve, partial(jointly, by_newton), by_newton)
solve_by_trust = partial(_solve, partial(jointly, by_trust_constr), by_trust_constr)
