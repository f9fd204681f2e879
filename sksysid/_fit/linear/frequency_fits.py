"""A linear black box from a measured response, or from a band of a record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from sksysid._core.options import Options
from sksysid._core.records import KEPT_ROWS, Record, head
from sksysid._core.system import LinearSystem, noiseless
from sksysid._core.units import Units
from sksysid._data.dataset import scaled
from sksysid._data.response import Response
from sksysid._engines.problem import Task
from sksysid._filters.steady_predictor import kalman_gain
from sksysid._fit import run
from sksysid._fit.linear.report import FittedLinear, params_among
from sksysid._fit.linear.spectral import (
    SpectralSolution,
    count_values,
    deviations_of,
    finished,
    fit_spectra,
    misfit_of,
    most_states,
    reweighed,
    smoothed_power,
)
from sksysid._fitted.response_test import VISIBLE
from sksysid._fitted.result import FittedSystem, Route, SpectralFit, system_attributes
from sksysid._initialize.modes import vector_fit
from sksysid._initialize.order import count_parameters
from sksysid._initialize.resonant import spectra_of
from sksysid._objectives.linear.batches import bundled
from sksysid._objectives.linear.chart import Structure
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE, with_output_noise
from sksysid._objectives.linear.likelihood import exact_cost
from sksysid._objectives.spectra import Modal, Spectra
from sksysid._optimize.modal_steps import solved_at, within
from sksysid._warnings import warn
from sksysid.models._abilities import twin_of
from sksysid.models._linear import LinearModel

_FINE_STEP = 0.05  # radians at the highest frequency, for a continuous response
_FASTEST = 3.0  # of its poles, in radians for each of those steps
_NEARLY_STILL = 1e-4  # the slowest decay of a stable pole, over the lowest frequency
_UNSTABLE_GAIN = 0.1  # nats for each value, by which an unstable model must fit better
_NOISE_ROWS, _REWEIGHINGS, _MOST_RECORDS = 65, 3, 32


def fit_response(
    model: Any, response: Response, options: Options
) -> tuple[FittedLinear, float]:
    """Return the fit and its sampling time, which a continuous response lacks."""
    model = _definite(model, "fit_response")
    frequencies, gains, std, dt = response
    (_, p, m), delays = gains.shape, model._delays(gains.shape[2])
    middle = np.sqrt(frequencies[frequencies > 0].min() * frequencies.max())
    if dt is None:  # a bilinear map takes the imaginary axis to the unit circle
        if delays.any():
            raise ValueError(
                "input_delay is in samples, but without dt the response is continuous. "
                "Give dt, or take the delay out of the response."
            )
        z = (middle + 1j * frequencies) / (middle - 1j * frequencies)
        drives = np.ones((len(z), m)) * (1.0 if model.feedthrough else 1 + z[:, None])
    else:
        z = np.exp(1j * frequencies * dt)
        drives = z[:, None] ** -delays
    is_known, gains = ~np.isnan(gains), np.nan_to_num(gains)
    per_input = np.sqrt(np.mean(abs(gains / _sizes(gains, (0, 2))) ** 2, axis=(0, 1)))
    per_input = np.where(per_input > 0, per_input, 1.0)
    per_output = _sizes(gains / per_input, (0, 2))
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
    weights = weights / _sizes(np.sqrt(weights) * Y, 0) ** 2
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
    solution = _preferring_stable(model, spectra, options)
    step = dt or float(10 ** np.floor(np.log10(_FINE_STEP / frequencies.max())))
    if dt is None:
        solution = _without_infinite_poles(solution, middle * step)

    def matrices(modal: Modal) -> tuple[np.ndarray, ...]:
        if dt is not None:
            return modal.matrices()
        parts = _continuous(modal, middle, model.feedthrough).matrices()
        return signal.cont2discrete(parts, step, "foh")[:4]

    scale = np.append(per_output, 1 / per_input)
    units = Units(0 * scale, scale, np.ones(p + m, bool), np.diag(scale[:p]))
    # A response says nothing of the noise in time, so the misfit stands for it.
    noise = np.diag(np.mean(abs(solution.point.errors) ** 2, axis=0) + 1e-12)
    found = _fitted(model, solution, units, matrices, lambda own: own._replace(R=noise))
    assert found.spectral is not None
    found.spectral = found.spectral._replace(
        band=np.array([frequencies.min(), frequencies.max()]),
        n_frequencies=len(z),
        is_continuous=dt is None,
    )
    return found, step


def fit_band(model: Any, task: Task, band: tuple[float, float]) -> FittedSystem:
    """The prediction focus weighs each frequency by the errors' smoothed power."""
    model = _definite(model, "band")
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
            f"band takes spectra of at most {_MOST_RECORDS} records, with no missing "
            "outputs. Give such records, or leave band out."
        )
    units = Units.of_records(records)
    units = units if model.offset else replace(units, centre=0 * units.centre)
    records = [
        reader.read() for reader in scaled(dataset.sources, delays, units, False)
    ]
    records = [record for record in records if len(record) > 1]
    m = records[0].u.shape[1]
    for name in np.array(dataset.input_names)[~units.kept[units.n_outputs :]]:
        raise ValueError(
            f"The input {str(name)!r} is constant or follows from the others, so it "
            "has no spectrum of its own. Leave it out."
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
    solution = fit_spectra(spectra, m, options)
    for _ in range(_REWEIGHINGS if task.criterion.family == "prediction" else 0):
        power = smoothed_power(solution.point, _NOISE_ROWS * len(records))
        point = reweighed(solution.point, power.mean(axis=0) / power)
        solution = finished(point, options)._replace(orders=solution.orders)

    def matrices(modal: Modal) -> tuple[np.ndarray, ...]:
        A, B, C, D = modal.matrices()
        return A, B[:, :m], C, D[:, :m]

    def with_noise(system: LinearSystem) -> LinearSystem:
        rows = head(records, KEPT_ROWS)
        return _with_rough_noise(system, rows)

    found = _fitted(model, solution, units, matrices, with_noise)
    assert found.spectral is not None and found.route is not None
    found.spectral = found.spectral._replace(band=np.array(band), n_frequencies=len(U))
    found.route = found.route._replace(family=task.criterion.family)
    return run.finished(found, task)


def _fitted(
    model: LinearModel,
    solution: SpectralSolution,
    units: Units,
    matrices: Callable[[Modal], tuple[np.ndarray, ...]],
    with_noise: Callable[[LinearSystem], LinearSystem],
) -> FittedLinear:
    point, n_values = solution.point, count_values(solution.point.basis.spectra)
    A, B, _, D = matrices(point.model)
    # The size of each state under white inputs, over a thousand samples at most.
    sizes = np.linalg.norm(B, axis=1) / np.sqrt(
        np.clip(1 - np.sum(A**2, axis=1), 1e-3, 1)
    )
    ends = np.cumsum(point.model.sizes) - point.model.sizes
    sizes = np.repeat(np.maximum.reduceat(sizes, ends), point.model.sizes) + 1e-12

    def system_of(modal: Modal) -> LinearSystem:
        system = noiseless(*matrices(modal)).in_basis(np.diag(1 / sizes), 0 * sizes)
        return system._replace(initial_cov=PRIOR_VARIANCE * np.eye(len(A)))

    system = with_noise(system_of(point.model))
    changes = deviations_of(point, lambda modal: system_of(modal).matrix)
    attributes: dict[str, Any] = system_attributes(units.user_system(system))
    structure = Structure("output", bool(model.feedthrough), bool(model.offset))
    attributes |= {
        "params_": params_among(attributes),
        "gain_": units.user_gain(kalman_gain(system)),
        "state_mean_": np.zeros(len(A)),
        "input_delay_": model._delays(D.shape[1]),
        "screening_": [],
        "n_states_": len(A),
        "n_parameters_": count_parameters(len(A), D.shape[1], len(D), structure),
        "n_iter_": len(solution.history) - 1,
        "converged_": not solution.stop_reason,
        "objective_history_": -np.array(solution.history) / n_values,
    }
    if solution.orders is not None:
        attributes["order_selection_"] = solution.orders
    misfit, cautions = misfit_of(point, D.shape[1]), []
    if misfit.max() > VISIBLE:
        warn(
            caution := (
                "The data contradict the model's response to the inputs: at the "
                f"fitted frequencies it is off by about {100 * misfit.max():.0f} %. "
                "To mend it, raise n_states, or give input_delay."
            )
        )
        cautions.append(caution)
    kept = misfit[np.abs(units.expansion).argmax(axis=1)]
    return FittedLinear(
        model=model,
        attributes=attributes,
        stop_reason=solution.stop_reason,
        cautions=cautions,
        route=Route("response", "modes on spectra, by Marquardt steps", [], ""),
        units=units,
        noise="output",
        feedthrough=bool(model.feedthrough),
        spectral=SpectralFit(changes, kept),
    ).pinned()


def _with_rough_noise(system: LinearSystem, records: list[Record]) -> LinearSystem:
    """Add what lies outside the band as white noise on outputs and states."""
    bundles = bundled(records)
    white = with_output_noise(system._replace(R=np.eye(len(system.C))), bundles)
    trials = [
        white._replace(Q=share * np.diag(white.R).mean() * np.eye(len(white.A)))
        for share in np.logspace(-9, 0, 10)
    ]
    return min(
        trials,
        key=lambda own: exact_cost(own, bundles, "independent", ceiling=-np.inf)[0],
    )


def _preferring_stable(
    model: LinearModel, spectra: Spectra, options: Options
) -> SpectralSolution:
    n_inputs, free = spectra.U.shape[1], replace(spectra, radius=np.inf)
    if not (model.stable or model.prior):
        return fit_spectra(free, n_inputs, options)
    stable = fit_spectra(spectra, n_inputs, options)
    if model.stable:
        return stable
    trial = solved_at(
        free, vector_fit(free, stable.point.model.order), stable.point.whiten
    )
    margin = _UNSTABLE_GAIN * count_values(spectra) + 2 * trial.model.order
    is_rival = (
        abs(trial.model.poles).max() > 1 and trial.loss < stable.point.loss + margin
    )
    # Noise splits an integrator's poles to both sides of the edge.
    is_hemmed = abs(stable.point.model.poles).max() > spectra.radius**100
    if not (is_rival or is_hemmed):
        return stable
    found = fit_spectra(free, n_inputs, options)
    gain = stable.point.loss - found.point.loss
    is_simpler = found.point.model.order < stable.point.model.order and gain > 0
    return found if is_simpler or gain > margin else stable


def _continuous(modal: Modal, middle: float, feedthrough: bool) -> Modal:
    """Undo the bilinear map, which takes the frequency ``middle`` to a right angle."""
    beyond = 1 + modal.poles
    poles = middle * (modal.poles - 1) / beyond
    if not feedthrough:
        return modal._replace(poles=poles, B=modal.B * (2 * middle / beyond)[:, None])
    D = modal.D - 2 * ((modal.C / beyond) @ modal.B).real
    return Modal(poles, modal.C, modal.B * ((middle - poles) / beyond)[:, None], D)


def _without_infinite_poles(
    solution: SpectralSolution, middle: float
) -> SpectralSolution:
    """A pole far beyond the frequencies acts at once, and samples could not hold it."""
    point, poles = solution.point, solution.point.model.poles
    rates = middle * (poles - 1) / (poles + 1)
    if abs(rates).max() <= _FASTEST:
        return solution
    rates = within(rates, _FASTEST)
    model = point.model._replace(poles=(middle + rates) / (middle - rates))
    return solution._replace(point=solved_at(point.basis.spectra, model, point.whiten))


def _sizes(values: np.ndarray, axis: Any) -> np.ndarray:
    sizes = np.sqrt(np.mean(abs(values) ** 2, axis=axis, keepdims=True))
    return np.where(sizes > 0, sizes, 1.0)


def _definite(model: Any, name: str) -> LinearModel:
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
