"""Whether an explicit integrator can follow a model's fastest mode."""

from itertools import product
from math import ceil, factorial
from typing import Any

import numpy as np
from jax import Array

from sksysid._backend.core.compiler import compiled_in_haste
from sksysid._backend.core.contracts import Step, stacked
from sksysid._backend.core.equations import Params
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.inference.extended import prior_belief
from sksysid._backend.solvers.solution import Solution
from sksysid.models._equations import ModelEquations
from sksysid.models.physical.binding import BoundPhysical, Flaw
from sksysid.models.physical.schemes import SERIES_ORDERS

# A fit cannot pass the integrator's limit, and comes to rest where RK4's error is 0.07.
_STEP_ERROR = 0.05  # in the share of a mode that is left after a step
_MOST_SUBSTEPS = 256  # beyond which the implicit scheme is far quicker
_MOST_RUNS = 64  # that are judged each at its own inputs


class BoundContinuous(BoundPhysical):
    def flaw(self, problem: Problem, solution: Solution) -> Flaw:
        return _stiffness(self.equations, problem, solution)


def _stiffness(equations: ModelEquations, problem: Problem, solution: Solution) -> Flaw:
    model = equations.model
    if (order := SERIES_ORDERS.get(model.scheme)) is None:
        return "", {}
    records = excerpt(problem.data.readers)
    longest = max(record.steps().duration.max() for record in records)
    places = [(solution.mean_state, stacked(records).typical_step())]
    for record in records[:_MOST_RUNS] if len(records) > 1 else ():
        first = prior_belief(problem.equations, solution.params, record).mean
        x = first if problem.traits.declares_first_state else solution.mean_state
        places.append((x, record.typical_step()))
    tried = (
        [solution.params] if solution.converged else [solution.params, problem.params]
    )
    for p, (x, step) in product(tried, places):
        A, length = _rates(equations, p, x, step._replace(duration=longest))
        poles = np.linalg.eigvals(np.nan_to_num(A)) * float(length)
        series = sum(poles**power / factorial(power) for power in range(order + 1))
        if np.any(np.abs(series - np.exp(poles)) > _STEP_ERROR):
            # The fit may rest at the integrator's limit, far short of the true pole.
            count = 4 * model._substeps * max(1, ceil(np.abs(poles).max() / 4))
            warning = (
                f"The model has a pole at {np.abs(poles).max() / length:.3g} radians "
                f"per unit of time. scheme={model.scheme!r} cannot follow it in steps "
                f'of {length:.3g}, so the fit is biased. Use scheme="implicit", or '
                "raise substeps, or lower max_step."
            )
            return warning, {"substeps": count} if count <= _MOST_SUBSTEPS else {}
    return "", {}


@compiled_in_haste
def _rates(equations: ModelEquations, p: Params, x: Array, step: Step) -> Any:
    model, p = equations.at(step, p)
    return model._step_rates(x, step.u, p)
