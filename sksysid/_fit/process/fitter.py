"""The fit of a `ProcessModel`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sksysid._core.delays import LaggedInputs, LaggedMatrices
from sksysid._core.equations import Params
from sksysid._core.linalg import propagate
from sksysid._core.records import Record, excerpt
from sksysid._core.thresholds import ASTRAY_LAG
from sksysid._engines.problem import Problem, Task
from sksysid._fit.process.disturbance import SIZE, Disturber, Hum
from sksysid._fit.process.feedback import reacts
from sksysid._fit.process.hum import UNIT
from sksysid._fit.process.lag_chain import DAMPING, DELAY, GAIN, LAGS, Form
from sksysid._fit.process.outputwise import (
    PRIOR_WIDTH,
    OutputFit,
    OutputwiseFitter,
    final_descent,
    information_of,
    noise_floor,
    own_records,
)
from sksysid._fit.process.paths import HUMS, PathData, Paths
from sksysid._fit.process.plant import (
    COLUMNS,
    FittedProcess,
    named_values,
    state_owners,
)
from sksysid._fit.process.report import FittedOutputs, plant_attributes, side_by_side
from sksysid._fit.process.starts import PathSearch
from sksysid._fit.process.structure import PathStructure, structure_of
from sksysid._fitted.disturbed import DisturbedSystem
from sksysid._objectives.errors.one_output import OutputPoint
from sksysid._optimize.damped import Minimum
from sksysid._uncertainty.covariance import flat_entries, labels_of, parameter_warnings
from sksysid.models import StateSpaceModel
from sksysid.models._equations import ModelEquations

_SEARCHED_ROWS, _SEARCHED_RECORDS = 50_000, 16
_SHORTEST, _LONGEST = 0.02, 100.0  # time constant: in samples, and in record lengths
_DAMPING = 1e-3, 1e2
_MOST_DELAY = 0.6  # of the longest record
_FEWEST = 4  # samples of an output, after the first of each record
_SCATTER = 0.5  # of further starts, in the logarithm of each time
_HUM_CYCLES, _HUM_SHARE = 5.0, 0.03  # an observer's memory: periods, and of a record


@dataclass(frozen=True, kw_only=True)
class PathFit(OutputFit):
    paths: Paths  # with the disturbance, also where the errors were a simulation's
    variance: float  # of the white noise
    is_shown: np.ndarray  # whether the data show each path

    @property
    def measurement_variance(self) -> float:
        return self.paths.disturber.measurement_variance(
            self.paths.theta, self.variance
        )


@dataclass(frozen=True, kw_only=True)
class ProcessFitter(OutputwiseFitter):
    kept_forms: np.ndarray | None = None  # which leave the data no choice

    fitted_type = FittedProcess

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        dataset = task.dataset
        if not dataset.input_names:
            raise ValueError(
                "A ProcessModel describes paths from inputs, but u is None. Use "
                "LinearModel for a time series."
            )
        structure = structure_of(model, dataset, task.options.n_states)
        if not structure.is_open[..., 0].any():
            _check_order(task, structure.forms)
        problem = cls.with_records(model, task)
        counts = problem.data.observed * dataset.n_samples - len(dataset.sources)
        if counts.min() < _FEWEST:
            raise ValueError(
                f"The output {dataset.output_names[counts.argmin()]!r} has too few "
                "samples for a gain, a lag and a dead time. Give a longer record."
            )
        # A disturbance that drifts gives each record its own level.
        is_white = problem.family == "simulation" or "white" in structure.disturbances
        traits = replace(
            problem.traits, shares_offset=is_white and model.offset is True
        )
        equations = replace(ModelEquations.of(model), traits=traits)
        return problem.with_fitter(equations=equations)

    @classmethod
    def resumed(cls, task: Task, fit: FittedOutputs) -> Problem:
        assert isinstance(fit, FittedProcess)
        return super().resumed(task, fit).with_fitter(kept_forms=fit.forms)

    @cached_property
    def structure(self) -> PathStructure:
        found = structure_of(self.model, self.task.dataset, self.task.options.n_states)
        if self.kept_forms is None:
            return found
        return found._replace(forms=self.kept_forms, is_open=found.is_open & False)

    def fit_output(self, problem: Problem, output: int) -> PathFit:
        structure, records = self.structure, own_records(problem.data.records, output)
        forms = tuple(Form(*own) for own in structure.forms[output].tolist())
        shared = self._data(problem, output, records)
        wanted = structure.disturbances[output]
        simulates = problem.family == "simulation"
        # Only the one-step errors under a fitting disturbance find the right basin.
        search = PathSearch(
            replace(shared, records=_searched(records)),
            "auto" if wanted == "white" else wanted,
            structure.choices(output),
            finds_hums=wanted == "auto",
        )
        theta = np.zeros(shared.places.max() + 1)
        theta[1] = -12.0
        disturber = Disturber("drift", any(form.integrator for form in forms))
        levelled = self.model.offset is not True
        empty = Paths(
            forms, theta, (), disturber, levelled, has_rate=disturber.integrates
        )
        paths, is_shown = search.best(empty, self._given(output))
        if self.model._finds_levels:
            paths = shared.with_levels(paths)
        data, paths = self._by_record(shared, paths, output)
        white = paths._replace(disturber=paths.disturber._replace(kind="white"))
        fitted, descent = _descend(
            problem, data, white if simulates or wanted == "white" else paths
        )
        errors = data.errors(fitted)
        point = descent.point
        variance = descent.point.variance
        colour = None
        if simulates:
            paths = data.with_disturbance(fitted, wanted)
            held = data.errors(paths).holding(data.places, paths.theta).at(paths.theta)
            variance = held.variance
            colour = paths.disturber.colour(paths.theta[: paths.disturber.n_values])
        else:
            paths = fitted
        n_own = 2 * len(paths.hums) * len(records)
        if paths.levelled:
            n_own = sum(len(part.basis) for part in point.parts)
        return PathFit(
            errors=errors,
            descent=descent,
            information=information_of(errors, point, colour, variance),
            named=partial(self._named, data.places, paths.forms),
            n_parameters=len(
                np.union1d(errors.free, np.arange(paths.disturber.n_values))
            )
            + 1
            + n_own,
            paths=paths,
            variance=variance,
            is_shown=is_shown,
        )

    def _data(self, problem: Problem, output: int, records: list[Record]) -> PathData:
        limits, longest = self.structure.limits[:, output], max(map(len, records))
        widest = np.outer([-1, 1], np.full(limits.shape[2], np.inf))
        widest[:, DELAY] = (0, _MOST_DELAY * longest)
        widest[:, DAMPING] = np.log(_DAMPING)
        widest[:, LAGS:] = np.log([[_SHORTEST], [_LONGEST * longest]])
        lower, upper = np.clip(widest[:, None], *limits)
        places = HUMS[-1] + 1 + np.arange(lower.size).reshape(1, *lower.shape)
        floor = noise_floor(problem, output)
        # Under feedback, a path that acts at once would learn the controller. A user
        # who states a zero and an integrator alone is after that controller.
        may_skew = self.structure.may_skew[output]
        is_late = np.array(
            [
                (may_skew[j] or is_open.zero or plain.zero and not plain.integrator)
                and reacts(_searched(records), j)
                for j, (plain, is_open, _) in enumerate(self.structure.choices(output))
            ],
            bool,
        )
        return PathData(
            records, lower, upper, is_late, may_skew & ~is_late, floor, places
        )

    def _given(self, output: int) -> np.ndarray:
        """Return the rows of the earlier fit, or else the user's, with NaN for none."""
        given, previous = self.structure.given[output], self.task.previous
        if isinstance(previous, FittedProcess):
            earlier = previous.table(previous.attributes["params_"])[output]
            width = min(given.shape[1], earlier.shape[1])
            given = np.pad(
                earlier[:, :width],
                [(0, 0), (0, given.shape[1] - width)],
                constant_values=np.nan,
            )
        return np.where(np.isfinite(given), given, np.nan)

    def _by_record(
        self, data: PathData, paths: Paths, output: int
    ) -> tuple[PathData, Paths]:
        """Give each record its own values where the user asked, and add the priors."""
        places, theta = data.places, paths.theta
        for name in self.model._per_record:
            if len(places) == 1:
                places = np.repeat(places, len(self.task.dataset.sources), axis=0)
            own = places[1:, :, COLUMNS[name]]
            theta, fresh = (
                np.append(theta, theta[own]),
                len(theta) + np.arange(own.size),
            )
            places[1:, :, COLUMNS[name]] = fresh.reshape(own.shape)
        data = replace(data, places=places)
        if priors := self.structure.priors:

            def penalty(theta: np.ndarray) -> float:
                own = self._named(places, paths.forms, theta)
                return -self.structure.log_prior(output, own)

            read = [places[..., COLUMNS[name]].ravel() for name in priors]
            data = replace(data, penalty=penalty, penalised=np.concatenate(read))
        return data, paths._replace(theta=theta)

    def _named(
        self, places: np.ndarray, forms: tuple[Form, ...], theta: np.ndarray
    ) -> Params:
        found = named_values(theta[places], np.array(forms), self.structure.dt)
        own = self.model._per_record
        names = *self.model._names(), "skew"
        return {k: found[k] if k in own else found[k][0] for k in names}

    def with_same_keys(self, outputs: list[OutputFit]) -> list[OutputFit]:
        forms = [own.paths.forms for own in outputs if isinstance(own, PathFit)]
        names = self.model._names(np.array(forms))
        if any(own.named(own.point.theta)["skew"].any() for own in outputs):
            names.append("skew")

        def named(output: OutputFit, theta: np.ndarray) -> Params:
            found = output.named(theta)
            return {name: found[name] for name in names}

        return [replace(own, named=partial(named, own)) for own in outputs]

    def assembled(self, problem: Problem, outputs: list[OutputFit]) -> FittedProcess:
        fits = [output for output in outputs if isinstance(output, PathFit)]
        forms, data = np.array([own.paths.forms for own in fits]), problem.data
        _check_order(self.task, forms)
        p = self.gathered([own.named(own.point.theta) for own in fits])
        fit = FittedProcess(
            model=self.model,
            attributes={"params_": p},
            lagged=LaggedMatrices(*np.zeros((4, 0))),
            forms=forms,
            dt=self.structure.dt,
            rests=any(own.paths.skipped is None for own in fits),
            hums=[2 * np.pi / _frequencies(own) * self.structure.dt for own in fits],
        )
        fit = fit.with_lags(p)
        lagged, n_inputs = LaggedInputs(*fit.lagged[2:]), forms.shape[1]
        plant, owners = fit.plant_at(p), state_owners(forms)
        fit.lagged = fit.lagged._replace(B=plant.B, D=plant.D)
        plant = plant._replace(
            R=np.diag([own.measurement_variance for own in fits]),
            initial_cov=np.diag((PRIOR_WIDTH * data.units.scale[owners]) ** 2),
        )
        fit.attributes |= plant_attributes(plant, lagged, n_inputs) | {
            "gain_": np.zeros(plant.S.shape),
            "paths_": np.array([own.is_shown for own in fits]),
            "disturbance_": [own.paths.disturber.kind for own in fits],
        }
        _add_offsets(fit, fits, data.records)
        fit.attributes["initial_state_mean_"] = fit.attributes["state_mean_"].copy()
        return fit

    def entry_warnings(
        self, problem: Problem, fit: FittedOutputs, flags: np.ndarray, converged: bool
    ) -> list[str]:
        """Name no weak path, and no part of a shape that was chosen or has many lags.

        The response as a whole has a check of its own.
        """
        assert isinstance(fit, FittedProcess)
        p, scale = fit.attributes["params_"], problem.data.units.scale
        sizes = np.abs(fit.table(p)[..., GAIN]) * scale[len(fit.forms) :]
        is_weak = (sizes < sizes.max(axis=1, keepdims=True) / 2) | ~fit.attributes[
            "paths_"
        ]
        # A lag of under a sample shares a delay with the dead time, as several do.
        is_split = is_weak | (fit.forms[..., 0] > 1)
        is_split |= (fit.table(p)[..., LAGS:] < 0).all(axis=2)
        is_chosen = (self.structure.is_open & (fit.forms > 0))[..., 1::2].any(axis=2)
        is_chosen |= fit.table(p)[..., DELAY] < 0
        minor = dict.fromkeys(p, is_weak | is_chosen) | {
            "gain": is_weak,
            "dead_time": is_split | is_chosen,
            "time_constant": (is_split | is_chosen)[..., None],
        }
        is_minor = (
            flat_entries({k: np.broadcast_to(minor[k], p[k].shape) for k in p}) > 0
        )
        # A dead time of zero is an estimate, and only the user's bounds can be widened.
        limits = (named_values(own, fit.forms, fit.dt) for own in self.structure.limits)
        ends = [
            flat_entries(
                {
                    k: np.broadcast_to(own[k][..., : p[k].shape[-1]], p[k].shape)
                    for k in p
                }
            )
            for own in limits
        ]
        values = flat_entries(p)
        is_given = np.isclose(values, ends, 1e-9, 0).any(axis=0) & (values != 0)
        # A drift widens all errors of a simulation, with no fault in the model.
        is_telling = ~is_minor & (problem.family != "simulation")
        chosen = flags & [~is_minor, is_telling, is_given]
        return parameter_warnings(np.array(labels_of(p)), chosen, converged)


def _searched(records: list[Record]) -> list[Record]:
    return excerpt(records, _SEARCHED_ROWS)[:_SEARCHED_RECORDS]


def _frequencies(output: PathFit) -> np.ndarray:
    """Return those of the hums, up to the highest that the samples can show."""
    turns = np.exp(1j * UNIT * output.paths.theta[[*output.paths.hums]])
    return np.abs(np.angle(turns))


def _hums(output: PathFit) -> list[Hum]:
    frequencies, powers, longest = _frequencies(output), [], 0
    for part in output.point.parts:
        # The hums' motions are the last before the offset's.
        weights = part.first_states @ output.point.mix
        weights = weights[: len(weights) - len(part.signals[-1][1])]
        own = weights[len(weights) - 2 * len(frequencies) :].reshape(2, -1)
        powers.append(np.sum(own**2, axis=0) / 2)
        longest = max(longest, part.motions.shape[1])
    memories = np.maximum(_HUM_CYCLES * 2 * np.pi / frequencies, _HUM_SHARE * longest)
    return [*map(Hum, frequencies, np.mean(powers, axis=0), memories)]


def _descend(
    problem: Problem, data: PathData, start: Paths
) -> tuple[Paths, Minimum[OutputPoint]]:
    """Descend from the likeliest paths, and from ``n_init - 1`` starts around them."""
    rng, starts = np.random.default_rng(problem.options.seed), [start.theta]
    for _ in range(problem.options.n_init - 1):
        theta = start.theta.copy()
        factors = _SCATTER * rng.standard_normal(data.lower.shape)
        theta[data.places[..., DELAY]] *= np.exp(factors[:, DELAY])
        theta[data.places[..., DAMPING:]] += factors[:, DAMPING:]
        starts.append(theta)
    likely = _settling(data, start)
    while True:
        descents = (
            final_descent(problem, data.errors(start), theta) for theta in starts
        )
        descent = min(descents, key=lambda own: own.point.loss)
        paths = start._replace(theta=descent.point.theta)
        # Free-run errors let a side path mimic a drift. It then keeps its likely shape.
        astray = np.flatnonzero(_settling(data, paths) > ASTRAY_LAG * likely)
        astray = np.setdiff1d(astray, (start.active[0], *start.held))
        if problem.family != "simulation" or not len(astray):
            break
        start = start._replace(held=(*start.held, *astray.tolist()))
    theta = paths.theta.copy()
    for j, form in enumerate(paths.forms):
        lags = slice(LAGS + (2 if form.underdamped else 0), LAGS + form.n_poles)
        is_alike = all(
            len(set(limit[j, lags])) == 1 for limit in (data.lower, data.upper)
        )
        if is_alike and not data.penalty:  # else the user has told the lags apart
            theta[data.places[:, j, lags]] = -np.sort(-theta[data.places[:, j, lags]])
    paths = paths._replace(theta=theta)
    return paths, descent._replace(point=data.errors(paths).at(theta))


def _settling(data: PathData, paths: Paths) -> np.ndarray:
    rows = zip(paths.forms, data.table(paths.theta))
    return np.array([1 + row[DELAY] + form.lags(row).sum() for form, row in rows])


def _add_offsets(
    fit: FittedProcess, outputs: list[PathFit], records: list[Record]
) -> None:
    """Add the levels and rates that the responses leave, and the disturbance."""
    system, attributes = fit.system(), fit.attributes
    states, lefts = 0.0, []
    for record in records:
        plant, seen = system.route(record)
        assert isinstance(plant, DisturbedSystem)
        first, (A, B, C, D) = plant.system.initial_mean, plant.system[:4]
        x = propagate(A, np.vstack([first, seen.u[:-1] @ B.T]))
        lefts.append(record.y - x @ C.T - seen.u @ D.T)
        states = states + x.sum(axis=0)
    integrators = [*np.flatnonzero(fit.forms[..., 2].any(axis=1))]
    attributes["state_mean_"] = states / sum(map(len, records))
    levels, disturbances = np.zeros((len(records), len(outputs))), []
    for i, output in enumerate(outputs):
        left = [np.ma.masked_invalid(own[:, i]) for own in lefts]
        if not output.paths.disturber.n_values:
            measured = (own for own in left if own.count())
            for own, part in zip(measured, output.point.parts):
                weights = part.first_states @ output.point.mix
                n_lags = len(weights) - len(part.signals[-1][1])
                own -= weights[:n_lags] @ part.motions[:n_lags]
                if part.whiten.counted.any():
                    own[: part.whiten.first] = np.ma.masked
        if i in integrators:
            times = [np.ma.array(np.arange(len(own)), mask=own.mask) for own in left]
            moved, time = (
                np.ma.concatenate([own.anom() for own in s]) for s in (left, times)
            )
            rate = float((moved * time).sum() / ((time**2).sum() + 1e-300))
            left = [own - rate * np.arange(len(own)) for own in left]
            state = len(A) - len(integrators) + integrators.index(i)
            attributes["state_offset_"][state] = rate
            attributes["state_mean_"][state] += rate * np.ma.concatenate(times).mean()
        whole = np.ma.concatenate(left)
        levels[:, i] = [own.mean() if own.count() else whole.mean() for own in left]
        if not output.paths.levelled:
            levels[:, i] = whole.mean()
        offset = levels[:, i].mean()
        attributes["output_offset_"][i], levels[:, i] = offset, levels[:, i] - offset
        spread = float(whole.var()) + output.variance
        disturber, values = output.paths.disturber, output.paths.theta[:SIZE]
        disturbances.append(
            disturber.system(values, output.variance, spread, _hums(output))
        )
    fit.disturbance = side_by_side(disturbances)
    if any(output.paths.levelled for output in outputs):
        attributes["record_offsets_"] = levels


def _check_order(task: Task, forms: np.ndarray) -> None:
    if task.options.n_states not in (None, n_states := len(state_owners(forms))):
        raise ValueError(
            f"n_states={task.options.n_states}, but for these data the model has "
            f"{n_states} states. Leave n_states at 'auto'."
        )
