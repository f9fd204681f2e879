"""The contracts of a fit: the task, a model's fitter, its problem, and an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sksysid._core.delays import WIDTH
from sksysid._core.equations import Equations, Params, Traits
from sksysid._core.layout import Layout
from sksysid._core.options import CORRELATED, Criterion, Family, Options
from sksysid._core.priors import STABLE_PREDICTOR
from sksysid._core.records import PILOT_ROWS, Record, excerpt, latest
from sksysid._core.system import LinearSystem
from sksysid._core.units import Units
from sksysid._core.window import Window
from sksysid._data.dataset import Dataset
from sksysid._fitted.result import FittedSystem
from sksysid._objectives.data import MomentData, RecordData
from sksysid._objectives.elbo.bound import Rules, make_rules
from sksysid._objectives.linear.coordinates import Noise, Structure
from sksysid._optimize.solution import Estimate, Solution
from sksysid._uncertainty.profile import ProfileProblem
from sksysid.models import StateSpaceModel
from sksysid.models._equations import ModelEquations

_NOISE_OF: dict[str, Noise] = {"prediction": "innovation", "simulation": "output"}
ROUGH_ITERATIONS, ROUGH_TOL = 60, 1e-5  # of the short fits before and after the main

Needs = Iterator[tuple[float, str]]  # floats of memory, and the cure for too many

_JUDGED_MEMORIES, _FEWEST_JUDGED = 2, 100  # plain rows that tell as much as faded ones


class LinearForm(NamedTuple):
    """It says that a model's parameters begin with the matrices of a linear system."""

    feedthrough: bool
    offset: bool
    closed: bool  # whether that system, with normal noise and no penalty, is all
    n_undriven: int = 0  # as in `Structure`


@dataclass(frozen=True, kw_only=True)
class Fitter(ABC):
    """A model that has met its data. It owns its starts, its report and its warnings.

    The fit knows no kind of model but through this class.
    """

    model: StateSpaceModel  # as the user gave it
    equations: ModelEquations
    layout: Layout | None = None  # of the parameters; it may wait for a start
    linear_form: LinearForm | None = None
    hidden: tuple[int, ...] = ()  # the widths of its networks' layers
    held_share: float = 0.0  # of each record, which decides when their training stops
    finds: list[list[Any]] | None = None  # of each record, if it did their survey

    fitted_type: ClassVar[type[FittedSystem]]  # which a stored fit is loaded as
    wants_information: ClassVar[bool] = False  # whether its report reads the curvature
    fewer_parameters: ClassVar[str] = "fix some parameters"  # the advice, if too many

    @classmethod
    def stated(cls, model: StateSpaceModel, task: "Task") -> "Problem":
        """Return the problem before any data is read."""
        return task.stated(cls(model=model, equations=ModelEquations.of(model)))

    @classmethod
    def bind(cls, model: StateSpaceModel, task: "Task") -> "Problem":
        """Check the model against the data, and return the problem of their fit."""
        return cls.stated(model, task)

    @classmethod
    def surveys_itself(cls, model: StateSpaceModel, task: "Task") -> bool:
        """Whether `bind` screens the data, in its own pass over them."""
        return False

    @classmethod
    def profile_problem(
        cls, task: "Task", fit: FittedSystem, entry: int
    ) -> ProfileProblem:
        """Return the way to profile an entry of ``params_``."""
        raise NotImplementedError

    def starts(self, problem: "Problem") -> list[Estimate]:
        """Return the starts. This one stands for those of an engine that searches."""
        return [Estimate(params={"initial_mean": np.zeros(1)})]

    def aligned(self, problem: "Problem", p: Params, width: int = WIDTH) -> "Problem":
        """Return the problem with the past inputs that these parameters need."""
        return problem

    @abstractmethod
    def report(self, problem: "Problem", solution: Solution) -> FittedSystem:
        """Return the fit, with the attributes that are particular to the model."""

    def solve(self, problem: "Problem", start: Estimate) -> Solution:
        """Run the engine from one start. A model may run it again, or add priors."""
        return problem.engine.solve(problem, start)

    def completed(
        self, problem: "Problem", best: Solution
    ) -> tuple["Problem", Solution]:
        """Return the best solution as it is to be reported, and its problem."""
        return problem, best

    def data_warnings(self, problem: "Problem") -> Iterator[str]:
        """Yield warnings that need no solution, and so come before the work."""
        yield from ()

    def warnings(self, problem: "Problem", solution: Solution) -> Iterator[str]:
        yield from ()

    def idle_input(self, problem: "Problem") -> tuple[str, str] | None:
        """Return what becomes of a constant input's effect, and the cure if any."""
        cure = "If the log begins after a step, add a row from before the step."
        return "rests on the model's structure alone", cure

    def count_parameters(self, problem: "Problem", solution: Solution) -> int:
        """Count those that the data can identify."""
        return problem.layout.size

    def parametrised(
        self, problem: "Problem", start: Estimate
    ) -> tuple["Problem", Estimate]:
        """Return the problem with its layout at this start, and the start's ``p``."""
        return problem.at(start.params), start

    def linear_system(
        self, problem: "Problem", solution: Solution
    ) -> LinearSystem | None:
        """Return the matrices at the solution's parameters, if there are any."""
        return None

    def window_loss(self, problem: "Problem", solution: Solution) -> float | None:
        """Return the nats that the window costs a record, if that is cheap to know."""
        return None


@dataclass(frozen=True)
class Problem:
    """A model, data and a criterion. The options only guide the search."""

    fitter: Fitter
    data: RecordData
    criterion: Criterion
    options: Options
    plan: "Plan"

    @property
    def engine(self) -> "Engine":
        return next(engine for engine in self.plan.engines if engine.takes(self))

    @property
    def equations(self) -> Equations:
        return self.fitter.equations

    @property
    def traits(self) -> Traits:
        return self.fitter.equations.traits

    @property
    def layout(self) -> Layout:
        """Which parameters are free, their bounds, and their starting values."""
        assert self.fitter.layout is not None
        return self.fitter.layout

    @property
    def params(self) -> Params:
        return self.layout.unflatten(self.layout.values)

    @property
    def moments(self) -> MomentData:
        """The data, for those who need their lag moments."""
        assert isinstance(self.data, MomentData)
        return self.data

    @property
    def variational(self) -> bool:
        return self.criterion.family not in _NOISE_OF

    @property
    def family(self) -> Family:
        """A gap widens the posterior around it, which shared factors cannot express."""
        varies = self.variational and (self.data.has_gaps or self.criterion.varying)
        return "time-varying" if varies else self.criterion.family

    @property
    def has_innovations_form(self) -> bool:
        """Whether a predictor's gain and errors are all of the model's noise."""
        return self.fitter.linear_form is not None and self.traits.exact

    @property
    def exact_errors(self) -> bool:
        """Whether the errors are a Kalman filter's, not those of a constant gain.

        That integrates the first state out, and bridges gaps exactly.
        """
        return self.has_innovations_form and self.family == "prediction"

    @property
    def can_profile(self) -> bool:
        """Whether the posterior can follow from the parameters, and be no variable."""
        return self.traits.additive and self.fitter.linear_form is None

    @property
    def has_network(self) -> bool:
        return bool(self.fitter.hidden or self.criterion.smoother_hidden)

    @property
    def starts_from_filter(self) -> bool:
        """Whether the Kalman filter of a linear part can start mini-batches."""
        has_linear_part = self.fitter.linear_form is not None and bool(
            self.fitter.hidden
        )
        return self.has_innovations_form or has_linear_part

    @property
    def structure(self) -> Structure:
        """The linear systems that a model with a linear form ranges over."""
        form, priors = self.fitter.linear_form, self.criterion.priors
        assert form is not None
        noise, at_rest = _NOISE_OF.get(self.family, "independent"), self.traits.at_rest
        noise = "innovation" if self.criterion.varying == CORRELATED else noise
        is_free = STABLE_PREDICTOR not in priors
        flags = form.feedthrough, form.offset
        return Structure(noise, *flags, priors, at_rest, is_free, form.n_undriven)

    @cached_property
    def window(self) -> Window:
        M, boundary = self.criterion.M, self.criterion.boundary
        assert M is not None
        return Window.of(self.data.lengths, M, boundary, self.data.mean)

    def rules(self, n_states: int) -> Rules:
        settings = self.criterion.quadrature, self.criterion.n_points, self.options.seed
        return make_rules(self.equations, n_states, *settings)

    def at(self, params: Params) -> "Problem":
        return self.with_fitter(layout=self.layout.at(params))

    def on(self, records: list[Record]) -> "Problem":
        """Return the same problem on a part of the data."""
        return replace(self, data=self.data.on(records))

    def pilot(
        self,
        family: Family = "steady-state",
        records: list[Record] | None = None,
        max_iter: int | None = ROUGH_ITERATIONS,
        tol: float = ROUGH_TOL,
    ) -> "Problem":
        """Return a short fit of an excerpt, from the present parameters."""
        part = self.on(records or excerpt(self.data.readers))
        part = part.with_options(init="auto", max_iter=max_iter, tol=tol)
        return part.with_criterion(family=family)

    def rough(self) -> "Problem":
        """Return it for linearised fits: on an excerpt, or each record's head."""
        if self.traits.per_record or self.traits.declares_first_state:
            records = [reader.read(0, PILOT_ROWS) for reader in self.data.readers]
        else:
            records = self.data.excerpt
        part = self.on(records)
        return part.with_options(init="auto", max_iter=None)

    def with_fitter(self, **changes: Any) -> "Problem":
        return replace(self, fitter=replace(self.fitter, **changes))

    def with_criterion(self, **changes: Any) -> "Problem":
        return replace(self, criterion=replace(self.criterion, **changes))

    def with_options(self, **changes: Any) -> "Problem":
        return replace(self, options=replace(self.options, **changes))


class Engine(NamedTuple):
    """It changes how fast the optimum is found, never what is optimised."""

    name: str
    solve: Callable[[Problem, Estimate], Solution]
    needs: Callable[[Problem, int], Needs]  # for a number of states
    optimizers: tuple[str, ...] = ("auto",)  # the values of that option that it serves
    supports: Callable[[Problem], bool] = lambda _: True
    streams: bool = False  # whether it reads the records a batch at a time

    def takes(self, problem: Problem) -> bool:
        return problem.options.optimizer in self.optimizers and self.supports(problem)


class Plan(NamedTuple):
    """How one kind of model is fitted."""

    fitter: type[Fitter]
    engines: tuple[Engine, ...]  # the first that takes a problem solves it
    unread: tuple[str, ...] = ()  # the settings that none of them reads


@dataclass(frozen=True)
class Task:
    dataset: Dataset
    criterion: Criterion
    options: Options
    plan: Plan
    previous: FittedSystem | None = None  # the fit to start from

    def bind(self, model: StateSpaceModel) -> Problem:
        return self.plan.fitter.bind(model, self)

    def stated(self, fitter: Fitter) -> Problem:
        """Return the problem of the raw records, with its boundary rule settled."""
        dataset = self.dataset
        n_inputs, n_outputs = len(dataset.input_names), len(dataset.output_names)
        size = n_inputs + n_outputs
        data = RecordData(
            readers=[*dataset.sources],
            units=Units.of(np.zeros(size), np.eye(size), n_outputs, offset=True),
            observed=np.ones(n_outputs),
            delays=np.zeros(n_inputs, int),
            uneven=dataset.uneven,
        )
        problem = Problem(fitter, data, self.criterion, self.options, self.plan)
        if self.criterion.boundary != "auto":
            return problem
        batched = problem.has_network or self.options.optimizer == "adam"
        return problem.with_criterion(boundary="trimmed" if batched else "free")

    def quickest(self) -> "Task":
        """Return the task whose options let the closed forms serve, if they can."""
        options = replace(self.options, optimizer="auto", backend="auto")
        criterion = replace(self.criterion, smoother_hidden=())
        return replace(self, criterion=criterion, options=options)

    def judged_part(self, longest_delay: int) -> Dataset:
        """Return the rows of the start, the warnings and the standard errors."""
        if self.criterion.forgetting == 1:
            return self.dataset
        n_rows = int(_JUDGED_MEMORIES * memory_length(self.criterion)) + _FEWEST_JUDGED
        return self.dataset.holding(
            latest(self.dataset.sources, n_rows + longest_delay)
        )


def memory_length(criterion: Criterion) -> float:
    return np.inf if criterion.forgetting == 1 else -1 / np.log(criterion.forgetting)
