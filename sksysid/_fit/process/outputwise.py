"""The fit of models whose outputs, given the inputs, have nothing in common.

Each output is fitted on its own. The plant has no noise, so the best posterior makes
the ELBO the likelihood, and that is also the one of the one-step errors.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.linalg import inverse_root
from sksysid._core.progress import progress
from sksysid._core.records import Record, stacked
from sksysid._core.resources import one_blas_thread
from sksysid._core.units import Units, fill_gaps
from sksysid._engines.problem import Engine, Fitter, Needs, Problem, Task
from sksysid._fit.process.report import FittedOutputs
from sksysid._fitted.result import FittedSystem
from sksysid._objectives.errors.one_output import (
    NO_PLACES,
    OutputErrors,
    OutputPoint,
    OutputRecord,
    Term,
)
from sksysid._objectives.errors.whitening import Colour
from sksysid._optimize.damped import Minimum
from sksysid._optimize.output_steps import descend_output
from sksysid._optimize.solution import Estimate, Solution
from sksysid._uncertainty.covariance import (
    error_attributes,
    flat_entries,
    parameter_errors,
    sandwich_information,
)
from sksysid._uncertainty.profile import ProfileProblem
from sksysid.models import StateSpaceModel
from sksysid.models._equations import ModelEquations

PRIOR_WIDTH = 100.0  # of a first state, in spreads of its output
_MAX_ITER = 300
_NOISE_FLOOR = 1e-10  # of an output's variance


@dataclass(frozen=True, kw_only=True)
class OutputFit:
    """One output at its optimum."""

    errors: OutputErrors
    descent: Minimum[OutputPoint]
    information: np.ndarray  # in the free variables
    named: Callable[[np.ndarray], Params]  # from a vector to its part of ``params_``
    n_parameters: float

    @property
    def point(self) -> OutputPoint:
        return self.descent.point


@dataclass(kw_only=True)
class OutputSolution(Solution):
    outputs: list[OutputFit]
    fit: FittedOutputs  # as yet without the errors of its parameters


@dataclass(frozen=True, kw_only=True)
class OutputwiseFitter(Fitter):
    task: Task

    fitted_type: ClassVar[type[FittedOutputs]]

    @classmethod
    def stated(cls, model: StateSpaceModel, task: Task) -> Problem:
        return task.stated(
            cls(model=model, task=task, equations=ModelEquations.of(model))
        )

    @classmethod
    def with_records(cls, model: StateSpaceModel, task: Task) -> Problem:
        """Return the problem with all records in memory."""
        problem = cls.stated(model, task)
        data = problem.data.on(problem.data.records)
        data = replace(data, units=Units.of_records(data.records))
        return replace(problem, data=data).with_criterion(
            varying="states without noise"
        )

    @abstractmethod
    def fit_output(self, problem: Problem, output: int) -> OutputFit: ...

    @abstractmethod
    def assembled(self, problem: Problem, outputs: list[OutputFit]) -> FittedOutputs:
        """Return the fit with its matrices and its ``params_``."""

    def with_same_keys(self, outputs: list[OutputFit]) -> list[OutputFit]:
        """Return the fits with the same keys in their parts of ``params_``."""
        return outputs

    @classmethod
    def resumed(cls, task: Task, fit: FittedOutputs) -> Problem:
        """Return the problem whose parameters are those of a fit."""
        return replace(task, previous=fit).bind(fit.model)

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        assert isinstance(solution, OutputSolution)
        return round(sum(output.n_parameters for output in solution.outputs))

    def report(self, problem: Problem, solution: Solution) -> FittedOutputs:
        assert isinstance(solution, OutputSolution)
        fit, outputs = solution.fit, solution.outputs
        reported, roots, masks = fit.attributes["params_"], [], []
        size = len(flat_entries(reported))
        fit.prior_std = np.full(size, np.inf)
        for i, output in enumerate(outputs):
            jacobian, rows = self.jacobian(outputs, i)
            root, prior_std, flags = _errors_of(output, jacobian)
            roots.append(np.zeros((size, root.shape[1])))
            roots[-1][rows], fit.prior_std[rows] = root, prior_std
            masks.append(np.zeros((len(flags), size), bool))
            masks[-1][:, rows] = flags
        fit.params_root, flags = np.hstack(roots), np.any(masks, axis=0)
        fit.attributes |= error_attributes(reported, fit.params_root, flags[0])
        fit.warnings += self.entry_warnings(problem, fit, flags, solution.converged)
        return fit

    @abstractmethod
    def entry_warnings(
        self, problem: Problem, fit: FittedOutputs, flags: np.ndarray, converged: bool
    ) -> list[str]:
        """``flags`` has rows for the undetermined, vague and bounded entries."""

    def gathered(self, parts: list[Params]) -> Params:
        """Stack the outputs' parts of ``params_``, padded to the highest orders."""
        found = {}
        for name in parts[0]:
            width = max(part[name].shape[-1] for part in parts)
            padded = [np.zeros((*p[name].shape[:-1], width)) for p in parts]
            for whole, part in zip(padded, parts):
                whole[..., : part[name].shape[-1]] = part[name]
            found[name] = np.stack(
                padded, axis=1 if name in self.model._per_record else 0
            )
        return found

    def jacobian(
        self, outputs: list[OutputFit], i: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how an output's entries follow its variables, and their places."""
        output, theta = outputs[i], outputs[i].point.theta
        parts = [own.named(own.point.theta) for own in outputs]
        marks = [
            {k: np.full(v.shape, float(n == i)) for k, v in p.items()}
            for n, p in enumerate(parts)
        ]
        columns = []
        for place in output.errors.free:
            move = np.zeros(len(theta))
            move[place] = 1e-5 * (1 + abs(theta[place]))
            ends = (flat_entries(output.named(theta + sign * move)) for sign in (1, -1))
            columns.append((next(ends) - next(ends)) / (2 * move[place]))
        rows = np.flatnonzero(flat_entries(self.gathered(marks)))
        return np.reshape(columns, (-1, len(rows))).T, rows

    @classmethod
    def profile_problem(
        cls, task: Task, fit: FittedSystem, entry: int
    ) -> ProfileProblem:
        assert isinstance(fit, FittedOutputs)
        problem = cls.resumed(task, fit)
        assert isinstance(fitter := problem.fitter, OutputwiseFitter)
        outputs = _solve(problem, Estimate()).outputs
        each = ((own, *fitter.jacobian(outputs, i)) for i, own in enumerate(outputs))
        output, jacobian, rows = next(own for own in each if entry in own[2])
        errors, theta = output.errors, output.point.theta
        row = int(np.searchsorted(rows, entry))
        place = errors.free[column := int(np.abs(jacobian[row]).argmax())]
        slope = jacobian[row, column]
        std = np.sqrt(fit.attributes["params_cov_"][entry, entry]) / abs(slope)
        # The walk's variable must rise with the parameter.
        sign = -1.0 if slope < 0 else 1.0

        def value_at(variable: float) -> float:
            moved = np.where(np.arange(len(theta)) == place, sign * variable, theta)
            return float(flat_entries(output.named(moved))[row])

        def refit(variable: float, start: np.ndarray) -> tuple[float, np.ndarray]:
            if not errors.lower[place] <= sign * variable <= errors.upper[place]:
                return np.inf, start
            start = np.where(np.arange(len(start)) == place, sign * variable, start)
            point = descend_output(
                errors.holding(place, start), start, _MAX_ITER, 1e-4
            ).point
            return point.loss, point.theta

        weight = 1.0
        if problem.family == "simulation" and 0 < std < np.inf:
            # Correlated errors widen the profile as they do the standard error.
            weight = (
                np.sum(inverse_root(errors.slopes(output.point)[1])[0][column] ** 2)
                / std**2
            )
        low, high = sorted(sign * own[place] for own in (errors.lower, errors.upper))
        limits = value_at(low), value_at(high)
        is_log = bool(errors.is_log[place])
        return ProfileProblem(
            sign * theta[place], std, is_log, limits, value_at, refit, theta, weight
        )


def own_records(
    records: list[Record], output: int, centred: bool = True
) -> list[Record]:
    """Return the records that measure an output, with it alone, less the means."""
    own = [replace(record, y=record.y[:, [output]]) for record in records]
    u, y = stacked(own := [record for record in own if not np.isnan(record.y).all()])
    if not centred:
        return own
    return [replace(r, u=r.u - u.mean(axis=0), y=r.y - np.nanmean(y)) for r in own]


def output_record(record: Record) -> OutputRecord:
    fill_gaps(y := record.y.copy(), np.zeros(1))
    return OutputRecord(y[:, 0], np.isnan(record.y[:, 0]), 0, [])


def offset_term(
    record: OutputRecord, place: int, levelled: bool, integrates: bool
) -> Term:
    """Return an output's constant, and its constant rate if it integrates."""
    line = (np.arange(len(record.y)) ** np.arange(2.0)[:, None])[
        : 2 if integrates else 1
    ]
    n_own = 1 if levelled or integrates else 0
    places = place + np.arange(n_own, len(line))
    return Term(NO_PLACES, places, lambda _: (line[n_own:], line[:n_own]))


def noise_floor(problem: Problem, output: int) -> float:
    return _NOISE_FLOOR * float(problem.data.units.scale[output]) ** 2


def final_descent(
    problem: Problem, errors: OutputErrors, theta: np.ndarray
) -> Minimum[OutputPoint]:
    options = problem.options
    negligible = max(options.tol * errors.n_values, 1e-9)
    descent = descend_output(errors, theta, options.max_iter or _MAX_ITER, negligible)
    if descent.point.loss == np.inf:
        raise ValueError(
            "No model with a finite objective was found for these data. Check them "
            "for overflow values, give more samples, or lower the orders."
        )
    return descent


def information_of(
    errors: OutputErrors,
    point: OutputPoint,
    colour: Colour | None,
    variance: float = 0.0,
) -> np.ndarray:
    """The sandwich formula allows for the ``colour`` of a simulation's errors."""
    curvature = errors.slopes(point)[1]
    prior = errors.prior_slopes(point, np.diag(curvature))[1]
    n_fitted = len(errors.free) + sum(len(part.basis) for part in point.parts)
    spare = max(1 - n_fitted / errors.n_values, 1 / errors.n_values)
    if colour is None:
        return spare * (curvature - prior) + prior
    columns = errors.columns(point)
    gram = np.sum([own @ own.T for own in columns], axis=0)
    meat = variance * np.sum([*map(colour.variance_of, columns)], axis=0)
    return spare * sandwich_information(gram, meat) + prior


def _errors_of(output: OutputFit, jacobian: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a root of the entries' covariance, their priors' widths, and flags."""
    errors, theta = output.errors, output.point.theta[output.errors.free]
    curvature, is_named = np.diag(output.information), jacobian.any(axis=0)
    gaps = theta - errors.lower[errors.free], errors.upper[errors.free] - theta
    is_far = np.minimum(*gaps) > 0
    at_bound = is_named & ~is_far & (curvature > 0)
    found = parameter_errors(
        output.information, np.flatnonzero(is_named), at_bound, curvature
    )
    jacobian = jacobian[:, is_named]
    widths = np.diag(errors.prior_slopes(output.point, curvature)[1])[is_named]
    sizes = np.where(errors.is_log[errors.free], 1.0, np.abs(theta))[is_named]
    flags = found.flags(sizes, widths != 0, at_bound[is_named])
    precision = (jacobian != 0) @ (
        widths / np.abs(jacobian).max(axis=0, initial=0) ** 2
    )
    return jacobian @ found.root, precision**-0.5, flags @ (jacobian != 0).T


def _solve(problem: Problem, start: Estimate) -> OutputSolution:
    assert isinstance(fitter := problem.fitter, OutputwiseFitter)
    n_outputs, outputs = len(problem.data.observed), []
    with (
        one_blas_thread(),
        progress(problem.options.verbose, "outputs", n_outputs) as report,
    ):
        for i in range(n_outputs):
            outputs.append(fitter.fit_output(problem, i))
            report(-outputs[-1].point.loss / outputs[-1].errors.n_values)
    outputs = fitter.with_same_keys(outputs)
    n_steps = max(2, *(len(own.descent.history) for own in outputs))
    history = 0.0
    objective = 0.0
    for output, observed in zip(outputs, problem.data.observed):
        losses, errors = output.descent.history, output.errors
        share = observed / errors.n_values
        history = history - share * np.pad(losses, (0, n_steps - len(losses)), "edge")
        penalty = errors.penalty(output.point.theta) if errors.penalty else 0.0
        objective -= share * (losses[-1] - penalty)
    fit = fitter.assembled(problem, outputs)
    # A kernel, where one is asked for, needs some noise on each state.
    faint = 1e-14 * np.diag(np.diag(fit.linear.initial_cov))
    return OutputSolution(
        system=fit.linear._replace(Q=fit.linear.Q + faint),
        objective=objective,
        history=[*np.ravel(history)],
        n_samples=sum(problem.data.lengths),
        stop_reason=max(output.descent.stop_reason for output in outputs),
        outputs=outputs,
        fit=fit,
    )


def _needs(problem: Problem, n_states: int) -> Needs:
    per_sample = 40.0 * (len(problem.data.delays) + 2) + 6 * len(problem.data.observed)
    yield (
        sum(problem.data.lengths) * per_sample,
        "Fit a part of the data, or decimate it.",
    )


OUTPUTWISE = Engine(
    "each output on its own, by Marquardt steps", _solve, _needs, ("auto", "newton")
)
