"""A linear black box from a measured response, or from a band of a record."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import signal

from sksysid._core.options import Criterion, Family, Options
from sksysid._core.records import KEPT_ROWS, Record, head, stacked
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import LinearSystem, noiseless
from sksysid._core.thresholds import RESPONSE_ACCURACY, UNSTABLE_RESPONSE_NATS, VISIBLE
from sksysid._core.units import Units
from sksysid._data.dataset import scaled
from sksysid._data.response import Response
from sksysid._engines.problem import Engine, Fitter, Plan, Problem, Task
from sksysid._filters.steady_predictor import kalman_gain
from sksysid._fit.linear.noise_shape import noise_variances
from sksysid._fit.linear.report import FittedLinear, params_among
from sksysid._fit.linear.spectral import (
    ModalFit,
    Reweigh,
    count_values,
    deviations_of,
    finished,
    fit_spectra,
    misfit_of,
    most_states,
    reweighed,
    smoothed_power,
)
from sksysid._fitted.result import SpectralFit, system_attributes
from sksysid._initialize.modes import vector_fit
from sksysid._initialize.order import count_parameters
from sksysid._initialize.resonant import spectra_of
from sksysid._objectives.data import RecordData
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE, with_output_noise
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.likelihood import exact_cost
from sksysid._objectives.spectra import RESOLVED, Modal, Spectra
from sksysid._optimize.modal_steps import ModalPoint, solved_at, within
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models import StateSpaceModel
from sksysid.models._abilities import twin_of
from sksysid.models._equations import ModelEquations
from sksysid.models._linear import LinearModel

_FINE_STEP = 0.05  # radians at the highest frequency, for a continuous response
_FASTEST = 3.0  # of its poles, in radians for each of those steps
_NEARLY_STILL = 1e-4  # the slowest decay of a stable pole, over the lowest frequency
_BALANCINGS = 30
_NOISE_ROWS, _REWEIGHINGS, _MOST_RECORDS = 65, 3, 32


@dataclass(kw_only=True)
class SpectralSolution(Solution):
    modes: ModalFit


@dataclass(frozen=True, kw_only=True)
class SpectralFitter(Fitter):
    """A linear black box as a sum of modes, which are fitted to some frequencies."""

    spectra: Spectra | None = None  # once the data are read

    fitted_type = FittedLinear
    fewer_parameters = "lower n_states"

    @abstractmethod
    def fit_modes(self, problem: Problem, spectra: Spectra) -> ModalFit: ...

    @abstractmethod
    def system(self, modal: Modal) -> LinearSystem:
        """Return the model in discrete time, without its noise."""

    @abstractmethod
    def with_noise(self, system: LinearSystem, point: ModalPoint) -> LinearSystem: ...

    @abstractmethod
    def summary_of(self, changes: np.ndarray, misfit: np.ndarray) -> SpectralFit: ...

    def count_parameters(self, problem: Problem, solution: Solution) -> int:
        flags = bool(self.model.feedthrough), bool(self.model.offset)
        n_outputs, n_inputs = solution.linear.D.shape
        sizes = solution.n_states, n_inputs, n_outputs
        return count_parameters(*sizes, Structure("output", *flags))

    def report(self, problem: Problem, solution: Solution) -> FittedLinear:
        assert isinstance(solution, SpectralSolution)
        point, units = solution.modes.point, problem.data.units
        A, B, _, D = self.system(point.model)[:4]
        # The size of each state under white inputs, over a thousand samples at most.
        sizes = np.linalg.norm(B, axis=1) / np.sqrt(
            np.clip(1 - np.sum(A**2, axis=1), 1e-3, 1)
        )
        ends = np.cumsum(point.model.sizes) - point.model.sizes
        sizes = np.repeat(np.maximum.reduceat(sizes, ends), point.model.sizes) + 1e-12

        def system_of(modal: Modal) -> LinearSystem:
            system = self.system(modal).in_basis(np.diag(1 / sizes), 0 * sizes)
            return system._replace(initial_cov=PRIOR_VARIANCE * np.eye(len(A)))

        system = self.with_noise(system_of(point.model), point)
        changes = deviations_of(point, lambda modal: system_of(modal).matrix)
        attributes: dict[str, Any] = system_attributes(units.user_system(system))
        attributes |= {
            "params_": params_among(attributes),
            "gain_": units.user_gain(kalman_gain(system)),
            "state_mean_": np.zeros(len(A)),
            "input_delay_": self.model._delays(D.shape[1]),
            "screening_": [],
        }
        if solution.modes.orders is not None:
            attributes["order_selection_"] = solution.modes.orders
        misfit = misfit_of(point, D.shape[1])
        warning = (
            "The data contradict the model's response to the inputs: at the fitted "
            f"frequencies it is off by about {100 * misfit.max():.0f} %. To mend it, "
            "raise n_states, or give input_delay."
        )
        kept = misfit[np.abs(units.expansion).argmax(axis=1)]
        return FittedLinear(
            model=self.model,
            attributes=attributes,
            warnings=[warning] if misfit.max() > VISIBLE else [],
            units=units,
            noise="output",
            feedthrough=bool(self.model.feedthrough),
            spectral=self.summary_of(changes, kept),
        )


@dataclass(frozen=True, kw_only=True)
class ResponseFitter(SpectralFitter):
    """It fits a measured frequency response, which has no records."""

    response: Response
    middle: float  # the frequency that the bilinear map takes to a right angle
    step: float  # the sampling time of the matrices, which a continuous one lacks

    @classmethod
    def problem_of(
        cls,
        model: StateSpaceModel,
        response: Response,
        family: Family,
        options: Options,
        plan: Plan,
    ) -> Problem:
        model = _definite(model, "fit_response")
        frequencies, gains, std, dt = response
        (_, p, m), delays = gains.shape, model._delays(gains.shape[2])
        middle = np.sqrt(frequencies[frequencies > 0].min() * frequencies.max())
        if dt is None:  # a bilinear map takes the imaginary axis to the unit circle
            if delays.any():
                raise ValueError(
                    "input_delay is in samples, but without dt the response is "
                    "continuous. Give dt, or take the delay out of the response."
                )
            z = (middle + 1j * frequencies) / (middle - 1j * frequencies)
            drives = np.ones((len(z), m)) * (
                1.0 if model.feedthrough else 1 + z[:, None]
            )
        else:
            z = np.exp(1j * frequencies * dt)
            drives = z[:, None] ** -delays
        is_known, gains = ~np.isnan(gains), np.nan_to_num(gains)
        per_input = np.ones(m)
        for _ in range(_BALANCINGS):  # so that no channel's unit matters
            per_output = _sizes(gains / per_input, (0, 2))
            per_input = _sizes(gains / per_output, (0, 1)).ravel()
        precision = (
            is_known
            if std is None
            else np.where(is_known, (per_output * per_input / std) ** 2, 0.0)
        )
        gains = gains / per_output / per_input
        U, Y, weights = (
            own.mT.reshape(len(z) * m, -1)
            for own in (drives[:, None] * np.eye(m), gains, precision)
        )
        weights = _normalised(weights, Y)
        is_even = std is None and is_known.all()  # then the outputs share their sums
        lowest = np.angle(z[frequencies > 0]).min()
        spectra = Spectra(
            np.repeat(z, m),
            U,
            Y,
            np.full(m, model.feedthrough),
            None if is_even else weights,
            False,
            1 - _NEARLY_STILL * lowest,
        )
        _check_size(spectra, len(z), options, "Give more frequencies")
        fitter = cls(
            model=model,
            equations=ModelEquations.of(model),
            spectra=spectra,
            response=response,
            middle=middle,
            step=dt or float(10 ** np.floor(np.log10(_FINE_STEP / frequencies.max()))),
        )
        scale = np.append(per_output, 1 / per_input)
        units = Units(0 * scale, scale, np.ones(p + m, bool), np.diag(scale[:p]))
        data = RecordData(readers=[], units=units, observed=np.ones(p), delays=delays)
        return Problem(fitter, data, Criterion(family), options, plan)

    def fit_modes(self, problem: Problem, spectra: Spectra) -> ModalFit:
        """The order always allows for the noise, and for an instrument's accuracy."""
        options, reweigh = problem.options, self._reweighed
        learns = self.response.std is None and problem.family == "prediction"
        if not options.n_states:
            reweigh = partial(reweigh, floor=RESPONSE_ACCURACY**2)
        found = _preferring_stable(
            self.model,
            spectra,
            options,
            reweigh if learns or not options.n_states else None,
        )

        def renewed(point: ModalPoint) -> ModalPoint:
            own = point.basis.spectra
            weights = spectra.precisions * (own.precisions > 0)  # less any outliers
            own = replace(own, weights=weights, floor=RESOLVED)
            own = self._reweighed(point) if learns else own
            return solved_at(own, point.model, np.eye(len(point.covariance)))

        if not options.n_states:
            found = finished(renewed(found.point), options)._replace(
                orders=found.orders
            )
        point = found.point
        if self.response.dt is None and (near := self._nearer(point.model)):
            point = renewed(solved_at(self._reweighed(point, 1.0), near, point.whiten))
        return found._replace(point=point)

    def _reweighed(self, point: ModalPoint, floor: float = RESOLVED) -> Spectra:
        """Weigh each gain by the noise that the errors show, plus a share of itself.

        A ``std`` that was given sets the shape of that noise.
        """
        assert self.spectra is not None
        spectra, (frequencies, measured, std, _) = point.basis.spectra, self.response
        gains, counts = spectra.Y - point.errors, spectra.precisions > 0
        least = floor * abs(gains) ** 2 + RESOLVED**3
        squares, noise = abs(point.errors) ** 2 + least, np.ones(gains.shape)
        for i, own in enumerate(counts.T):
            if std is not None:
                told = self.spectra.precisions[own, i]
                noise[own, i] = np.mean(told * abs(point.errors[own, i]) ** 2) / told
                noise[own, i] += least[own, i]
                continue
            places, inputs = np.divmod(rows := np.flatnonzero(own), measured.shape[2])
            for is_pair in inputs == np.unique(inputs)[:, None]:
                pair = rows[is_pair], i
                noise[pair] = noise_variances(
                    frequencies[places[is_pair]], gains[pair], squares[pair]
                )
        weights = _normalised(counts / noise, spectra.Y)
        return replace(spectra, weights=weights, floor=floor)

    def _nearer(self, modal: Modal) -> Modal | None:
        """Move in the poles that are too fast for samples to hold, if there are any.

        They act at once, as in the derivative of a PID controller.
        """
        poles, middle = modal.poles, self.middle * self.step
        rates = middle * (poles - 1) / np.where(poles == -1, 1e-300, poles + 1)
        if not (is_far := abs(rates) > _FASTEST).any():
            return None
        rates = within(rates, _FASTEST)
        rates[is_far] /= 1 + np.arange(is_far.sum())  # equal poles would be one
        rates.real[is_far] = -abs(rates.real[is_far])  # no gain shows them to grow
        return modal._replace(poles=(middle + rates) / (middle - rates))

    def system(self, modal: Modal) -> LinearSystem:
        if self.response.dt is not None:
            return noiseless(*modal.matrices())
        parts = _continuous(modal, self.middle, self.model.feedthrough).matrices()
        return noiseless(*signal.cont2discrete(parts, self.step, "foh")[:4])

    def with_noise(self, system: LinearSystem, point: ModalPoint) -> LinearSystem:
        """A response says nothing of the noise in time, so the misfit stands for it."""
        return system._replace(R=np.diag(np.mean(abs(point.errors) ** 2, 0) + 1e-12))

    def summary_of(self, changes: np.ndarray, misfit: np.ndarray) -> SpectralFit:
        frequencies, is_continuous = self.response.frequencies, self.response.dt is None
        band = np.array([frequencies.min(), frequencies.max()])
        return SpectralFit(changes, misfit, band, len(frequencies), is_continuous)


@dataclass(frozen=True, kw_only=True)
class BandFitter(SpectralFitter):
    """It fits the frequencies of some records that lie within a band."""

    band: tuple[float, float] = (0.0, np.inf)
    records: Sequence[Record] = ()  # scaled, and behind the delays

    @classmethod
    def bind(cls, model: StateSpaceModel, task: Task) -> Problem:
        problem = cls.stated(model := _definite(model, "band"), task)
        band = task.criterion.band or (0.0, np.inf)
        dataset, options, dt = task.dataset, task.options, task.dataset.dt or 1.0
        if not dataset.input_names:
            raise ValueError(
                "band fits the response to the inputs, but u is None. Leave band out."
            )
        delays, records = model._delays(len(dataset.input_names)), dataset.load()
        if len(records) > _MOST_RECORDS or any(
            np.isnan(record.y).any() for record in records
        ):
            raise ValueError(
                f"band takes spectra of at most {_MOST_RECORDS} records, with no "
                "missing outputs. Give such records, or leave band out."
            )
        units = Units.of_records(records)
        units = units if model.offset else replace(units, centre=0 * units.centre)
        records = [
            reader.read() for reader in scaled(dataset.sources, delays, units, False)
        ]
        records = [record for record in records if len(record) > 1]
        for name in np.array(dataset.input_names)[~units.kept[units.n_outputs :]]:
            raise ValueError(
                f"The input {str(name)!r} is constant or follows from the others, so "
                "it has no spectrum of its own. Leave it out."
            )
        whole = spectra_of(records, Structure("output", bool(model.feedthrough)))
        inside = (band[0] <= abs(np.angle(whole.z)) / dt) & (
            abs(np.angle(whole.z)) / dt <= band[1]
        )
        if not inside.any():
            raise ValueError(
                f"band={band} holds none of the record's frequencies, which go from "
                f"{2 * np.pi / dt / max(map(len, records)):.4g} to {np.pi / dt:.4g} "
                "radians per unit of time. Widen it. For hertz, multiply by 2 pi."
            )
        spectra = replace(
            whole, z=whole.z[inside], U=(U := whole.U[inside]), Y=whole.Y[inside]
        )
        _check_size(spectra, len(U), options, "Widen the band")
        data = replace(problem.data, units=units, delays=delays)
        problem = problem.with_fitter(spectra=spectra, band=band, records=records)
        return replace(problem, data=data)

    def fit_modes(self, problem: Problem, spectra: Spectra) -> ModalFit:
        """The prediction focus weighs each frequency by the errors' smoothed power."""
        found = fit_spectra(spectra, self.records[0].u.shape[1], problem.options)
        for _ in range(_REWEIGHINGS if problem.family == "prediction" else 0):
            power = smoothed_power(found.point, _NOISE_ROWS * len(self.records))
            point = reweighed(found.point, power.mean(axis=0) / power)
            found = finished(point, problem.options)._replace(orders=found.orders)
        return found

    @cached_property
    def _means(self) -> list[np.ndarray]:
        """Of the inputs and the outputs. The errors need them for each parameter."""
        return [signals.mean(axis=0) for signals in stacked([*self.records])]

    def system(self, modal: Modal) -> LinearSystem:
        (A, B, C, D), m = modal.matrices(), self.records[0].u.shape[1]
        system = noiseless(A, B[:, :m], C, D[:, :m])
        if not self.model.offset:
            return system
        # The means are no equilibrium if a record ends in another state than it began
        # in. Its transient's column of ``B`` is that difference.
        n_rows, (u, y) = sum(map(len, self.records)), self._means
        drift = B[:, m:].sum(axis=1) / n_rows + system.B @ u
        level = y - system.D @ u
        return system._replace(state_offset=-drift, output_offset=level)

    def with_noise(self, system: LinearSystem, point: ModalPoint) -> LinearSystem:
        """Add what lies outside the band as white noise on outputs and states."""
        batches = batched(head(self.records, KEPT_ROWS))
        white = with_output_noise(system._replace(R=np.eye(len(system.C))), batches)
        trials = [
            white._replace(Q=share * np.diag(white.R).mean() * np.eye(len(white.A)))
            for share in np.logspace(-9, 0, 10)
        ]
        return min(
            trials,
            key=lambda own: exact_cost(own, batches, "independent", ceiling=-np.inf)[0],
        )

    def summary_of(self, changes: np.ndarray, misfit: np.ndarray) -> SpectralFit:
        assert self.spectra is not None
        return SpectralFit(changes, misfit, np.array(self.band), len(self.spectra.z))


def _solve(problem: Problem, start: Estimate) -> SpectralSolution:
    assert isinstance(fitter := problem.fitter, SpectralFitter) and fitter.spectra
    with one_blas_thread():
        modes = fitter.fit_modes(problem, fitter.spectra)
    n_values = count_values(modes.point.basis.spectra)
    history = [-loss / n_values for loss in modes.history]
    return SpectralSolution(
        system=fitter.system(modes.point.model),
        objective=history[-1],
        history=history,
        n_samples=n_values,
        stop_reason=modes.stop_reason,
        family="response" if isinstance(fitter, ResponseFitter) else "",
        modes=modes,
    )


MODAL = Engine(
    "modes on spectra, by Marquardt steps",
    _solve,
    lambda problem, n_states: iter(()),
    ("auto", "newton"),
)


def _preferring_stable(
    model: StateSpaceModel, spectra: Spectra, options: Options, reweigh: Reweigh | None
) -> ModalFit:
    n_inputs, free = spectra.U.shape[1], replace(spectra, radius=np.inf)
    if not (model.stable or model.prior):
        return fit_spectra(free, n_inputs, options, reweigh)
    stable = fit_spectra(spectra, n_inputs, options, reweigh)
    if model.stable:
        return stable
    free = replace(stable.point.basis.spectra, radius=np.inf)
    trial = solved_at(
        free, vector_fit(free, stable.point.model.order), stable.point.whiten
    )
    margin = UNSTABLE_RESPONSE_NATS * count_values(spectra) + 2 * trial.model.order
    is_rival = (
        abs(trial.model.poles).max() > 1 and trial.loss < stable.point.loss + margin
    )
    # Noise splits an integrator's poles to both sides of the edge.
    is_hemmed = abs(stable.point.model.poles).max() > spectra.radius**100
    if not (is_rival or is_hemmed):
        return stable
    found = fit_spectra(free, n_inputs, options, reweigh)
    gain = stable.point.loss - found.point.loss
    is_simpler = found.point.model.order < stable.point.model.order and gain > 0
    gap = abs(found.point.errors - stable.point.errors)
    differs = np.any(gap > 10 * RESPONSE_ACCURACY * abs(spectra.Y))
    return found if is_simpler or differs and gain > margin else stable


def _continuous(modal: Modal, middle: float, feedthrough: bool) -> Modal:
    """Undo the bilinear map, which takes the frequency ``middle`` to a right angle."""
    beyond = 1 + modal.poles
    poles = middle * (modal.poles - 1) / beyond
    if not feedthrough:
        return modal._replace(poles=poles, B=modal.B * (2 * middle / beyond)[:, None])
    D = modal.D - 2 * ((modal.C / beyond) @ modal.B).real
    return Modal(poles, modal.C, modal.B * ((middle - poles) / beyond)[:, None], D)


def _normalised(weights: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return them so that each weighted output has a size of 1."""
    return weights / _sizes(np.sqrt(weights) * Y, 0) ** 2


def _sizes(values: np.ndarray, axis: Any) -> np.ndarray:
    peaks = abs(values).max(axis=axis, keepdims=True) + 1e-300  # squares may underflow
    sizes = peaks * np.sqrt(np.mean(abs(values / peaks) ** 2, axis, keepdims=True))
    return np.where(sizes > 0, sizes, 1.0)


def _definite(model: Any, name: str) -> StateSpaceModel:
    """Return the model in which "auto" stands for no delay, and all else free."""
    is_plain = type(model) is LinearModel and model.noise == "gaussian"
    if not is_plain or model._levelled or model._at_rest:
        raise ValueError(
            f"{name} needs a LinearModel with Gaussian noise, one offset and no "
            f"initial_state, but the model is {model!r}."
        )
    return twin_of(model, feedthrough=bool(model.feedthrough))


def _check_size(
    spectra: Spectra, n_frequencies: int, options: Options, cure: str
) -> None:
    if (most := most_states(spectra)) < (options.n_states or 1):
        lower = f", or lower n_states to {most}" if most > 0 else ""
        raise ValueError(
            f"{n_frequencies} frequencies are too few for {options.n_states or 1} "
            f"state(s). {cure}{lower}."
        )
