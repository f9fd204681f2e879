"""What the user said of each pair of a `ProcessModel`, checked against the data."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._core.equations import Params
from sksysid._data.dataset import Dataset
from sksysid._fit.process.lag_chain import Form
from sksysid._fit.process.plant import COLUMNS, state_owners, table_of
from sksysid.models import StateSpaceModel
from sksysid.models._param import (
    Param,
    check_param,
    declared,
    log_density,
    unsigned_param,
)

_MOST_POLES, _MOST_FOUND_POLES = 4, 3


class Choices(NamedTuple):
    """The forms that one path may take."""

    plain: Form  # which the search starts from
    is_open: Form  # which of its fields the data may change
    most_poles: int

    def allow(self, form: Form) -> bool:
        is_obeyed = all(
            is_open or own == given
            for own, given, is_open in zip(form, self.plain, self.is_open)
        )
        return is_obeyed and not form.is_empty and form.n_poles <= self.most_poles


class PathStructure(NamedTuple):
    """The arrays have axes for the outputs and the inputs, and rows as in `Form`."""

    forms: np.ndarray
    is_open: np.ndarray  # which of their entries the data choose
    most_poles: int
    may_skew: np.ndarray  # whether a dead time may fall below zero
    disturbances: list[str]
    dt: float
    given: np.ndarray  # the user's values, or NaN
    limits: np.ndarray  # the lower bounds, and then the upper ones
    priors: dict[str, tuple[Any, np.ndarray]]  # log-densities, and the values they read

    def choices(self, output: int) -> list[Choices]:
        """Return those of each path into an output."""
        rows = zip(self.forms[output].tolist(), self.is_open[output].tolist())
        return [Choices(Form(*a), Form(*b), self.most_poles) for a, b in rows]

    def log_prior(self, output: int, own: Params) -> float:
        """Return that of one output's values, with the others at the user's."""
        total = 0.0
        for name, (density, values) in self.priors.items():
            for row in own[name] if own[name].ndim == values.ndim else [own[name]]:
                whole = values.copy()
                whole[output][..., : row.shape[-1]] = row
                total += float(density(whole))
        return total


def for_pairs(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a setting for all, for each output or for each pair, in the full shape."""
    values = np.array(given, dtype=object)
    if values.shape not in (shape[:k] for k in range(len(shape) + 1)):
        pairs = f", or {shape} for each pair" if len(shape) > 1 else ""
        raise ValueError(
            f"{name} has the shape {values.shape}, but the data need {shape[:1]} for "
            f"each output{pairs}. Give that, or one value for all."
        )
    return np.broadcast_to(values.T, shape[::-1]).T


def check_count_of_poles(count: Any, integrator: bool, underdamped: bool) -> None:
    least = 2 if underdamped else 0 if integrator else 1
    is_count = not isinstance(count, bool) and count in range(least, _MOST_POLES + 1)
    if not (is_count or count == "auto"):
        raise ValueError(
            f"n_poles={count!r} is not valid. Give a whole number from {least} to "
            f'{_MOST_POLES}, or "auto". An underdamped pair needs 2, and only an '
            "integrator can do without any."
        )


def structure_of(
    model: StateSpaceModel, dataset: Dataset, n_states: int | None
) -> PathStructure:
    shape, dt = (len(dataset.output_names), len(dataset.input_names)), dataset.dt or 1.0
    paths = np.ones(shape, bool) if model.paths is None else np.array(model.paths, bool)
    if paths.shape != shape:
        raise ValueError(
            f"paths has the shape {paths.shape}, but the data need {shape}: a row for "
            "each output, and a column for each input."
        )
    for name, row in zip(dataset.output_names, paths):
        if not row.any():
            raise ValueError(
                f"paths leaves the output {name!r} with no path from any input. Allow "
                "it one, or leave that output out of y."
            )
    forms, is_open, n_poles = _forms(model, paths, n_states)
    entries = {name: _entry(model, name, shape, n_poles) for name in COLUMNS}
    # The search may compare a form with one that has more lags than any path.
    spare = [(0, 0), (0, 0), (0, max(_MOST_FOUND_POLES - n_poles, 1))]
    given, lower, upper = (
        np.pad(
            table_of({k: e[i] for k, e in entries.items()}, forms, dt),
            spare,
            constant_values=absent,
        )
        for i, absent in enumerate([np.nan, -np.inf, np.inf])
    )
    priors = {}
    for name, prior in declared(model.params, "prior").items():
        priors[name] = (
            log_density(name, prior, entries[name][0].shape),
            entries[name][0],
        )
    disturbances = for_pairs("disturbance", model.disturbance, shape[:1]).tolist()
    limits = np.array([lower, upper])
    # A skew does the work of a small zero, so it is open where the zero is.
    may_skew = is_open[..., 1] & model.delay & ("dead_time" not in (model.params or {}))
    return PathStructure(
        forms, is_open, n_poles, may_skew, disturbances, dt, given, limits, priors
    )


def _forms(
    model: StateSpaceModel, paths: np.ndarray, n_states: int | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the plainest forms, their open entries, and the most lags in a path.

    Whatever else the user has said keeps its meaning, and so settles some choices.
    """
    given = np.dstack(
        [for_pairs(k, getattr(model, k), paths.shape) for k in Form._fields]
    )
    is_open, params = given == "auto", model.params or {}
    implied = [0, "zero_time_constant" in params, False, "damping" in params]
    given = np.where(is_open, implied, given)
    for (count, _, *flags), is_counted in zip(given[paths], is_open[paths][:, 0]):
        check_count_of_poles("auto" if is_counted else count, *flags)
    forms, is_counted = given.astype(int), is_open[..., 0] & paths
    forms[~paths], is_open[~paths] = 0, False
    least = np.where(forms[..., 3], 2, 1 - forms[..., 2])
    forms[is_counted, 0], most = least[is_counted], _MOST_FOUND_POLES
    is_open &= np.logical_not(implied)
    if "gain" in params or "time_constant" in params or n_states is not None:
        is_open[..., 2] = False
    counts = [] if n_states is None else [*range(1, _MOST_POLES + 1)]
    if "time_constant" in params:
        is_open[..., 3] = False
        lags = params["time_constant"]
        entry = check_param("time_constant", lags)
        if (width := max(np.shape(own)[-1:] or (1,) for own in entry)[0]) > 1:
            most = min(width, _MOST_POLES)
        elif not entry.free.all() or getattr(lags, "prior", None) is not None:
            counts = [1]
    for count in counts:
        even = forms.copy()
        even[is_counted, 0] = np.maximum(count, least[is_counted])
        if n_states in (None, len(state_owners(even))):
            forms, is_open[..., 0] = even, False
            break
    return forms, is_open, max(forms[..., 0].max(), most * is_open[..., 0].any())


def _entry(
    model: StateSpaceModel, name: str, shape: tuple[int, ...], n_poles: int
) -> tuple[np.ndarray, ...]:
    """Return a parameter's values and bounds in its full shape. Fixed ones meet."""
    shape = (*shape, n_poles) if name == "time_constant" else shape
    given = (model.params or {}).get(name)
    if name == "dead_time" and not model.delay:
        given = Param(0.0, fixed=True)
    param = (
        given if isinstance(given, Param) else Param(0.0 if given is None else given)
    )
    if name == "dead_time":
        param = unsigned_param(param, name)
    entry = check_param(name, param)
    try:
        value, lower, upper, free = (np.broadcast_to(part, shape) for part in entry)
    except ValueError:
        raise ValueError(
            f"params[{name!r}] has the shape {entry.value.shape}, but the data need "
            f"{shape}. Give that, or one value for all paths."
        ) from None
    if name in ("time_constant", "damping"):
        if given is not None and np.any(np.where(free, upper, value) <= 0):
            raise ValueError(f"params[{name!r}] must be positive, got {given!r}.")
        lower = np.maximum(lower, 0.0)
    bounds = (np.where(free, bound, value) for bound in (lower, upper))
    return value * (np.nan if given is None else 1.0), *bounds
