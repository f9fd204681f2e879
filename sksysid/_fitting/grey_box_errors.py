"""Standard errors of a grey-box model's parameters, by name."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.layout import flatten
from sksysid._backend.core.model import Params
from sksysid._backend.engines.information import structural_information
from sksysid._backend.objectives.problem import Task
from sksysid._fitting.result import Fit
from sksysid._fitting.standard_errors import invert_information

_AT_BOUND = 1e-2  # distance from a bound, in standard errors
_VAGUE = 0.5  # relative error from which an entangled parameter is named
_MEANINGLESS = 1e3  # relative error from which any parameter is


def add_standard_errors(
    fit: Fit, task: Task, params: Params, information: np.ndarray | None
) -> None:
    """Add ``params_std_``, ``params_cov_``, and cautions about single parameters.

    ``task`` holds the starting values. The covariance has a row for every entry of
    ``params_``, in its order; those of fixed entries are zero.
    """
    layout, reported = task.layout, fit.attributes["params_"]
    labels = np.array(_labels(reported), dtype=object)
    positions = layout.unflatten(np.arange(len(layout.values)))
    entries = np.array([i for name in reported for i in positions[name].ravel()], int)
    rows = np.flatnonzero(np.isin(entries, layout.index))
    wanted = np.searchsorted(layout.index, entries[rows])
    if information is None:
        information = np.zeros((layout.size, layout.size))

    values = flatten(params)[layout.index]
    gap = np.minimum(values - layout.lower, layout.upper - values)
    curvature = np.abs(np.diag(information))
    at_bound = (curvature > 0) & (gap < _AT_BOUND / np.sqrt(curvature + 1e-300))
    # The objective has no peak at a bound, so the others are taken with it held there.
    information = information * np.outer(~at_bound, ~at_bound)
    information[at_bound, at_bound] = curvature[at_bound]
    factor, undetermined, entangled = invert_information(information, wanted)

    std, size = np.linalg.norm(factor, axis=1), np.abs(values[wanted])
    start = np.abs(layout.values[layout.index][wanted])
    undetermined |= (start > 0) & (std > _MEANINGLESS * np.maximum(size, start))
    if "lower_bound_" in fit.attributes and (entangled.any() or fit.stop_reason):
        undetermined |= _redundant(replace(task, layout=layout.at(params)), wanted)
    vague = entangled & (std > _VAGUE * size) & ~undetermined

    root = np.zeros((len(entries), factor.shape[1]))
    root[rows] = factor
    covariance = root @ root.T
    unknown = rows[undetermined]
    covariance[unknown] = covariance[:, unknown] = 0.0
    covariance[unknown, unknown] = np.inf
    fit.memory["params_root"] = root
    fit.attributes["params_cov_"] = covariance
    fit.attributes["params_std_"] = split_like(reported, np.sqrt(np.diag(covariance)))

    where = "Where the optimiser stopped, the" if fit.stop_reason else "The"
    for chosen, text in [
        (
            undetermined,
            where + " data cannot determine {}, so the standard error is infinite. Fix "
            "a parameter with Param(value, fixed=True), or combine those that only act "
            "together.",
        ),
        (
            vague,
            "The data can hardly determine {} apart from other parameters. Fix one "
            "with Param(value, fixed=True), or record a richer experiment.",
        ),
        (
            at_bound[wanted] & ~undetermined,
            "The estimate of {} is at a bound, where its standard error does not give "
            "a confidence interval. Widen the bound, or fix the parameter.",
        ),
    ]:
        if chosen.any():
            fit.cautions.append(text.format(", ".join(labels[rows[chosen]])))


def _redundant(task: Task, wanted: np.ndarray) -> np.ndarray:
    """Which parameters can change together and leave the outputs as they are.

    The bound hides this when they rescale a state, because the prior on the first
    state then adds a little curvature.
    """
    information = structural_information(task)
    dynamic = np.diag(information) > 0
    model: Any = task.frozen.model
    given = getattr(model, "process_noise", None)
    known_noise = dynamic.all() or not (given is None or callable(given))
    if known_noise or not np.isfinite(information).all():
        return np.zeros(len(wanted), bool)  # that noise does fix the states' scale
    return invert_information(information, wanted).undetermined & dynamic[wanted]


def split_like(params: dict[str, Any], flat: np.ndarray) -> dict[str, Any]:
    """A dict with the keys, order and shapes of ``params``, from a flat array."""
    parts = np.split(flat, np.cumsum([np.size(value) for value in params.values()]))
    return {
        name: part.reshape(np.shape(value))[()]
        for (name, value), part in zip(params.items(), parts)
    }


def _labels(params: dict[str, Any]) -> list[str]:
    return [
        f"{name}{list(index) if index else ''}"
        for name, value in params.items()
        for index in np.ndindex(np.shape(value))
    ]
