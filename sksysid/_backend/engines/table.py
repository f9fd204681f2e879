"""The one table that picks an engine, and what happens around every engine."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.engines.closed_form import solve_in_closed_form
from sksysid._backend.engines.general import solve_by_adam, solve_by_second_order
from sksysid._backend.engines.memory import (
    Needs,
    batch_needs,
    closed_form_needs,
    refuse_beyond_memory,
    second_order_needs,
    start_needs,
)
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._backend.solvers.weak_priors import preferring_forgetful, preferring_stable
from sksysid._backend.starts.black_box import with_noise_model

_NOISE_ROWS = 8 * KEPT_ROWS  # on which a simulation model's noise is fitted


class Engine(NamedTuple):
    """It changes how fast the optimum is found, never what is optimised."""

    name: str
    supports: Callable[[Problem], bool]  # asked before any data is read
    needs: Callable[[Problem, int], Needs]  # for a number of states
    solve: Callable[[Problem, Estimate], Solution]

    def refuse_if_too_large(self, problem: Problem, n_states: int) -> None:
        refuse_beyond_memory(start_needs(problem, n_states))
        refuse_beyond_memory(self.needs(problem, n_states))


def _has_network(problem: Problem) -> bool:
    return bool(problem.model.source._networks or problem.options.smoother_hidden)


def _exact_steps(*optimizers: str) -> Callable[[Problem], bool]:
    return lambda p: p.options.optimizer in optimizers and not _has_network(p)


def _has_closed_form(problem: Problem) -> bool:
    wanted = problem.options.backend == "auto" and _exact_steps("auto", "newton")(
        problem
    )
    return wanted and problem.model.source._closed_form


def _takes_batches(problem: Problem) -> bool:
    per_sample = problem.options.criterion in ("time-varying", "steady-state")
    return problem.options.optimizer in ("auto", "adam") and not per_sample


CLOSED_FORM = Engine(
    "closed forms, by scoring",
    _has_closed_form,
    closed_form_needs,
    solve_in_closed_form,
)
_SECOND_ORDER = second_order_needs, solve_by_second_order
ENGINES = (  # the first that supports a problem solves it
    CLOSED_FORM,
    Engine("JAX, by scoring", lambda p: p.variational and p.profiled, *_SECOND_ORDER),
    Engine("JAX, by Newton steps", _exact_steps("auto", "newton"), *_SECOND_ORDER),
    Engine("JAX, by trust-constr", _exact_steps("trust-constr"), *_SECOND_ORDER),
    Engine("JAX, by Adam", _takes_batches, batch_needs, solve_by_adam),
)


def pick_engine(problem: Problem) -> Engine:
    for engine in ENGINES:
        if engine.supports(problem):
            return engine
    if not _takes_batches(problem.with_options(optimizer="auto")):
        raise ValueError(
            "A NeuralModel is trained by mini-batches, but this estimator has "
            "variables for every sample. Use PEMSteadyState or GVIConvSmoother."
        )
    raise ValueError(
        f"optimizer={problem.options.optimizer!r} cannot train a NeuralModel, or the "
        'network of smoother_hidden. Use optimizer="auto" or "adam".'
    )


def solve(engine: Engine, problem: Problem, starts: list[Estimate]) -> Solution:
    """The best result from any start, under the weak priors that it needs."""
    model, lags = problem.model.source, problem.lags
    noise = (
        "independent" if lags is None or not model._exact else problem.structure.noise
    )
    is_guarded = lags is not None and model._linear

    def under(priors: tuple[str, ...], start: Estimate) -> Solution:
        solution = engine.solve(replace(problem, priors=priors), start)
        family = solution.family or problem.family
        return replace(solution, family=family, priors=priors + solution.priors)

    def run(start: Estimate) -> Solution:
        if is_guarded and (model.prior or noise == "output"):
            return preferring_stable(under, start, problem.priors, noise)
        return under(problem.priors, start)

    best = max(map(run, starts), key=lambda solution: solution.merit)
    if lags is not None and model._exact and np.isfinite(best.objective):
        if model.prior:
            best = preferring_forgetful(under, best, noise)
        if noise == "output":
            records = head(problem.readers, _NOISE_ROWS)
            with one_blas_thread():
                best.system = with_noise_model(best.linear, records, lags, model.offset)
    return best
