"""What the sensors did to a physical model's records: how it is found, and undone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._checks import is_auto
from sksysid._core.delays import delay_inputs
from sksysid._core.equations import Params
from sksysid._core.output_filter import Filters
from sksysid._core.records import Record, stacked
from sksysid._core.resources import one_blas_thread
from sksysid._core.thresholds import FILTER_NATS, FILTER_NOISE, USEFUL_LAG_NATS
from sksysid._data.band_limit import (
    likely_filters,
    log_density_change,
    stretched,
    unfiltered,
    with_levels,
)
from sksysid._data.input_noise import with_true_inputs
from sksysid._engines.linearised import linearised_estimate, linearised_optimum
from sksysid._engines.problem import Problem
from sksysid._filters.extended import filter_record, output_moments, outputs_along
from sksysid._fit.physical.dead_times import found_delays
from sksysid._optimize.solution import Estimate, Solution
from sksysid.models._sensed import SensedModel, as_setting

_ROUNDS = 3  # of rough fits, each of which tells what the filter has lost
_LEAST_LAG = 0.5  # in samples, of a first-order filter at half of Nyquist
_MOST_PARABOLAS, _COLOUR_LAGS = 4, 6


def measured(filters: Filters, records: list[Record]) -> Filters:
    """Return the filters with the noises that these records show."""
    return [
        own and with_levels(own, [record.y[:, i] for record in records])
        for i, own in enumerate(filters)
    ]


def as_fitted(
    problem: Problem,
    logged: list[Record],
    filters: Filters,
    on: Callable[[Problem, list[Record], Params], Problem],
) -> Problem:
    """Return the problem of the outputs ahead of their filters, and of the true inputs.

    Neither follows from the log alone, so rough fits take turns with them. ``on`` puts
    records into a problem, behind any dead times.
    """
    is_open = any(filters) or np.any(problem.layout.places("input_noise") >= 0)
    p, guesses = problem.params, [None] * len(logged)
    for left in reversed(range(_ROUNDS if is_open else 1)):
        records = [unfiltered(*own, filters) for own in zip(logged, guesses)]
        if "input_noise" in p:
            records = with_true_inputs(records, p["input_noise"])
        if left:
            rough = on(problem, records, p).at(p).with_options(max_iter=None)
            found = linearised_estimate(rough)
            p, guesses = found.params, _outputs_of(rough, found)
    return on(problem, records, problem.params)


def lacking(
    model: SensedModel, problem: Problem, solution: Solution, least: float
) -> dict[str, Any]:
    """Return the filters or the dead times that the model leaves to the data.

    Each can mimic the other, so the one that gains more comes first. It must gain the
    ``least`` for each row.
    """
    if not np.isfinite(solution.objective):
        return {}
    problem, p = problem.rough(), solution.params
    found: list[tuple[float, dict[str, Any]]] = [
        (least * sum(problem.data.lengths), {})
    ]
    may_be_late = is_auto(model.input_delay) and len(problem.data.delays) > 0
    with one_blas_thread(), suppress(np.linalg.LinAlgError):
        if is_auto(model.output_filter) and _errors_are_coloured(problem, p):
            found.append(_found_filters(problem, p, model._sampling_time * may_be_late))
        if may_be_late:
            gain, delays = found_delays(problem, p, model._sampling_time)
            found.append((gain, {"input_delay": delays}))
    return max(found, key=lambda own: own[0])[1]


def _found_filters(
    problem: Problem, p: Params, dt: float
) -> tuple[float, dict[str, Any]]:
    """Return what the best of those that the spectra suggest gains, and its settings.

    Only the model tells a filter that lags from one that ran both ways. A lower cutoff
    would take up a dead time, so that is sought with it, unless ``dt`` is 0.
    """
    records = problem.data.records
    if not (candidates := [*likely_filters([record.y for record in records])]):
        return 0.0, {}
    price = FILTER_NATS + USEFUL_LAG_NATS * sum(problem.data.lengths)
    plain = linearised_optimum(problem.at(p), is_near=True).loss - price
    trials = [_FilterFit(problem, measured(own, records)) for own in candidates]
    tuned = [
        (*own.tuned(), own) for own in trials if own.loss(1.0, learns=True) < plain
    ]
    if not (tuned := [own for own in tuned if own[2].has_noise]):
        return 0.0, {}
    loss, filters, best = min(tuned, key=lambda own: own[0])
    if not dt:
        return plain - loss, {"output_filter": as_setting(filters)}

    def behind(delays: np.ndarray, start: Filters) -> tuple[float, Filters]:
        late = [replace(own, u=delay_inputs(own.u, delays)) for own in records]
        return _FilterFit(problem.on(late), start).tuned()

    delays = np.zeros(len(problem.data.delays), int)
    if (leap := best.whole_delays(dt)).any():
        lower, others = behind(leap, best.filters)
        if lower < loss - price:
            loss, filters, delays = lower, others, leap
    # The spectrum's cutoff may be too low itself, so trade its lag sample by sample.
    while (lag := min(own.lag for own in filters if own)) > _LEAST_LAG + 1:
        quicker = [own and stretched(own, lag / (lag - 1)) for own in filters]
        lower, others = behind(delays + 1, quicker)
        if not lower < loss - price:
            break
        loss, filters, delays = lower, others, delays + 1
    late = {"input_delay": (dt * delays).tolist()} if delays.any() else {}
    return plain - loss, {"output_filter": as_setting(filters)} | late


class _FilterFit:
    """Rough fits behind filters whose cutoffs move together.

    A spectrum leaves the cutoff in doubt, as the signal hides the roll-off's start.
    The model sees its lag, and the colour that it leaves in the noise.
    """

    def __init__(self, problem: Problem, filters: Filters) -> None:
        self.problem, self.filters = problem, filters
        self.p, self.guesses = problem.params, [None] * len(problem.data.records)
        self.counts = np.isfinite(stacked(problem.data.records).y).sum(axis=0)
        self.loss(1.0, learns=True)

    def loss(self, factor: float, learns: bool = False) -> float:
        """Return that of the logged outputs."""
        filters, pairs = self._at(factor), zip(self.problem.data.records, self.guesses)
        own = self.problem.on([unfiltered(*pair, filters) for pair in pairs])
        point = linearised_optimum(
            own.at(self.p), is_near=self.guesses[0] is not None
        ).point
        if learns and point.loss < np.inf:
            self.p = own.layout.unpack(point.theta, np)
            self.guesses = _outputs_of(own, Estimate(params=self.p, states=point.mean))
        precisions = np.median(np.sum(point.tangents.sensors**2, axis=1), axis=0)
        self.has_noise = any(
            f and FILTER_NOISE * f.noise * precision < 1
            for f, precision in zip(filters, precisions)
        )
        changes = [log_density_change(f) if f else 0.0 for f in filters]
        return point.loss - self.counts @ changes

    def tuned(self) -> tuple[float, Filters]:
        """Return the least loss, by parabolas through three cutoffs."""
        centre, width = 0.0, 0.3 / np.sqrt(max(f.order for f in self.filters if f))
        for _ in range(_MOST_PARABOLAS):
            middle = self.loss(np.exp(centre), learns=True)
            low, high = (self.loss(np.exp(centre + own)) for own in (-width, width))
            bend = max(low + high - 2 * middle, abs(low - high) / 4, 1e-9)
            step = np.nan_to_num(width * (low - high) / (2 * bend))
            centre += step
            if abs(step) < width / 3:
                break
        return self.loss(np.exp(centre)), self._at(np.exp(centre))

    def whole_delays(self, dt: float) -> np.ndarray:
        """Return those in samples that are left behind the spectrum's own cutoff."""
        self.loss(1.0, learns=True)
        pairs = zip(self.problem.data.records, self.guesses)
        own = self.problem.on([unfiltered(*pair, self.filters) for pair in pairs])
        found = [getattr(k, "value", k) for k in found_delays(own, self.p, dt)[1]]
        return np.round(np.array(found, float) / dt).astype(int)

    def _at(self, factor: float) -> Filters:
        return [own and stretched(own, factor) for own in self.filters]


def _errors_are_coloured(problem: Problem, p: Params) -> bool:
    """Whether any output's one-step errors foretell the next, as filtered ones do."""
    gains, errors = 0.0, []
    for record in problem.data.records:
        before = filter_record(problem.equations, p, record).before
        mean, variance = output_moments(problem.equations, p, before, record.steps())
        errors.append(
            np.clip(np.nan_to_num((record.y - mean) / np.sqrt(variance)), -4, 4)
        )
    whole = np.vstack(errors)
    for lag in range(1, _COLOUR_LAGS + 1):
        products = np.sum(whole[lag:] * whole[:-lag], axis=0)
        gains += len(whole) / 2 * (products / np.sum(whole**2, axis=0)) ** 2
    return bool(np.any(gains > FILTER_NATS))


def _outputs_of(problem: Problem, found: Estimate) -> list[Any]:
    assert found.states is not None
    paths = np.split(found.states, np.cumsum(problem.data.lengths))
    pairs = zip(paths, problem.data.records)
    return [outputs_along(problem.equations, found.params, *own) for own in pairs]
