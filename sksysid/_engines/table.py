"""The one table that picks an engine."""

from sksysid._engines.closed_form import solve_in_closed_form
from sksysid._engines.memory import (
    batch_needs,
    closed_form_needs,
    refuse_beyond_memory,
    start_needs,
    step_needs,
)
from sksysid._engines.mini_batch import solve_by_adam
from sksysid._engines.problem import Engine, Problem
from sksysid._engines.second_order import (
    solve_by_newton,
    solve_by_scoring,
    solve_by_trust,
)


def _takes_steps(problem: Problem, *optimizers: str) -> bool:
    return problem.options.optimizer in optimizers and not problem.has_network


def _has_closed_form(problem: Problem) -> bool:
    form, is_wanted = problem.fitter.linear_form, problem.options.backend == "auto"
    return bool(form and form.closed) and is_wanted and _takes_newton_steps(problem)


def _takes_scoring(problem: Problem) -> bool:
    return problem.variational and problem.can_profile and _takes_steps(problem, "auto")


def _takes_newton_steps(problem: Problem) -> bool:
    return _takes_steps(problem, "auto", "newton")


def _takes_trust_steps(problem: Problem) -> bool:
    return _takes_steps(problem, "trust-constr")


def _takes_batches(problem: Problem) -> bool:
    per_sample = problem.criterion.family in ("time-varying", "steady-state")
    return problem.options.optimizer in ("auto", "adam") and not per_sample


CLOSED_FORM = Engine(
    "closed forms, by scoring",
    _has_closed_form,
    closed_form_needs,
    solve_in_closed_form,
)
ENGINES = (  # the first that supports a problem solves it
    CLOSED_FORM,
    Engine("JAX, by scoring", _takes_scoring, step_needs, solve_by_scoring),
    Engine("JAX, by Newton steps", _takes_newton_steps, step_needs, solve_by_newton),
    Engine("JAX, by trust-constr", _takes_trust_steps, step_needs, solve_by_trust),
    Engine("JAX, by Adam", _takes_batches, batch_needs, solve_by_adam, streams=True),
)


def pick_engine(problem: Problem, n_states: int | None = None) -> Engine:
    """Return the first engine that supports the problem, if the memory suffices."""
    for engine in [problem.fitter.engine] if problem.fitter.engine else ENGINES:
        if engine.supports(problem):
            _check_forgetting(problem, engine)
            n_states = n_states or problem.options.n_states or 1
            refuse_beyond_memory(start_needs(problem, n_states))
            refuse_beyond_memory(engine.needs(problem, n_states))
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


def _check_forgetting(problem: Problem, engine: Engine) -> None:
    is_plain = problem.criterion.boundary == "free" and not problem.traits.at_rest
    if problem.criterion.forgetting < 1 and not (engine is CLOSED_FORM and is_plain):
        raise ValueError(
            "forgetting needs a LinearModel with Gaussian noise and no initial_state, "
            "and the default optimizer, backend, boundary and smoother_hidden. Use "
            "those, or forgetting=1."
        )
