"""The fit of a `PolynomialModel`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import signal

from sksysid._checks import is_auto
from sksysid._core.delays import LaggedMatrices
from sksysid._core.equations import Params
from sksysid._core.linalg import inverse_root
from sksysid._core.options import MAX_STATES
from sksysid._core.records import KEPT_ROWS, Record, excerpt, stacked
from sksysid._core.regression import unexplained
from sksysid._core.system import noiseless
from sksysid._core.units import fill_gaps
from sksysid._data.rest import must_rest
from sksysid._engines.problem import Problem, Task
from sksysid._fit.process.disturbance import SIZE, choose_disturbance
from sksysid._fit.process.equation import (
    FittedPolynomial,
    Orders,
    lagged_inputs,
    lagged_rows,
    realised,
)
from sksysid._fit.process.outputwise import (
    PRIOR_WIDTH,
    OutputFit,
    OutputwiseFitter,
    final_descent,
    information_of,
    noise_floor,
    offset_term,
    own_records,
)
from sksysid._fit.process.polynomial_starts import (
    MOST_TAPS,
    polynomial_start,
    regularised_response,
    simulation_start,
    stabilised,
)
from sksysid._fit.process.report import FittedOutputs, plant_attributes, side_by_side
from sksysid._fit.process.structure import for_pairs
from sksysid._fitted.disturbed import Disturbance
from sksysid._fitted.result import FittedSystem
from sksysid._initialize.preview import has_levels
from sksysid._objectives.errors.one_output import OutputErrors, OutputPoint
from sksysid._objectives.errors.whitening import WHITE, autocovariance, whitener
from sksysid._objectives.linear.coordinates import with_innovations
from sksysid._optimize.damped import Minimum
from sksysid._uncertainty.covariance import labels_of
from sksysid._uncertainty.profile import ProfileProblem
from sksysid.models import StateSpaceModel


@dataclass(frozen=True, kw_only=True)
class EquationFit(OutputFit):
    orders: Orders
    variance: float  # of ``e``
    constants: np.ndarray  # of the equation in the user's units, for each record


@dataclass(frozen=True, kw_only=True)
class PolynomialFitter(OutputwiseFitter):
    differenced: bool = True

    fitted_type = FittedPolynomial
    fewer_parameters = "lower the orders"

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        if task.criterion.family not in ("prediction", "simulation"):
            raise ValueError(
                "A PolynomialModel has one noise for its states and its output, which "
                "a variational estimator cannot fit. Use PEMSteadyState."
            )
        if task.criterion.family == "simulation" and model._regularised:
            raise ValueError(
                'nb="auto" finds its length by the likelihood. Use focus="prediction".'
            )
        if task.options.n_states is not None:
            raise ValueError(
                "A PolynomialModel's orders set its states. Leave n_states at 'auto'."
            )
        if is_auto(model.offset):
            delays = np.zeros(len(task.dataset.input_names), int)
            differs = has_levels(task.dataset.sources, delays)
            model = model._with({"offset": "per_record" if differs else True})
        problem = cls.with_records(model, task)
        assert isinstance(fitter := problem.fitter, PolynomialFitter)
        for i, (name, orders) in enumerate(
            zip(task.dataset.output_names, fitter.orders)
        ):
            counts = (
                np.sum(~np.isnan(r.y[orders.first :, i])) for r in problem.data.records
            )
            if (
                (n_left := sum(counts)) <= orders.size
                and not model._regularised
                or n_left < 4
            ):
                raise ValueError(
                    f"The orders are too large for the record: the output {name!r} has "
                    f"{orders.size} coefficients, and {n_left} samples after the first "
                    f"{orders.first}, which only start the equation. Lower the orders "
                    "or nk, or give more data."
                )
        return problem

    @cached_property
    def orders(self) -> list[Orders]:
        """With ``nb="auto"``, it is the longest response that is tried."""
        model, dataset = self.model, self.task.dataset
        shape = len(dataset.output_names), len(dataset.input_names)
        given = {name: getattr(model, name) for name in Orders._fields[:-1]}
        if model._regularised:
            longest = max(map(len, dataset.sources)) // 4
            given["nb"] = max(min(MOST_TAPS // max(shape[1], 1), longest), 1)
        own = [
            for_pairs(name, given[name], shape[:1]).astype(int)
            for name in ("na", "nc", "nd")
        ]
        nb, nf, nk = (
            _for_inputs(name, given[name], shape) for name in ("nb", "nf", "nk")
        )
        for name, row in zip(dataset.output_names, nb):
            if shape[1] and not row.any():
                raise ValueError(
                    f"nb leaves the output {name!r} with no path from any input. Allow "
                    "it one, or fit it as a time series, with u=None."
                )
        for name, asked in zip(("na", "nc", "nd", "nf"), (*own, nf)):
            if (most := asked.max(initial=0)) > MAX_STATES:
                raise ValueError(
                    f"{name}={most} is past the limit of {MAX_STATES} states. "
                    'Lower it, or use nb="auto" for a long response.'
                )
        rows = zip(*(part.tolist() for part in own), nb, np.where(nb > 0, nf, 0), nk)
        return [Orders(*row)._replace(differenced=self.differenced) for row in rows]

    def fit_output(self, problem: Problem, output: int) -> EquationFit:
        orders, offset = self.orders[output], self.model.offset
        offset = offset if self.model._levelled else bool(offset)
        raw = [replace(r, y=r.y[:, [output]]) for r in problem.data.records]
        records = own_records(raw, 0, centred=bool(offset))
        floor, prior = noise_floor(problem, output), None
        if self.model._regularised and len(orders.nb):
            orders, theta, prior = regularised_response(orders, records, floor)
            errors = orders.errors(records, offset, floor)
            point = errors.holding(np.r_[errors.noise, *orders.places[4:]], theta).at(
                theta
            )
            noisy = descent = Minimum(point, [point.loss])
        else:
            errors = orders.errors(records, offset, floor)
            head = excerpt(records, KEPT_ROWS)
            errors_of = partial(orders.errors, head, offset, floor)
            theta = polynomial_start(orders, errors_of, head[0])
            descent = final_descent(
                problem, errors, self._resumed(errors, orders, output, theta)
            )
            theta = stabilised(orders, descent.point.theta, orders.places[1])
            noisy = descent = descent._replace(point=errors.at(theta))
        information = information_of(errors, descent.point, None)
        if problem.family == "simulation":
            predictor = errors
            errors = orders.errors(records, offset, floor, simulates=True)
            descent, noisy, information = _simulated(
                problem, orders, predictor, errors, theta
            )
        n_parameters = len(errors.free) + 1.0
        if prior is not None:  # which leaves fewer parameters than there are taps
            information[-len(prior) :, -len(prior) :] += prior
            root = inverse_root(information[-len(prior) :, -len(prior) :], 0.0)[0]
            n_parameters -= np.vdot(root, prior @ root)
        constants, p = np.zeros(len(raw)), orders.named(descent.point.theta)
        if offset:
            average = p["A" if problem.family == "simulation" else "C"]
            average = average if orders.na else np.ones(1)
            constants = _constants(orders, p, average, raw, self.model._levelled)
        return EquationFit(
            errors=errors,
            descent=descent,
            information=information,
            named=orders.named,
            n_parameters=n_parameters + (len(records) if self.model._levelled else 0),
            orders=orders,
            variance=noisy.point.variance,
            constants=constants,
        )

    def _resumed(
        self, errors: OutputErrors, orders: Orders, output: int, theta: np.ndarray
    ) -> np.ndarray:
        """Return the earlier fit's vector, if it has these orders and is the better."""
        previous = self.task.previous
        if not isinstance(previous, FittedPolynomial):
            return theta
        if not all(
            np.all(a == b) for a, b in zip(previous.orders[output], orders[:-1])
        ):
            return theta
        p = {
            key: value[output] for key, value in previous.attributes["params_"].items()
        }
        own = [p[key][1 : 1 + n] for key, n in zip("ACD", orders[:3])]
        pairs = [B[:n] for B, n in zip(p["B"], orders.nb)]
        pairs += [F[1 : 1 + n] for F, n in zip(p["F"], orders.nf)]
        return min(
            theta,
            orders.switched(np.concatenate([*own, [0.0], *pairs])),
            key=lambda t: errors.at(t).loss,
        )

    def assembled(self, problem: Problem, outputs: list[OutputFit]) -> FittedPolynomial:
        fits = [output for output in outputs if isinstance(output, EquationFit)]
        p = self.gathered([own.named(own.point.theta) for own in fits])
        orders = [own.orders for own in fits]
        scale = problem.data.units.scale[: len(fits)]
        (A, B, C, D), blocks = realised(orders, p, p)
        (delays, lagged), n_inputs = lagged_inputs(orders), len(problem.data.delays)
        # Each state belongs to the output whose first state comes last before it.
        owners = np.maximum.accumulate(np.where(C.any(axis=0), C.argmax(axis=0), 0))
        gain = B[:, -1:] * np.eye(len(C))[owners]
        constants = np.array([own.constants for own in fits]).T
        plant = noiseless(A, B[:, :-2], C, D[:, :-2])._replace(
            state_offset=B[:, -2] * constants.mean(axis=0)[owners],
            output_offset=D[:, -2] * constants.mean(axis=0),
            initial_cov=np.diag((PRIOR_WIDTH * scale[owners]) ** 2),
        )
        plant = with_innovations(plant, gain, np.diag([own.variance for own in fits]))
        disturbances = [
            Disturbance(
                A,
                C,
                own.variance * K @ K.T,
                own.variance * K,
                K,
                size**2 * np.eye(len(A)),
            )
            for (A, K, C, _), own, size in zip(blocks, fits, scale)
        ]
        attributes = plant_attributes(plant, lagged, n_inputs) | {
            "params_": p,
            "input_delay_": delays if len(delays) > 1 else delays[0],
            "gain_": gain,
            "paths_": np.array([own.nb > 0 for own in orders]),
        }
        if self.model._levelled:
            attributes["record_offsets_"] = (constants - constants.mean(axis=0)) / p[
                "A"
            ].sum(axis=1)
        fit = FittedPolynomial(
            model=self.model,
            attributes=attributes,
            lagged=LaggedMatrices(plant.B, plant.D, *lagged),
            disturbance=side_by_side(disturbances),
            orders=orders,
        )
        u = stacked(problem.data.records).u.mean(axis=0, keepdims=True)
        attributes["state_mean_"] = fit.opening(Record(u, u)).initial_mean
        return fit

    def entry_warnings(
        self, problem: Problem, fit: FittedOutputs, flags: np.ndarray, converged: bool
    ) -> list[str]:
        """Single coefficients are often vague where the response is not."""
        names = ", ".join(np.array(labels_of(fit.attributes["params_"]))[flags[0]][:10])
        warning = (
            f"The data cannot determine {names}, so the standard error is infinite. "
            "Lower the orders, or use a richer input."
        )
        return [warning] if names else []

    @classmethod
    def resumed(cls, task: Task, fit: FittedOutputs) -> Problem:
        """A profile holds one coefficient, so each must be a variable."""
        return super().resumed(task, fit).with_fitter(differenced=False)

    @classmethod
    def profile_problem(
        cls, task: Task, fit: FittedSystem, entry: int
    ) -> ProfileProblem:
        if isinstance(fit, FittedPolynomial) and fit.model._regularised:
            raise ValueError(
                'With nb="auto" the posterior is normal, so a profile adds nothing. '
                "Use params_std_."
            )
        return super().profile_problem(task, fit, entry)


def _for_inputs(name: str, given: Any, shape: tuple[int, int]) -> np.ndarray:
    if np.shape(given) not in ((), shape[1:], shape):
        raise ValueError(
            f"{name} has the shape {np.shape(given)}, but the data need {shape[1:]} "
            f"for each input, or {shape} for each pair. Give that, or one for all."
        )
    return np.broadcast_to(np.array(given, int), shape)


def _simulated(
    problem: Problem,
    orders: Orders,
    predictor: OutputErrors,
    errors: OutputErrors,
    theta: np.ndarray,
) -> tuple[Minimum[OutputPoint], Minimum[OutputPoint], np.ndarray]:
    """Return the least free-run errors, that plant's noise, and the information."""
    a, _, _, _, *pairs = orders.places
    descent = final_descent(problem, errors, simulation_start(orders, errors, theta))
    theta = descent.point.theta
    predictor = predictor.holding(np.concatenate([a, *pairs]), theta)
    noisy = final_descent(problem, predictor, theta)
    theta[errors.noise] = noisy.point.theta[errors.noise]
    # The model's own noise need not describe these errors, so one is chosen for them.
    left = [
        record._replace(
            y=record.y - descent.point.fitted(k),
            terms=[offset_term(record, SIZE, True, False)],
        )
        for k, record in enumerate(errors.records)
    ]
    disturber, values, variance = choose_disturbance(left, errors.floor, "auto", False)
    colour = disturber.colour(values[: disturber.n_values])
    information = information_of(errors, descent.point, colour, variance)
    own, theirs = (
        np.flatnonzero(np.isin(e.free, errors.noise)) for e in (errors, predictor)
    )
    information[np.ix_(own, own)] = predictor.slopes(noisy.point)[1][
        np.ix_(theirs, theirs)
    ]
    return descent, noisy, information


def _constants(
    orders: Orders,
    p: Params,
    average: np.ndarray,
    records: list[Record],
    levelled: bool,
) -> np.ndarray:
    """Return what each record's responses and first state leave of ``A y``.

    That is a mean over the rows, so it holds under a drift too. It allows for the
    moving ``average`` of the noise, whose ends would swamp a slow plant's constant.
    """
    sums, colour = (
        [],
        WHITE._replace(covariance=autocovariance(average), average=average),
    )
    moves = not (len(orders.nb) and must_rest(records))
    for u, y in records:
        fill_gaps(filled := y.copy(), np.full(1, np.nan))
        left, motions = signal.lfilter(p["A"], 1, filled[:, 0]), [np.empty((0, len(y)))]
        for drive, B, F, nk, nf in zip(u.T, p["B"], p["F"], orders.nk, orders.nf):
            late = lagged_rows(drive - drive[0], nk, 1)[0]
            left -= signal.lfilter(B, F, late) + drive[0] * B.sum() / F.sum()
            if moves and nf:
                motions.append(orders.motions(F[: 1 + nf], len(y)))
        whiten = whitener(colour, np.isnan(left), orders.first)
        signals = np.vstack([np.nan_to_num(left), np.ones(len(y)), *motions])
        left, level, *others = whiten(signals)[:, whiten.counted]
        free = np.reshape(others, (len(others), len(left))).T
        # A wide prior leaves the level to the constant, if a motion never dies away.
        prior = np.diag(np.abs(free).max(axis=0, initial=0) / PRIOR_WIDTH)
        column = np.append(level, np.zeros(len(prior)))
        weights = unexplained(np.vstack([free, prior]), column)[: len(left)]
        sums.append([weights @ left, weights @ level])
    totals, counts = np.transpose(sums)
    shared = np.full(len(records), totals.sum() / counts.sum())
    return np.divide(totals, counts, out=shared, where=(counts > 0) & levelled)
