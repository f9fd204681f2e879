"""The starting values of a grey-box model: the user's, its noise and its prior."""

from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Snapshot
from sksysid._backend.starts.scales import find_scales, typical_input
from sksysid._fitting.model_checks import (
    check_shapes,
    check_start,
    find_finite_state,
    is_covariance,
)
from sksysid.models._param import Entry

_NOISE_SHARE = 0.1  # of each state's and output's spread
_PRIOR_WIDTH = 100.0  # in spreads
_STATE_FLOOR, _OUTPUT_FLOOR = 1e-7, 1e-5  # the least noise, in spreads


def _entry(value: Any, free: Any) -> Entry:
    value = np.asarray(value, dtype=float)
    infinite = np.full(value.shape, np.inf)
    return Entry(value, -infinite, infinite, np.broadcast_to(free, value.shape) != 0)


def starting_entries(
    model: Any, records: list[Record], earlier: dict[str, np.ndarray] | None = None
) -> dict[str, Entry]:
    """Every entry of ``p``, checked. Free values come from ``earlier`` where it can."""
    n_inputs, n_outputs = records[0].u.shape[1], records[0].y.shape[1]
    n_states = model.n_states
    sizes = {"log_chol_Q": n_states, "log_chol_R": n_outputs}
    estimated = model._estimated_covariances() if model._additive else []

    entries = model._entries()
    for key in estimated:
        entries[key] = _entry(np.zeros((sizes[key],) * 2), np.tri(sizes[key]))
    if model._additive and model.noise == "student-t":
        entries["log_dof"] = _entry(np.log(4.0), True)
    resumed = _resume(entries, earlier or {})
    entries |= resumed
    given = _initial_state(model, n_states)
    entries |= _prior(*(given or (np.zeros(n_states), np.eye(n_states))))
    # Stand-ins give p its final structure, so that the checks compile nothing twice.
    entries["floor_Q"] = _entry(np.zeros(n_states), False)
    entries["floor_R"] = _entry(np.zeros(n_outputs), False)

    frozen, p = Snapshot(model), {name: entry.value for name, entry in entries.items()}
    check_shapes(model, p, n_inputs, n_outputs)
    level = np.nanmean(np.vstack([record.y for record in records]))
    levels = dict.fromkeys([0.0, 1.0, level, 0.5])
    candidates = [np.full(n_states, value) for value in levels]
    x = find_finite_state(frozen, p, records, [given[0]] if given else candidates)
    check_start(frozen, p, x, typical_input(records))

    scales = find_scales(frozen, p, records, x)
    # The process noise starts large enough for the states to follow the data, however
    # wrong the starting dynamics are.
    noises = {
        "log_chol_Q": np.hypot(_NOISE_SHARE * scales.state, scales.drift),
        "log_chol_R": _NOISE_SHARE * scales.output,
    }
    for key in set(estimated) - set(resumed):
        entries[key] = entries[key]._replace(value=np.diag(np.log(noises[key])))
    entries["floor_Q"] = _entry((_STATE_FLOOR * scales.state) ** 2, False)
    entries["floor_R"] = _entry((_OUTPUT_FLOOR * scales.output) ** 2, False)
    if given is None:
        entries |= _prior(scales.centre, np.diag(_PRIOR_WIDTH * scales.state))
    return entries


def _prior(mean: np.ndarray, chol: np.ndarray) -> dict[str, Entry]:
    return {"initial_mean": _entry(mean, False), "initial_chol": _entry(chol, False)}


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


def _initial_state(model: Any, n_states: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and the factor of the prior that the user gave."""
    given = getattr(model, "initial_state", None)
    if given is None:
        return None
    try:
        mean, covariance = (np.asarray(part, dtype=float) for part in given)
        mean = np.array(np.broadcast_to(mean, n_states))
        if covariance.ndim < 2:
            covariance = np.diag(np.broadcast_to(covariance, n_states))
        valid = covariance.shape == (n_states, n_states) and is_covariance(covariance)
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(mean).all()):
        raise ValueError(
            f"initial_state is {given!r}. Give a pair: the mean of the {n_states} "
            "states, and their positive variances or covariance matrix."
        )
    return mean, np.linalg.cholesky(covariance)
