"""The one table from a model and its data to a fitter and an engine.

The estimator names the objective. The first engine of a row that supports the problem
solves it, and a setting that this engine would not read is refused.
"""

from dataclasses import replace

from sksysid._core.compiler import double_precision
from sksysid._core.options import Criterion, Family, Options
from sksysid._data.dataset import Dataset
from sksysid._data.response import Response
from sksysid._engines.closed_form import CLOSED_FORM
from sksysid._engines.memory import check_memory
from sksysid._engines.mini_batch import ADAM
from sksysid._engines.problem import Plan, Problem, Task
from sksysid._engines.second_order import NEWTON, SCORING, TRUST_CONSTR
from sksysid._fit.describe import describe
from sksysid._fit.linear.fitter import LinearFitter
from sksysid._fit.linear.frequency_fits import MODAL, BandFitter, ResponseFitter
from sksysid._fit.neural.fitter import NeuralFitter
from sksysid._fit.neural.segments import NETWORK_STEPS
from sksysid._fit.nonlinear.fitter import SEGMENT_STEPS, NonlinearFitter
from sksysid._fit.physical.fitter import ContinuousFitter, PhysicalFitter
from sksysid._fit.physical.grey_box import GreyBoxFitter
from sksysid._fit.process.fitter import ProcessFitter
from sksysid._fit.process.outputwise import OUTPUTWISE
from sksysid._fit.process.polynomial import PolynomialFitter
from sksysid._fit.run import announced, solve
from sksysid._fitted.result import FittedSystem
from sksysid.models import (
    ContinuousModel,
    LinearGreyBox,
    LinearModel,
    NeuralModel,
    NonlinearModel,
    PolynomialModel,
    ProcessModel,
    StateSpaceModel,
)

GENERAL = SCORING, NEWTON, TRUST_CONSTR, ADAM  # they differentiate any equations
_NUMPY = "backend", "init"  # which engines without JAX or a null start cannot read

PLANS: dict[type, Plan] = {  # a subclass takes the row of its nearest base
    LinearModel: Plan(LinearFitter, (CLOSED_FORM, NEWTON, TRUST_CONSTR, ADAM)),
    NeuralModel: Plan(NeuralFitter, (NETWORK_STEPS, ADAM)),
    NonlinearModel: Plan(NonlinearFitter, (SEGMENT_STEPS,), ("init",)),
    ProcessModel: Plan(ProcessFitter, (OUTPUTWISE,), (*_NUMPY, "boundary")),
    PolynomialModel: Plan(PolynomialFitter, (OUTPUTWISE,), (*_NUMPY, "n_init")),
    LinearGreyBox: Plan(GreyBoxFitter, GENERAL),
    ContinuousModel: Plan(ContinuousFitter, GENERAL),
    StateSpaceModel: Plan(PhysicalFitter, GENERAL),
}
# For a band of a record, or a measured response.
SPECTRAL = Plan(BandFitter, (MODAL,), (*_NUMPY, "n_init", "warm_start"))

_ADAM_SETTINGS = "batch_size", "learning_rate", "smoother_hidden"


def plan_for(model: StateSpaceModel) -> Plan:
    return next(PLANS[kind] for kind in type(model).__mro__ if kind in PLANS)


def planned(
    model: StateSpaceModel, dataset: Dataset, criterion: Criterion, options: Options
) -> Task:
    """Return the task of a fit, or refuse it before any data is read."""
    plan = plan_for(model)
    if criterion.band is not None:  # a spectrum needs every row
        plan, criterion = SPECTRAL, replace(criterion, screen=False)
    task = Task(dataset, criterion, options, plan)
    _check_settings(problem := plan.fitter.stated(model, task))
    check_memory(problem, options.n_states or 1)
    return task


@double_precision()
def fit_response(
    model: StateSpaceModel, response: Response, family: Family, options: Options
) -> tuple[FittedSystem, float]:
    """Return the fit of a measured response, and the sampling time of its matrices."""
    _check_settings(
        problem := ResponseFitter.problem_of(model, response, family, options, SPECTRAL)
    )
    assert isinstance(problem.fitter, ResponseFitter)
    return announced(describe(*solve(problem)), []).pinned(), problem.fitter.step


def _check_settings(problem: Problem) -> None:
    """Refuse an optimizer that cannot serve, and any setting that would go unread."""
    criterion, options = problem.criterion, problem.options
    name = type(problem.fitter.model).__name__
    if not any(engine.takes(problem) for engine in problem.plan.engines):
        raise ValueError(_why_no_engine(problem, name))
    engine, settings = problem.engine, vars(criterion) | vars(options)
    defaults = vars(Criterion(criterion.family)) | vars(Options())
    if criterion.boundary in ("free", "trimmed"):  # as "auto" was settled
        settings["boundary"] = "auto"
    for key in problem.plan.unread + (() if engine is ADAM else _ADAM_SETTINGS):
        if settings[key] != defaults[key]:
            can_batch = key in _ADAM_SETTINGS and ADAM in problem.plan.engines
            cure = ', or set optimizer="adam"' if can_batch else ""
            raise ValueError(
                f"{key}={settings[key]!r} would have no effect: this {name} is fitted "
                f'by the engine "{engine.name}", which does not read it. Leave '
                f"{key} at its default{cure}."
            )
    is_plain = criterion.boundary == "free" and not problem.traits.at_rest
    if criterion.forgetting < 1 and not (engine is CLOSED_FORM and is_plain):
        raise ValueError(
            "forgetting needs a LinearModel with Gaussian noise and no initial_state, "
            "and the default optimizer, backend, boundary and smoother_hidden. Use "
            "those, or forgetting=1."
        )


def _why_no_engine(problem: Problem, name: str) -> str:
    optimizer, engines = problem.options.optimizer, problem.plan.engines
    usable = {own for e in engines if e.supports(problem) for own in e.optimizers}
    if not usable:
        return (
            f"A {name} is trained by mini-batches, but this estimator has variables "
            "for every sample. Use PEMSteadyState or GVIConvSmoother."
        )
    reason = f"cannot fit this {name}"
    if optimizer == "adam" and ADAM in engines:
        reason = (
            "takes mini-batches, but this estimator has variables for every sample. "
            "GVIConvSmoother and PEMSteadyState have none"
        )
    elif problem.criterion.smoother_hidden:
        reason += " with the network of smoother_hidden"
    choices = " or ".join(map(repr, sorted(usable)))
    return f"optimizer={optimizer!r} {reason}. Use optimizer={choices}."
