"""Whether an explicit integrator can follow a model's fastest mode."""

from itertools import product
from math import factorial

import numpy as np
from jax import Array

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.contracts import Step, stacked
from sksysid._backend.core.excerpts import excerpt
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.inference.extended import prior_belief
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid.models._schemes import SERIES_ORDERS

# A fit cannot pass the integrator's limit, and comes to rest where RK4's error is 0.07.
_STEP_ERROR = 0.05  # in the share of a mode that is left after a step
_MOST_RUNS = 64  # that are judged each at its own inputs


def stiffness(problem: Problem, solution: Solution) -> str:
    """What to tell the user; empty if the integrator can follow."""
    model = problem.model.source
    if (order := SERIES_ORDERS.get(getattr(model, "scheme", ""))) is None:
        return ""
    records = excerpt(problem.readers)
    longest = max(record.steps().duration.max() for record in records)
    places = [(solution.mean_state, stacked(records).typical_step())]
    for record in records[:_MOST_RUNS] if len(records) > 1 else ():
        first = prior_belief(problem.model, solution.params, record).mean
        x = first if model._declares_first_state else solution.mean_state
        places.append((x, record.typical_step()))
    tried = [solution.params, problem.params][: 2 - solution.converged]
    for p, (x, step) in product(tried, places):
        slope, length = _rates(problem.model, p, x, step._replace(duration=longest))
        poles = np.linalg.eigvals(np.nan_to_num(slope)) * float(length)
        series = sum(poles**power / factorial(power) for power in range(order + 1))
        if np.any(np.abs(series - np.exp(poles)) > _STEP_ERROR):
            return (
                f"The model has a pole at {np.abs(poles).max() / length:.3g} radians "
                f"per unit of time. scheme={model.scheme!r} cannot follow it in steps "
                f'of {length:.3g}, so the fit is biased. Use scheme="implicit", or '
                "raise substeps, or lower max_step."
            )
    return ""


@compiled
def _rates(model: Snapshot, p: Params, x: Array, step: Step) -> tuple[Array, Array]:
    return model.source._step_rates(x, step.u, model.source._during(step, p))
