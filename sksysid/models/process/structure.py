"""What the user said of each pair of a `ProcessModel`, checked against the data."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sksysid._backend.core.equations import Params
from sksysid._data.dataset import Dataset
from sksysid.models._param import Param, check_param, declared, log_density
from sksysid.models.physical.dead_time import delay_param
from sksysid.models.process.lag_chain import Form
from sksysid.models.process.plant import table_of

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel

_MOST_POLES, _MOST_FOUND_POLES = 4, 3


class PathStructure(NamedTuple):
    """The arrays have axes for the outputs and the inputs, and rows as in `Form`."""

    forms: np.ndarray
    growing: np.ndarray  # where the number of lags is to be found
    disturbances: list[str]
    dt: float
    given: np.ndarray  # the user's values, or NaN
    limits: np.ndarray  # the lower bounds, and then the upper ones
    priors: dict[str, tuple[Any, np.ndarray]]  # log-densities, and the values they read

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


def structure_of(model: "StateSpaceModel", dataset: Dataset) -> PathStructure:
    shape, dt = (len(dataset.output_names), len(dataset.input_names)), dataset.dt or 1.0
    counts, *flags = (for_pairs(k, getattr(model, k), shape) for k in Form._fields)
    for settings in zip(counts.flat, flags[1].flat, flags[2].flat):
        check_count_of_poles(*settings)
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
    growing = (counts == "auto") & paths
    least = np.where(flags[2], 2, np.where(flags[1], 0, 1))
    forms = np.dstack([np.where(counts == "auto", least, counts), *flags]).astype(int)
    forms[~paths] = 0
    n_poles = max(forms[..., 0].max(), _MOST_FOUND_POLES if growing.any() else 0)
    entries = {name: _entry(model, name, shape, n_poles) for name in model._names}
    given, lower, upper = (
        # One more lag than any path has gives each row a column for them.
        np.pad(
            table_of({k: e[i] for k, e in entries.items()}, forms, dt),
            [(0, 0), (0, 0), (0, max(1 - n_poles, 0))],
        )
        for i in range(3)
    )
    priors = {}
    for name, prior in declared(model.params, "prior").items():
        priors[name] = (
            log_density(name, prior, entries[name][0].shape),
            entries[name][0],
        )
    disturbances = for_pairs("disturbance", model.disturbance, shape[:1]).tolist()
    limits = np.array([lower, upper])
    return PathStructure(forms, growing, disturbances, dt, given, limits, priors)


def _entry(
    model: "StateSpaceModel", name: str, shape: tuple[int, ...], n_poles: int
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
        param = delay_param(param, name)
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
