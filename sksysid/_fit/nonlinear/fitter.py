"""The fit of a `NonlinearModel`, in the units and behind the delays of a linear one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np

from sksysid._core.layout import Layout
from sksysid._core.options import Family
from sksysid._core.progress import progress
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import LinearSystem, split_matrix, system_of
from sksysid._data.dataset import extremes_of
from sksysid._engines.closed_form import CLOSED_FORM
from sksysid._engines.memory import check_memory, step_needs
from sksysid._engines.problem import Engine, Fitter, Needs, Plan, Problem, Task
from sksysid._engines.second_order import SCORING
from sksysid._fit.linear.fitter import LinearFitter
from sksysid._fit.linear.moments import with_moments
from sksysid._fit.linear.parameters import with_floors
from sksysid._fit.linear.settings import previewed
from sksysid._fit.nonlinear.candidates import Candidates, with_gain, with_noise
from sksysid._fit.nonlinear.report import (
    FittedNonlinear,
    from_user_units,
    to_user_units,
)
from sksysid._fit.nonlinear.search import NonlinearSearch
from sksysid._fit.nonlinear.trials import Trials
from sksysid._fit.run import solve
from sksysid._initialize.order import count_parameters
from sksysid._initialize.search import Search
from sksysid._objectives.errors.segments import BATCH_ROWS
from sksysid._objectives.linear.coordinates import Structure, free_entries
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models import StateSpaceModel
from sksysid.models._equations import ModelEquations
from sksysid.models._freezing import users_code
from sksysid.models._nonlinear import NonlinearModel
from sksysid.models._static_curves import free_weights

_BOUND_STEPS, _BOUND_TOL = 200, 1e-4  # nats per sample; weights never quite settle
_LINEAR = Plan(LinearFitter, (CLOSED_FORM,))
_WIDEST_GAP = 0.05  # nats per sample
_STILL_FALLING = 0.03  # nats per value, over the last few steps


@dataclass(frozen=True, kw_only=True)
class NonlinearFitter(Fitter):
    model: NonlinearModel
    task: Task
    searcher: NonlinearSearch | None = None  # once the data are read

    fitted_type = FittedNonlinear
    fewer_parameters = "lower n_states or rank"

    @classmethod
    def stated(cls, model: StateSpaceModel, task: Task) -> Problem:
        if changed := users_code(model := cast(NonlinearModel, model)):
            raise ValueError(
                f"A NonlinearModel's solver would not see the new "
                f"{', '.join(changed)}. For equations of your own, use DiscreteModel."
            )
        return task.stated(
            cls(model=model, task=task, equations=ModelEquations.of(model))
        )

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        problem, model = cls.stated(model, task), cast(NonlinearModel, model)
        # The variational estimators start from the best predictor.
        predicts = task.criterion.family != "simulation"
        errors: Family = "prediction" if predicts else "simulation"
        start = replace(task, criterion=replace(task.criterion, family=errors))
        part = previewed(model._linear_part, start)[0]
        linear = LinearFitter.stated(part, start.quickest())
        linear = with_moments(linear, task.dataset.sources)[0]
        lags, equations = linear.moments.lags, ModelEquations.of(model)
        candidates = Candidates(
            equations,
            model.structure,
            None if model.rank == "auto" else int(model.rank),
            linear.data,
            predicts,
        )
        linear_search = Search(lags, linear.structure, task.options)
        rng = np.random.default_rng(task.options.seed)
        trials = Trials(candidates, linear_search, rng, task.options.tol)

        def linear_optimum(n_states: int) -> LinearSystem:
            options = replace(task.options, n_states=n_states, n_init=1)
            own = replace(
                start, options=options, plan=_LINEAR, previous=None
            ).quickest()
            return solve(own.bind(part))[1].linear

        search = NonlinearSearch(trials, task.options, linear_optimum)
        problem = replace(problem, data=linear.data).with_fitter(searcher=search)
        candidates.check_size(n_states := task.options.n_states or 1)
        check_memory(problem, n_states)
        return problem

    @property
    def search(self) -> NonlinearSearch:
        assert self.searcher is not None
        return self.searcher

    def starts(self, problem: Problem) -> list[Estimate]:
        """Return the earlier fit if it has the right shape, or else the search's."""
        search, previous = self.search, self.task.previous
        with progress(problem.options.verbose, "trials") as search.trials.report:
            if self._continues(problem):
                assert isinstance(previous, FittedNonlinear)
                search.resume(from_user_units(previous, problem.data.units))
            else:
                search.run()
        return [Estimate(params=with_noise(search.best))]

    def _continues(self, problem: Problem) -> bool:
        previous = self.task.previous
        if not (isinstance(previous, FittedNonlinear) and previous.model == self.model):
            return False
        n_states, rank = (previous.attributes[key] for key in ("n_states_", "rank_"))
        return rank > 0 and problem.options.n_states in (None, n_states)

    def parametrised(
        self, problem: Problem, start: Estimate
    ) -> tuple[Problem, Estimate]:
        p = with_floors(start.params)
        free = jax.tree.map(lambda value: np.zeros(np.shape(value), bool), p)
        entries = free_entries(system_of(p), Structure("independent"))
        free |= split_matrix(entries, len(p["A"]))
        free |= {key: np.tri(len(p[key])) for key in ("log_chol_Q", "log_chol_R")}
        free |= free_weights(p)
        return problem.with_fitter(layout=Layout.of(p, free)), replace(start, params=p)

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        """Count the weights by how far the data determine them, and not the prior."""
        lags = self.search.trials.linear.lags
        sizes = solution.n_states, lags.n_inputs, lags.n_outputs
        linear = count_parameters(*sizes, Structure("innovation"))
        return linear + round(self.search.n_determined)

    def idle_input(self, problem: Problem) -> tuple[str, str]:
        return "is set to zero", "Move it in the experiment."

    def warnings(self, problem: Problem, solution: Solution) -> Iterator[str]:
        if not self.search.trials.probes.stays_near(solution.params):
            yield (
                "The model's simulation strays far for some inputs, although a linear "
                "fit's does not. Give data that cover more kinds of input, lower rank, "
                "or raise n_init."
            )
        if problem.family == "convolution" and solution.params["V"].any():
            filtered = self.search.trials.candidates.filtered(self.search.best)
            if (gap := filtered - solution.objective) > _WIDEST_GAP:
                yield (
                    "The smoother's linear kernel cannot follow this plant, which "
                    f"biases the model: its bound is {gap:.2g} nats per sample under "
                    "the likelihood of its start. Use GVITimeVarying."
                )

    def report(self, problem: Problem, solution: Solution) -> FittedNonlinear:
        p, units, search = solution.params, problem.data.units, self.search
        reported, prior = to_user_units(p, units, self.model.structure), system_of(p)
        found = {
            "params_": reported,
            "Q_": reported["Q"].copy(),
            "R_": reported["R"].copy(),
            "rank_": len(p["V"]) if p["V"].any() else 0,
            "state_mean_": solution.mean_state,
            "input_delay_": problem.data.delays.copy(),
        }
        if not problem.variational:
            found["gain_"] = units.user_gain(with_gain(p)["gain"])
        if search.order_selection is not None:
            found["order_selection_"] = search.order_selection
        return FittedNonlinear(
            model=self.model,
            attributes=found,
            prior=(prior.initial_mean, prior.initial_cov),
            n_averaged=search.trials.n_averaged,
            ranges=extremes_of(
                np.hstack([y, u]) for u, y in self.task.dataset.blocks()
            ),
            settings={
                k: p[k] for k in p if k.startswith(("precision", "free", "step"))
            },
        )


def _needs(problem: Problem, n_states: int) -> Needs:
    assert isinstance(problem.fitter, NonlinearFitter)
    if problem.fitter.searcher is None:
        return
    size = problem.fitter.search.trials.candidates.count_entries(n_states)
    rows = min(sum(problem.data.lengths), BATCH_ROWS) * len(problem.data.observed)
    floats = 5.0 * rows * size + 12.0 * size**2
    yield floats, "Lower n_states or rank, or fit fewer channels at once."
    if problem.variational:
        floats += (8.0 * n_states * size) * sum(problem.data.lengths)
        for more, _ in step_needs(problem, n_states):
            yield floats + more, "Use PEMSteadyState, or fewer samples."


def _solve(problem: Problem, start: Estimate) -> Solution:
    assert isinstance(problem.fitter, NonlinearFitter)
    search, options = problem.fitter.search, problem.options
    with (
        one_blas_thread(),
        progress(options.verbose, "all samples") as search.trials.report,
    ):
        point = search.best = search.on_all_data()
    p, states = search.trials.candidates.completed(point)
    if problem.variational:
        steps, tol = options.max_iter or _BOUND_STEPS, max(options.tol, _BOUND_TOL)
        problem = problem.with_options(max_iter=steps, tol=tol)
        solution = SCORING.solve(problem, Estimate(params=p))
        return replace(solution, params=search.fenced(solution.params, smoothed=True))
    n_samples, history = sum(problem.data.lengths), point.history
    gain = history[max(len(history) - 5, 0)] - history[-1]
    is_slow = not point.is_level and gain <= _STILL_FALLING * point.n_values.sum()
    return Solution(
        params=search.fenced(p),
        states=states,
        objective=-point.misfit / n_samples,
        history=[-loss / n_samples for loss in history],
        n_samples=n_samples,
        stop_reason="" if is_slow else point.stop_reason,
    )


SEGMENT_STEPS = Engine("JAX, on segments", _solve, _needs)
