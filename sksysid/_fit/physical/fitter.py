"""The fit of a model with named parameters, checked and sized against the data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from math import ceil, factorial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from sksysid._checks import is_auto
from sksysid._core.compiler import compiled_in_haste
from sksysid._core.delays import WIDTH, covers, unknown_start, with_past_inputs
from sksysid._core.equations import Params, count_states, of_mean_record
from sksysid._core.layout import Layout
from sksysid._core.output_filter import OutputFilter
from sksysid._core.pieces import in_pieces
from sksysid._core.records import Record, Step, excerpt, stacked
from sksysid._core.thresholds import EVIDENT_NATS, SAME_OPTIMUM_NATS
from sksysid._core.units import Units
from sksysid._engines.memory import is_profiled, matrix_sizes
from sksysid._engines.problem import Fitter, Problem, Task
from sksysid._filters.extended import linearise, prior_belief
from sksysid._fit.physical.curves import fitted_curves
from sksysid._fit.physical.dead_times import delay_starts
from sksysid._fit.physical.profile import physical_profile
from sksysid._fit.physical.report import FittedPhysical
from sksysid._fit.physical.restarts import with_restarts
from sksysid._fit.physical.sensors import as_fitted, lacking, measured
from sksysid._fit.physical.smoothing import (
    SETTLED_NATS,
    CurveEvidence,
    curve_evidence,
    smoothed,
)
from sksysid._fit.physical.standard_errors import add_standard_errors
from sksysid._fit.physical.starts import scatter, starting_entries
from sksysid._fitted.result import FittedSystem
from sksysid._optimize.solution import Estimate, Solution
from sksysid._uncertainty.profile import ProfileProblem
from sksysid.models import StateSpaceModel
from sksysid.models._curve import curves_in
from sksysid.models._equations import ModelEquations
from sksysid.models._schemes import SERIES_ORDERS
from sksysid.models._sensed import SensedModel, as_setting

_MOST_WEIGHTS = 4000  # or means beyond a kernel's reach; work grows with their cube

Flaw = tuple[str, dict[str, Any]]  # a warning, and the settings that would cure it

# A fit cannot pass the integrator's limit, and comes to rest where RK4's error is 0.07.
_STEP_ERROR = 0.05  # in the share of a mode that is left after a step
_MOST_SUBSTEPS = 256  # beyond which the implicit scheme is far quicker
_MOST_RUNS = 64  # that are judged each at its own inputs
_MOST_MOVES = 20
_MOST_REWEIGHINGS = 3
_WANDERS = (
    "A dead time kept moving, as it does if its input has little effect. Fix it or "
    "bound it with Param."
)


class FirstValues(NamedTuple):
    """Where the fit of some records begins."""

    starts: list[Params]  # values to take in place of the model's own
    skipped: int = 0  # first rows of each record, on which unknown inputs act


@dataclass(frozen=True, kw_only=True)
class PhysicalFitter(Fitter):
    """It is fitted in the user's units, from the user's guess."""

    other_starts: tuple[Params, ...] = ()
    # With dead time: the records without their past inputs, and the rows left out.
    undelayed: tuple[Record, ...] = ()
    skipped: int = 0
    filters: tuple[OutputFilter | None, ...] = ()  # of the outputs, which are undone
    curves: CurveEvidence | None = None  # if the model has any
    # By curve, the entries that are held because it makes them redundant.
    held: dict[str, np.ndarray] = field(default_factory=dict)

    fitted_type: ClassVar[type[FittedPhysical]] = FittedPhysical
    wants_information = True

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        problem = cls.stated(model, task)
        assert isinstance(fitter := problem.fitter, PhysicalFitter)
        streamed = problem.engine.streams
        _refuse_batches(streamed, fitter.needs_whole_records(problem))
        records = problem.data.excerpt if streamed else problem.data.records
        (first, *others), skipped = fitter.first_values(records, task)
        options = task.options
        if isinstance(task.previous, FittedPhysical):
            first, others = first | task.previous.params, []
            options = replace(options, init="auto")
        if model._delayed:
            fitter = replace(fitter, undelayed=tuple(records), skipped=skipped)
            problem = fitter.aligned(problem, first)
            records = problem.data.records
        units = Units.of_records(records)
        equations, entries = starting_entries(
            model, records, task.dataset, units, first
        )
        p, lower, upper, free = (
            {k: e[i] for k, e in entries.items()} for i in range(4)
        )
        layout = Layout.of(p, free, (lower, upper))
        layout = replace(layout, per_record=equations.traits.per_record)
        fitter = replace(
            fitter, equations=equations, layout=layout, other_starts=tuple(others)
        )
        problem = replace(problem, fitter=fitter, options=options)
        varying = next(fitter.what_varies(problem), "")
        if equations.model._first_state_varies:
            _refuse_batches(streamed, varying or "a first state that varies")
        _refuse_batches(streamed, varying)
        _refuse_a_constant_gain(problem)
        data = problem.data.on([in_pieces(equations, record)[0] for record in records])
        n_inserted = sum(data.lengths) - sum(map(len, records))
        readers = problem.data.readers if streamed else data.readers
        data = replace(data, readers=readers, units=units, n_inserted=n_inserted)
        problem = replace(problem, data=data).with_criterion(varying=varying)
        if curves_in(model.params):
            problem = smoothed(problem)
        return fitter.sensed(problem) if isinstance(model, SensedModel) else problem

    def first_values(self, records: list[Record], task: Task) -> FirstValues:
        if not (model := self.model)._delayed:
            return FirstValues([{}])
        dt = model.dt or 1.0
        starts = delay_starts(model._entries()["input_delay"], records, dt)
        longest = np.resize(np.max(starts, axis=0) / dt, records[0].u.shape[1])
        skipped = unknown_start(records, longest) if model.initial_state is None else 0
        return FirstValues([{"input_delay": start} for start in starts], skipped)

    def sensed(self, problem: Problem) -> Problem:
        """Return the problem of what the plant did, from that of what was logged."""
        stated = self.model._filters(problem.data.units.n_outputs)
        if not (any(stated) or self.model._noisy_inputs):
            return problem
        logged = [*self.undelayed] or problem.data.records
        filters = measured(stated, logged)
        sensed = as_fitted(problem, logged, filters, self._on)
        return sensed.with_fitter(filters=tuple(filters))

    def _on(self, problem: Problem, records: list[Record], p: Params) -> Problem:
        """Return the problem of these undelayed records."""
        if not self.undelayed:
            return problem.on(records)
        problem = problem.with_fitter(undelayed=tuple(records))
        return problem.fitter.aligned(problem, p)

    def needs_whole_records(self, problem: Problem) -> str:
        """Return what mini-batches cannot take, before there are any parameters."""
        model = self.model
        causes = {
            "uneven times": problem.data.uneven,
            "parameters for each record": model._per_record,
            "dead times": model._delayed,
        }
        if isinstance(model, SensedModel):
            causes["noisy inputs"] = model._noisy_inputs
            causes["filters"] = any(model._filters(problem.data.units.n_outputs))
        return next((cause for cause, holds in causes.items() if holds), "")

    def aligned(self, problem: Problem, p: Params, width: int = WIDTH) -> Problem:
        if not self.undelayed:
            return problem
        delays = self._delays(p)
        records = [with_past_inputs(r, delays, width) for r in self.undelayed]
        data = problem.data.on([record.read(self.skipped) for record in records])
        whole = delays[: len(data.delays)].astype(int)
        return replace(problem, data=replace(data, delays=whole))

    def _delays(self, p: Params) -> np.ndarray:
        return self.equations.model._delays_at(p, self.undelayed[0].u.shape[1])

    def what_varies(self, problem: Problem) -> Iterator[str]:
        """Yield why one covariance, or one kernel, cannot serve every sample."""
        if problem.data.uneven:
            yield "uneven times"
        if problem.traits.known_state:
            yield "known first states"
        if problem.traits.varying_noise:
            yield "noise levels that vary"
        if problem.criterion.family == "convolution" and problem.traits.per_record:
            yield "parameters for each record"

    def starts(self, problem: Problem) -> list[Estimate]:
        options, rng = problem.options, np.random.default_rng(problem.options.seed)
        others = [scatter(problem.layout, rng) for _ in range(options.n_init - 1)]
        others += [problem.params | values for values in self.other_starts]
        null = options.init == "zeros"
        return [Estimate(params=p, null=null) for p in (problem.params, *others)]

    def solve(self, problem: Problem, start: Estimate) -> Solution:
        """Other starts would be wasted on a model that is yet to change."""
        solution = self.descend(problem, start)
        solution.remedies = self.remedies(
            self.aligned(problem, solution.params), solution
        )
        wanted = solution.remedies.keys() - {"offset"}  # which a poor optimum mimics
        if any(is_auto(getattr(self.model, name)) for name in wanted):
            return solution
        best = with_restarts(self.descend, problem, start, solution)
        return replace(best, remedies=None) if best.remedies else best

    def remedies(self, problem: Problem, solution: Solution) -> dict[str, Any]:
        """Return the settings that this solution asks for."""
        model, cures = self.model, self.flaw(problem, solution)[1]
        if not isinstance(model, SensedModel) or model._timed or problem.engine.streams:
            return cures
        # Another flaw could pass for a slight one of a sensor.
        return cures | lacking(model, problem, solution, EVIDENT_NATS * bool(cures))

    def descend(self, problem: Problem, start: Estimate) -> Solution:
        """Solve again while a dead time gains by leaving its window of lags."""
        best = -np.inf
        for _ in range(_MOST_MOVES):
            problem = self.aligned(problem, start.params)
            solution = problem.engine.solve(problem, start)
            if not (self.undelayed and np.isfinite(solution.objective)):
                return solution
            start = Estimate(params=solution.params)
            if covers(problem.data.records[0], self._delays(solution.params)):
                return solution
            if (solution.merit - best) * solution.n_samples < SAME_OPTIMUM_NATS:
                break
            best = solution.merit
        return replace(solution, stop_reason=_WANDERS)

    def completed(self, problem: Problem, best: Solution) -> tuple[Problem, Solution]:
        """The curves' smoothing came of a rough fit, which this one may have left.

        A simulation's optimum is not the likelihood's, and so cannot judge it.
        """
        problem = self.aligned(problem, best.params)
        is_judged = self.curves is not None and problem.family != "simulation"
        for left in reversed(range(_MOST_REWEIGHINGS * is_judged)):
            has_path = problem.variational and not problem.engine.streams
            found = curve_evidence(
                problem, best.params, best.states if has_path else None
            )
            problem = problem.with_fitter(curves=found)
            if found.gain < 3 * SETTLED_NATS or not left or best.remedies:
                break
            again = self.descend(problem, Estimate(params=best.params | found.weights))
            best = replace(again, shortfall=best.shortfall)
            problem = self.aligned(problem, best.params)
        return problem, best

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        """A curve counts as its effective parameters."""
        freedom = self.curves.freedom if self.curves else {}
        spare = [np.size(solution.params[name]) - own for name, own in freedom.items()]
        return round(problem.layout.size - np.nansum(spare))

    def data_warnings(self, problem: Problem) -> Iterator[str]:
        n_states, n_rows = count_states(problem.params), sum(problem.data.lengths)
        n_taps = min(matrix_sizes(problem, n_states)[1], n_rows)
        n_beyond = n_rows - n_taps if is_profiled(problem) else n_taps
        is_large = n_states * min(n_taps, n_beyond) > _MOST_WEIGHTS
        if is_large and not problem.engine.streams:
            yield (
                f"With M={problem.criterion.M} the kernel of this model has about "
                f"{n_states * n_taps} weights, so the fit will be very slow. Use "
                "GVISteadyState, which has no kernel, or lower M."
            )

    def idle_input(self, problem: Problem) -> tuple[str, str] | None:
        """A single constant input is a step test, which a physical model can use."""
        return None if len(problem.data.delays) == 1 else super().idle_input(problem)

    def report(self, problem: Problem, solution: Solution) -> FittedPhysical:
        fit, model = self.reported(problem, solution), self.model
        found = solution.remedies
        fit.remedies = self.remedies(problem, solution) if found is None else found
        if not isinstance(model, SensedModel):
            return fit
        fit.filters, n_outputs = [*self.filters], problem.data.units.n_outputs
        fit.attributes["output_filter_"] = as_setting(fit.filters or [None] * n_outputs)
        delays = model._delays_at(solution.params, len(problem.data.delays))
        fit.attributes["input_delay_"] = (
            delays if model._delayed else delays.astype(int)
        )
        return fit

    def reported(self, problem: Problem, solution: Solution) -> FittedPhysical:
        """Return the fit, apart from its sensors."""
        p, equations = solution.params, self.equations
        named = {k: p[k].copy()[()] for k in equations.model._entries()}
        attributes = {"params_": named, "state_mean_": solution.mean_state}
        fit = self.fitted_type(
            model=self.model,
            attributes=attributes | self.noise_attributes(problem, solution),
            stop_reason=solution.stop_reason,
            params=p,
            constants=equations.constants,
            still_states=np.flatnonzero(
                np.diagonal(np.atleast_2d(problem.layout.places("log_chol_Q"))) < 0
            ).tolist(),
        )
        # A flaw explains whatever else went wrong.
        if flaw := self.flaw(problem, solution)[0]:
            solution = replace(solution, shortfall=None)
            if fit.stop_reason:
                fit.stop_reason = flaw
            else:
                fit.warnings.append(flaw)
        found = self.curves.confounded if self.curves else {}
        confounded = {k: np.append(v, found.get(k, [])) for k, v in self.held.items()}
        add_standard_errors(equations, fit, problem, solution, confounded)
        if self.curves:
            named |= fitted_curves(fit, problem, self.curves.freedom)
        return fit

    def noise_attributes(self, problem: Problem, solution: Solution) -> dict[str, Any]:
        found = {}
        if problem.traits.additive:
            p = of_mean_record(solution.params, problem.traits.per_record)
            step = stacked(problem.data.excerpt).typical_step()
            *_, Q, R = linearise(self.equations, p, solution.mean_state, step)
            # Without process noise, its floor only serves the solver.
            found["Q_"] = np.zeros_like(Q) if problem.traits.noiseless else np.array(Q)
            found["R_"] = np.array(R)
        if solution.predictor is not None:  # whose gain acts before the transition
            found["gain_"] = np.array(solution.predictor.gain)
        return found

    def flaw(self, problem: Problem, solution: Solution) -> Flaw:
        """Return what is wrong with the equations at the solution, if anything."""
        return "", {}

    @classmethod
    def profile_problem(
        cls, task: Task, fit: FittedSystem, entry: int
    ) -> ProfileProblem:
        assert isinstance(fit, FittedPhysical)
        return physical_profile(task, fit, entry)


def _refuse_batches(streamed: bool, cause: str) -> None:
    if cause and streamed:
        raise ValueError(
            f"Mini-batches do not take {cause}. Use GVITimeVarying, or "
            'optimizer="auto" without smoother_hidden.'
        )


def _refuse_a_constant_gain(problem: Problem) -> None:
    has_gain = problem.family == "prediction" and not problem.traits.noiseless
    if has_gain and problem.data.uneven:
        raise ValueError(
            "The times are uneven, so no constant gain suits every step. Use "
            'GVITimeVarying, or PEMSteadyState(focus="simulation").'
        )


class ContinuousFitter(PhysicalFitter):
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
