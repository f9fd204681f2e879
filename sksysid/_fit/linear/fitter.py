"""A linear black box, fitted in units of the data's spread and behind its delays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sksysid._core.options import CORRELATED
from sksysid._core.priors import NORMAL_DOF, NORMAL_TAILS, REST, STABILITY
from sksysid._core.records import KEPT_ROWS, Record, excerpt, head
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import LinearSystem, system_of
from sksysid._data.despike import has_spikes
from sksysid._data.moments import LagMoments
from sksysid._data.rest import must_rest
from sksysid._data.statistics import SufficientStatistics
from sksysid._engines.closed_form import CLOSED_FORM
from sksysid._engines.problem import Fitter, LinearForm, Problem, Task
from sksysid._filters.steady_covariance import needed_window
from sksysid._fit.linear.moments import forgetting_problem, with_moments
from sksysid._fit.linear.parameters import layout_of, with_noise_model, with_params
from sksysid._fit.linear.report import (
    FittedBlackBox,
    FittedLinear,
    StreamEnd,
    linear_attributes,
    noise_form,
)
from sksysid._fit.linear.settings import (
    fitted_levels,
    previewed,
    resumable,
    with_feedthrough,
)
from sksysid._fit.linear.warnings import linear_warnings, poor_excitation
from sksysid._fit.per_record import less_levels
from sksysid._fit.run import copied, solve
from sksysid._fit.screening import JUDGED_ROWS, surveyed
from sksysid._initialize.order import count_parameters
from sksysid._initialize.preview import Preview
from sksysid._initialize.rough import null_system
from sksysid._initialize.search import Search
from sksysid._initialize.undriven import settled_order
from sksysid._initialize.weak_priors import (
    has_normal_tails,
    preferring_stable,
    preferring_stable_predictor,
)
from sksysid._objectives.linear.conversion import without_drive
from sksysid._objectives.linear.costs import likelihood_cost
from sksysid._objectives.linear.lag_data import LagData
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models import StateSpaceModel
from sksysid.models._abilities import is_ours, twin_of
from sksysid.models._equations import ModelEquations

_ASSUMED = {REST: ("initial_state", "rest"), NORMAL_TAILS: ("noise", "gaussian")}
_MOVE_AGAIN = "It has been at rest for as long as forgetting remembers. Move it again."
_RANDOM_SIZE = 0.7  # of the matrices of a random start
# The rows on which a simulation model's noise is fitted, and the tolerance.
_FINE_NOISE, _ROUGH_NOISE = (8 * KEPT_ROWS, 1e-7), (KEPT_ROWS, 1e-3)
_FLAWED_TOL = 5e-5
_NULL_TOL = 1e-4  # at which a fit from the null start gets its basis


@dataclass(frozen=True, kw_only=True)
class LinearFitter(Fitter):
    task: Task
    assumed: tuple[str, ...] = ()  # weak priors that make it another, simpler model
    seen: Preview | None = None  # what the head of the data showed
    searcher: Search | None = None  # once the data are read
    known: Solution | None = None  # if the choice of those priors has found it already
    levels: np.ndarray | None = None  # of each record, which the data here lack
    statistics: SufficientStatistics | None = None  # for ``partial_fit`` to add to
    rows: list[Record] | None = None  # all that forgetting weighs

    fitted_type: ClassVar[type[FittedBlackBox]] = FittedLinear
    fewer_parameters = "lower n_states"

    @classmethod
    def stated(cls, model: StateSpaceModel, task: Task, *assumed: str) -> Problem:
        """Return the problem before any data is read."""
        equations = ModelEquations.of(
            twin_of(model, **dict(_ASSUMED[name] for name in assumed))
        )
        closed = equations.traits.exact and is_ours(model.penalty)
        form = LinearForm(bool(model.feedthrough), bool(model.offset), closed)
        fitter = cls(model=model, equations=equations, linear_form=form, task=task)
        problem = task.stated(replace(fitter.with_networks(), assumed=assumed))
        data = replace(problem.data, delays=model._delays(len(problem.data.delays)))
        priors = (STABILITY,) if model.stable else ()
        return replace(problem, data=data).with_criterion(priors=priors)

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        definite, seen = previewed(model, task)
        levels, finds = None, None
        if definite._levelled:
            task = replace(task, dataset=surveyed(task.dataset))
            finds = [[*source.finds] for source in task.dataset.sources]
            levels = fitted_levels(definite, task)
            task = replace(task, dataset=less_levels(task.dataset, levels))
        problem, sources = cls.stated(definite, task), task.dataset.sources

        def ready(found: Problem) -> Problem:
            found = with_feedthrough(found, definite, seen)
            return searching(found.with_fitter(seen=seen))

        if task.criterion.forgetting < 1:
            problem, rows = forgetting_problem(problem, task)
            return ready(problem.with_fitter(rows=copied(rows)))
        assumed = (REST,) if _rests_unasked(model, problem, task) else ()
        robust = model.noise == "student-t"
        if robust and (
            normal := cls._with_normal_tails(definite, task, assumed, ready)
        ):
            return normal.with_fitter(levels=levels, finds=finds)
        found = cls.stated(definite, task, *assumed).with_fitter(
            levels=levels, finds=finds
        )
        found, statistics = with_moments(found, sources, robust)
        can_stream = found.engine is CLOSED_FORM and found.family == "convolution"
        if can_stream and levels is None and not statistics.has_gaps:
            if assumed:  # further rows may well do without that prior
                statistics = with_moments(problem, sources)[1]
            found = found.with_fitter(statistics=statistics)
        return ready(found)

    @classmethod
    def _with_normal_tails(
        cls,
        model: StateSpaceModel,
        task: Task,
        assumed: tuple[str, ...],
        ready: Callable[[Problem], Problem],
    ) -> Problem | None:
        """Return a Student t's normal limit, unless the data have heavier tails."""
        problem = cls.stated(model, task, NORMAL_TAILS, *assumed)
        sources, quick = task.dataset.sources, task.quickest()
        if not (model.prior and problem.traits.exact) or has_spikes(sources):
            return None
        problem = ready(with_moments(problem, sources)[0])
        criterion = quick.stated(problem.fitter).criterion
        criterion = replace(criterion, priors=problem.criterion.priors)
        _, solution = solve(
            replace(problem, criterion=criterion, options=quick.options)
        )
        if not has_normal_tails(problem, solution):
            return None
        is_final = (criterion, quick.options) == (problem.criterion, problem.options)
        return problem.with_fitter(known=solution if is_final else None)

    @classmethod
    def surveys_itself(cls, model: StateSpaceModel, task: Task) -> bool:
        is_plain = model.noise == "gaussian" and task.criterion.forgetting == 1
        return is_plain and task.dataset.n_samples > JUDGED_ROWS

    def with_networks(self) -> Self:
        return self

    @property
    def search(self) -> Search:
        assert self.searcher is not None
        return self.searcher

    @property
    def robust(self) -> bool:
        return self.equations.model.noise == "student-t"

    def starts(self, problem: Problem) -> list[Estimate]:
        """Return the earlier fit or the search's best, and then random ones."""
        if self.known:
            return [self.known]
        if resumed := self.resumed(problem):
            return [resumed]
        first, search = self.searched(problem), self.search
        random = partial(null_system, first.n_states, search.lags, search.rng)
        others = (
            without_drive(random(_RANDOM_SIZE), search.structure.n_undriven)
            for _ in range(problem.options.n_init - 1)
        )
        return [first, *(Estimate(system=system, null=True) for system in others)]

    def searched(self, problem: Problem) -> Estimate:
        search = self.search
        if problem.options.init == "zeros":
            system = null_system(search.order(), search.lags, search.rng)
            return Estimate(system=system, null=True)
        if (
            self.model.prior
            and problem.traits.linear
            and problem.family != "simulation"
        ):
            lags, readers = search.lags, problem.data.readers
            # A robust fit's excerpt lacks the spikes, and a stream has nothing else.
            is_raw = readers and not self.robust
            records = excerpt(readers, KEPT_ROWS) if is_raw else lags.excerpt[:1]
            n_states = settled_order(search, records, self.seen and self.seen.paths)
            return Estimate(system=search.start(n_states))
        return Estimate(system=search.start(search.order()))

    def structured(self, problem: Problem) -> Problem:
        """Return the problem with the undriven states and the noise of its start."""
        assert self.linear_form is not None
        earlier, count = resumable(self.task), self.search.structure.n_undriven
        if earlier and self.model.prior and problem.family != "simulation":
            count = earlier.n_undriven if problem.traits.linear else 0
        was = earlier and earlier.route and earlier.route.cause == CORRELATED
        can = problem.variational and problem.data.readers
        if (was or self.search.correlates) and can and problem.engine is CLOSED_FORM:
            problem = problem.with_criterion(varying=CORRELATED)
        return problem.with_fitter(
            linear_form=self.linear_form._replace(n_undriven=count)
        )

    def resumed(self, problem: Problem) -> Estimate | None:
        """Return the earlier fit in the present units, if it has the right order."""
        previous = self.task.previous
        if previous is None or not previous.traits.linear:
            return None
        if problem.options.n_states not in (None, previous.attributes["n_states_"]):
            return None
        return Estimate(system=problem.data.units.scaled_system(previous.linear))

    def solve(self, problem: Problem, start: Estimate) -> Solution:
        if self.known:
            return self.known
        problem = self.structured(problem)
        under, noise = partial(self._under, problem), noise_form(problem)
        if problem.traits.linear and (self.model.prior or noise == "output"):
            return preferring_stable(under, start, problem.criterion.priors, noise)
        return under(problem.criterion.priors, start)

    def _under(
        self, problem: Problem, priors: tuple[str, ...], start: Estimate
    ) -> Solution:
        problem = problem.with_criterion(priors=priors)
        is_searched = not (problem.options.n_states or self.task.previous)
        resonant = self.search.resonant if is_searched else None
        if resonant and resonant.predictors.is_cut_short:
            # Its last states chase the plant's flaws, by hundreds of tiny gains.
            problem = problem.with_options(tol=max(problem.options.tol, _FLAWED_TOL))
        if problem.engine is CLOSED_FORM or problem.engine.streams:
            solution = problem.engine.solve(problem, start)
        else:
            solution = self._in_a_fresh_basis(problem, start)
        return replace(solution, priors=priors + solution.priors)

    def _in_a_fresh_basis(self, problem: Problem, start: Estimate) -> Solution:
        """A fit that has moved far from its start gets a new basis, and goes on.

        The first state's prior belongs to the basis. The null start has none, and until
        it gets one its objective keeps creeping up, by fitting that prior.
        """
        tol = max(problem.options.tol, _NULL_TOL if start.null else 0.0)
        rough = problem.engine.solve(problem.with_options(tol=tol), start)
        gain = (rough.history[-1] - rough.history[0]) * rough.n_samples
        if not (rough.converged and (start.null or problem.traits.exact and gain > 1)):
            return rough
        start = with_params(
            problem, self.search.lags, Estimate(system=rough.system), self.robust
        )
        start.params |= {
            key: rough.params[key] for key in {"log_dof"} & {*rough.params}
        }
        solution = problem.engine.solve(problem, start)
        return replace(solution, history=rough.history + solution.history[1:])

    def completed(self, problem: Problem, best: Solution) -> tuple[Problem, Solution]:
        if not np.isfinite(best.objective):
            raise ValueError(
                "No model with a finite objective was found for these data. Check them "
                "for overflow values, give more samples, or lower n_states."
            )
        problem = self.structured(problem)
        if self.known:
            return problem, best
        if problem.traits.exact and self.model.prior:
            under = partial(self._under, problem)
            best = preferring_stable_predictor(under, best, noise_form(problem))
        if noise_form(problem) == "output":
            # A structure's noise has too many entries for their last digits to matter.
            n_rows, tol = _ROUGH_NOISE if self.search.resonant else _FINE_NOISE
            records, lags = head(problem.data.readers, n_rows), problem.moments.lags
            with one_blas_thread():
                offset = problem.structure.offset
                best.system = with_noise_model(best.linear, records, lags, offset, tol)
        return problem, replace(best, priors=best.priors + self.assumed)

    def parametrised(
        self, problem: Problem, start: Estimate
    ) -> tuple[Problem, Estimate]:
        start = with_params(problem, self.search.lags, start, self.robust)
        row = problem.data.readers[0].read(0, 1)
        # With stable=True, that barrier is in the model's own penalty.
        own = (STABILITY,) if self.model.stable else ()
        priors = tuple(prior for prior in problem.criterion.priors if prior not in own)
        equations = replace(self.equations.frozen(start.params, row), priors=priors)
        problem = problem.with_fitter(
            equations=equations, layout=layout_of(problem, start)
        )
        return problem, replace(start, system=system_of(start.params))

    def linear_system(self, problem: Problem, solution: Solution) -> LinearSystem:
        return system_of(solution.params)

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        sizes = solution.n_states, self.search.lags.n_inputs, self.search.lags.n_outputs
        n_tails = np.size(solution.params.get("log_dof", ()))
        return count_parameters(*sizes, problem.structure) + n_tails

    def idle_input(self, problem: Problem) -> tuple[str, str]:
        cure = (
            "If the log begins after a step, add a row from before the step, and use "
            'LinearModel(initial_state="rest").'
        )
        if problem.moments.past:
            cure = _MOVE_AGAIN
        return "is set to zero", cure

    def warnings(self, problem: Problem, solution: Solution) -> Iterator[str]:
        names, units = self.task.dataset.input_names, problem.data.units
        # A poor input cannot show that it drives fewer states than the user named.
        n_driven = solution.n_states - problem.structure.n_undriven
        n_driven = problem.options.n_states or n_driven
        yield from poor_excitation(self.search.lags, units, names, n_driven)
        if problem.traits.linear:
            yield from linear_warnings(problem, solution, self.search)

    def window_loss(self, problem: Problem, solution: Solution) -> float | None:
        """A short window biases the poles, and their kernel then looks short enough."""
        if not problem.traits.exact:
            return None
        lags, unbiased = self.search.lags, self.search.start(solution.n_states)
        if needed_window(unbiased, lags.n_samples) <= (problem.criterion.M or 0):
            return 0.0
        cost = likelihood_cost(lags.excerpt, "independent", lags.at_rest)
        return cost.function(solution.linear)[0] - cost.function(unbiased)[0]

    def report(self, problem: Problem, solution: Solution) -> FittedBlackBox:
        attributes = self.shared_attributes(problem) | linear_attributes(
            problem, solution
        )
        n_parameters = self.count_parameters(problem, solution)
        if NORMAL_TAILS in self.assumed:
            attributes["params_"]["dof"], n_parameters = NORMAL_DOF, n_parameters + 1
        if self.levels is not None:
            attributes["record_offsets_"] = self.levels
            n_parameters += self.levels[1:].size
        can_go_on = problem.criterion.family == "convolution"
        return FittedLinear(
            model=self.model,
            attributes=attributes | {"n_parameters_": n_parameters},
            units=problem.data.units,
            noise=noise_form(problem),
            n_informative=sum(problem.moments.lags.lengths)
            * problem.data.observed.mean(),
            feedthrough=problem.structure.feedthrough,
            n_undriven=problem.structure.n_undriven,
            statistics=self.statistics,
            rows=self.rows,
            tail=StreamEnd.of(self.task.dataset.sources) if can_go_on else None,
        )

    def shared_attributes(self, problem: Problem) -> dict[str, Any]:
        found: dict[str, Any] = {"input_delay_": problem.data.delays.copy()}
        if self.search.order_selection is not None:
            found["order_selection_"] = self.search.order_selection
        return found


def searching(problem: Problem) -> Problem:
    """A linear start that had seen the held-out samples would stop a network at once.

    Their weight in it fades as records grow, so only short ones are cut.
    """
    lags, held_share = problem.moments.lags, problem.fitter.held_share
    if held_share and lags.is_short:
        kept = [r.read(0, len(r) - int(held_share * len(r))) for r in lags.excerpt]
        max_lag = lags.moments[0].max_lag
        lags = LagData(
            kept,
            [LagMoments.of(np.hstack([y, u]), max_lag) for u, y in kept],
            lags.at_rest,
        )
    is_whole = problem.traits.exact and not problem.moments.past
    readers = problem.moments.filled_pieces if is_whole else []
    settings = problem.structure, problem.options, bool(problem.fitter.hidden)
    search = Search(lags, *settings, readers)
    return problem.with_fitter(searcher=search)


def _rests_unasked(model: StateSpaceModel, problem: Problem, task: Task) -> bool:
    traits, sources = problem.traits, task.dataset.sources
    if traits.at_rest or not (
        traits.linear and model.prior and task.dataset.input_names
    ):
        return False
    return must_rest(source.read(0, KEPT_ROWS) for source in sources)
