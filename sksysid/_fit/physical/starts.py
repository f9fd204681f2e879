"""A grey box's start: the user's values, and a noise and a prior scaled to the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksysid._core.equations import Equations, Params
from sksysid._core.layout import Entry, Layout, unbounded_entry
from sksysid._core.records import Record, Step, stacked
from sksysid._core.system import STATE_FLOOR
from sksysid._core.units import Units
from sksysid._data.dataset import Dataset
from sksysid._filters.extended import Linearisation, linearise, prior_belief
from sksysid._fit.physical.checks import (
    FirstState,
    check_shapes,
    check_start,
    check_variances,
    declared_state,
    find_finite_state,
)
from sksysid.models import StateSpaceModel
from sksysid.models._curve import curves_in, smoothing_entries
from sksysid.models._equations import ModelEquations

_NOISE_SHARE = 0.1  # of each state's and output's spread
_HIDDEN_SHARE = 0.01  # of the moves of a state that only a curve shows
_SCATTER = 0.5  # of further starts, relative to each value or in its logarithm
_PRIOR_WIDTH = 100.0  # in spreads
_OUTPUT_FLOOR = 1e-5  # the least noise, in spreads

_LONGEST_HORIZON = 200
_REST_WEIGHT = 0.01  # of staying at rest, against matching the mean output


def starting_entries(
    model: StateSpaceModel,
    records: list[Record],
    dataset: Dataset,
    units: Units,
    earlier: Params,
) -> tuple[ModelEquations, dict[str, Entry]]:
    """Return the equations, checked and frozen, and every entry of their ``p``.

    ``records`` may be an excerpt. Free values come from ``earlier`` where they can.
    """
    n_states, n_outputs = model.n_states, records[0].y.shape[1]
    given = declared_state(model, n_records := len(dataset.sources))
    equations = ModelEquations.of(model, model._constants_for(records, dataset.dt))
    if given:
        equations = _knowing(given, equations)
    model, traits = equations.model, equations.traits
    sizes = {"log_chol_Q": n_states, "log_chol_R": n_outputs}
    estimated = model._estimated_covariances() if traits.additive else {}

    entries = model._entries() | model._offset_entries(records)
    entries |= smoothing_entries(model.params)
    for name in model._per_record:
        entries[name] = Entry(*(np.stack([a] * n_records) for a in entries[name]))
    for key, diagonal in estimated.items():
        free = (np.eye if diagonal else np.tri)(sizes[key])
        entries[key] = unbounded_entry(0 * free, free)
    if traits.additive and model.noise == "student-t":
        entries["log_dof"] = unbounded_entry(np.log(4.0), True)
    resumed = _resume(entries, earlier)
    entries |= resumed
    entries |= _prior(np.zeros(n_states), np.eye(n_states))
    if given:
        entries |= _prior(given.mean, given.factor(np.ones(n_states)))
    # Stand-ins give p its final structure, so that the checks compile nothing twice.
    entries["floor_Q"] = unbounded_entry(np.full(n_states, 1e-100), False)
    entries["floor_R"] = unbounded_entry(np.zeros(n_outputs), False)

    p = {name: entry.value for name, entry in entries.items()}
    step = (whole := stacked(records)).typical_step()
    check_shapes(equations, p, step, n_outputs)
    equations = equations.frozen(p, whole)
    level = np.nanmean(np.vstack([record.y for record in records]))
    levels = dict.fromkeys([0.0, 1.0, level, 0.5])
    usual = candidates = [np.full(n_states, value) for value in levels]
    if given:
        candidates = [np.nan_to_num(prior_belief(equations, p, records[0]).mean)]
    x = find_finite_state(equations, p, records, candidates)
    check_start(equations, p, x, step)

    scales = find_scales(equations, p, records, units, x)
    if traits.varying_noise:
        check_variances(equations, p, records, [scales.centre, *usual])
    # The process noise starts large enough for the states to follow the data, however
    # wrong the starting dynamics are.
    noises = {
        "log_chol_Q": np.hypot(_NOISE_SHARE * scales.state, scales.drift),
        "log_chol_R": _NOISE_SHARE * scales.output,
    }
    for key in set(estimated) - set(resumed):
        entries[key] = entries[key]._replace(value=np.diag(np.log(noises[key])))
    floor = STATE_FLOOR * scales.state
    if traits.deterministic:  # a state that starts small may grow, and so would this
        floor = np.minimum(floor, STATE_FLOOR * np.where(x == 0, np.inf, np.abs(x)))
    entries["floor_Q"] = unbounded_entry(floor**2, False)
    entries["floor_R"] = unbounded_entry((_OUTPUT_FLOOR * scales.output) ** 2, False)
    if curves_in(model.params) and "log_chol_Q" in estimated:
        masks = _behind_curves(equations, p, [scales.centre, *usual], step)
        own, is_new = entries["log_chol_Q"], "log_chol_Q" not in resumed
        entries["log_chol_Q"] = _quieted(
            own, masks[0] & is_new, masks[1], scales, floor
        )
    if given is None:
        entries |= _prior(scales.centre, np.diag(_PRIOR_WIDTH * scales.state))
    else:
        mean = x if model._first_state_varies else given.mean
        entries |= _prior(mean, given.factor(entries["floor_Q"].value))
    return equations, entries


def _behind_curves(
    equations: ModelEquations, p: Params, states: list[np.ndarray], step: Step
) -> tuple[np.ndarray, np.ndarray]:
    """Return which states the outputs show only through a curve, and which to still.

    Those integrate, while others can take the noise. A random walk along an unknown
    curve can mimic any disturbance, and leaves the curve without a meaning.
    """
    shown, integrates = [], np.ones(len(states[0]), bool)
    for slope in 0.0, 0.01:
        curves = {
            k: p[k].mean() + slope * np.linspace(0, 1, p[k].size).reshape(p[k].shape)
            for k in curves_in(equations.model.params)
        }
        found = [linearise(equations, p | curves, x, step) for x in states]
        links = np.any([own.A != 0 for own in found], axis=0) + np.eye(len(integrates))
        reach = np.linalg.matrix_power(links, len(links))
        shown.append(np.any([(own.C != 0) @ reach for own in found], axis=(0, 1)))
        integrates &= np.all([abs(np.diag(own.A) - 1) < 1e-12 for own in found], axis=0)
    hidden = shown[1] & ~shown[0]
    return hidden, hidden & integrates & shown[0].any()


def _quieted(
    noise: Entry,
    hidden: np.ndarray,
    still: np.ndarray,
    scales: "Scales",
    floor: np.ndarray,
) -> Entry:
    """If a hidden state wandered at first, no slope of a flat curve could pay."""
    quiet = _HIDDEN_SHARE * np.hypot(_HIDDEN_SHARE * scales.state, scales.drift)
    logs = np.where(hidden, np.log(quiet), np.diag(noise.value))
    logs, is_free = np.where(still, np.log(floor), logs), np.outer(~still, ~still)
    value = np.tril(noise.value, -1) * is_free + np.diag(logs)
    return noise._replace(value=value, free=noise.free & is_free)


def _knowing(given: FirstState, equations: ModelEquations) -> ModelEquations:
    traits, known = equations.traits, np.diag(given.covariance) == 0
    is_certain = bool(known.all()) and traits.noiseless and not traits.linear
    traits = replace(traits, known_state=bool(known.any()), deterministic=is_certain)
    return replace(equations, traits=traits).with_constants(first_states=given.rows)


def _prior(mean: np.ndarray, chol: np.ndarray) -> dict[str, Entry]:
    return {
        "initial_mean": unbounded_entry(mean, False),
        "initial_chol": unbounded_entry(chol, False),
    }


def _resume(entries: dict[str, Entry], earlier: dict[str, Any]) -> dict[str, Entry]:
    """The entries that an earlier fit has too, within today's bounds."""
    return {
        name: entry._replace(
            value=np.where(
                entry.free,
                np.clip(earlier[name], entry.lower, entry.upper),
                entry.value,
            )
        )
        for name, entry in entries.items()
        if name in earlier and np.shape(earlier[name]) == entry.value.shape
    }


def scatter(layout: Layout, rng: np.random.Generator) -> Params:
    """A random start around the layout's own."""
    start = layout.start()
    spread = np.where(layout.bounded, 2.0, np.where(start == 0, 1.0, np.abs(start)))
    return layout.unpack(
        start + _SCATTER * spread * rng.standard_normal(len(start)), np
    )


class Scales(NamedTuple):
    centre: np.ndarray  # a state near rest that gives the mean output
    state: np.ndarray  # the change of each state that moves an output by its spread
    output: np.ndarray
    drift: np.ndarray  # how far typical inputs move the state from the centre in a step


def find_scales(
    model: Equations, p: Params, records: list[Record], units: Units, x: np.ndarray
) -> Scales:
    """Search from the state ``x``, by Gauss-Newton steps of least norm."""
    whole, outputs = stacked(records), slice(units.n_outputs)
    typical = whole.typical_step()
    y_mean = units.centre[outputs]
    y_scale = units.scale[outputs]
    horizon = _horizon(records, y_scale, len(x))

    def misfit(x: np.ndarray, at: Linearisation, scale: np.ndarray) -> np.ndarray:
        motion = _REST_WEIGHT * (at.x_next - x) / scale
        return np.concatenate([(at.y - y_mean) / y_scale, motion])

    here = linearise(model, p, x, typical)
    for _ in range(20):
        scale = _state_scale(here, x, y_scale, horizon)
        residual = misfit(x, here, scale)
        rest = _REST_WEIGHT * (here.A - np.eye(len(x))) / scale[:, None]
        jacobian = np.vstack([here.C / y_scale[:, None], rest]) * scale
        if not np.isfinite(jacobian).all():
            break
        step = -scale * np.linalg.lstsq(jacobian, residual, rcond=1e-5)[0]
        for length in 0.5 ** np.arange(20):
            moved = x + length * step
            there = linearise(model, p, moved, typical)
            distance = np.linalg.norm(misfit(moved, there, scale))
            if there.is_finite() and distance < 0.99 * np.linalg.norm(residual):
                x, here = moved, there
                break
        else:
            break
    rows = np.linspace(0, len(whole) - 1, 8).astype(int)
    probes = [whole.read(row, row + 1).typical_step() for row in rows]
    moves = [linearise(model, p, x, probe).x_next - x for probe in probes]
    drift = np.median(np.abs(np.nan_to_num(moves)), axis=0)
    return Scales(x, _state_scale(here, x, y_scale, horizon), y_scale, drift)


def _horizon(records: list[Record], y_scale: np.ndarray, n_states: int) -> int:
    """About the number of samples in which an output moves by its spread."""
    changes = np.vstack([np.diff(record.y, axis=0) for record in records]) / y_scale
    changes = changes[np.isfinite(changes)]
    pace = np.sqrt(np.mean(changes**2)) if changes.size else 1.0
    return n_states + int(1 / max(pace, 1 / _LONGEST_HORIZON))


def _state_scale(
    at: Linearisation, x: np.ndarray, y_scale: np.ndarray, horizon: int
) -> np.ndarray:
    fallback = np.maximum(np.abs(x), 1.0)  # for states that no output shows
    if not at.is_finite():
        return fallback
    A = at.A / max(1.0, np.abs(np.linalg.eigvals(at.A)).max())
    response, effect = at.C / y_scale[:, None], np.zeros(len(x))
    for _ in range(horizon):
        effect = np.maximum(effect, np.abs(response).max(axis=0))
        response = response @ A
    return np.where(effect > 0, 1 / effect, fallback)
