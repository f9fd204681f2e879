"""How sure a fit is of a grey box's parameters."""

from typing import Any

import jax
import numpy as np

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.curvature import information_axes
from sksysid._backend.core.layout import Layout, flatten
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.engines.information import structural_information
from sksysid._backend.objectives.problem import Problem
from sksysid._backend.solvers.solution import Solution
from sksysid._fitting.fitted import Fit

_AT_BOUND = 1e-2  # distance from a bound, in standard errors
_VAGUE = 0.5  # relative error from which an entangled parameter is named
_MEANINGLESS = 1e3  # relative error from which any parameter is
# All are measured with the curvature scaled to a unit diagonal, and so have no units.
_FLAT = 1e-9  # curvature that rounding and the optimiser's tolerance can account for
_LOADING = 1e-3  # share in a flat direction that involves a parameter in it
_ENTANGLED = 100.0  # inflation of a variance by the other parameters


def add_standard_errors(fit: Fit, problem: Problem, solution: Solution) -> None:
    """Add ``params_std_``, ``params_cov_``, and cautions about single parameters.

    ``problem`` holds the starting values. The covariance has a row for every entry of
    ``params_``, in its order; those of fixed entries are zero.
    """
    layout, reported = problem.layout, fit.attributes["params_"]
    params, information = solution.params, solution.information
    labels = np.array(labels_of(reported), dtype=object)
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
    # A dead time of zero is a corner, where one side shows no curvature.
    undelayed, step = _are_undelayed(problem, values)
    curvature = np.where(undelayed, np.maximum(curvature, step**-2), curvature)
    at_bound |= undelayed & (gap < _AT_BOUND * step)
    # The objective has no peak at a bound, so the others are taken with it held there.
    information = information * np.outer(~at_bound, ~at_bound)
    information[at_bound, at_bound] = curvature[at_bound]
    factor, undetermined, entangled = _invert(information, wanted)

    std, size = np.linalg.norm(factor, axis=1), np.abs(values[wanted])
    start = np.abs(layout.values[layout.index][wanted])
    undetermined |= (start > 0) & (std > _MEANINGLESS * np.maximum(size, start))
    if "lower_bound_" in fit.attributes and (entangled.any() or fit.stop_reason):
        undetermined |= _redundant(problem.at(params), wanted)
    prior_std = _prior_widths(problem, params)[wanted]
    undetermined &= ~(np.isfinite(prior_std) & (std > 0))
    vague = entangled & (std > _VAGUE * size) & ~undetermined & np.isinf(prior_std)

    root = np.zeros((len(entries), factor.shape[1]))
    root[rows] = factor
    covariance = root @ root.T
    unknown = rows[undetermined]
    covariance[unknown] = covariance[:, unknown] = 0.0
    covariance[unknown, unknown] = np.inf
    places = split_like(reported, np.arange(len(entries)))
    copied = np.concatenate(
        [*map(np.ravel, problem.model.source._reported(places).values()), []]
    ).astype(int)
    covariance = covariance[np.ix_(copied, copied)]
    fit.memory["params_root"] = root
    fit.memory["prior_std"] = np.full(len(entries), np.inf)
    fit.memory["prior_std"][rows] = prior_std
    fit.attributes["params_cov_"] = covariance
    fit.attributes["params_std_"] = split_like(reported, np.sqrt(np.diag(covariance)))

    minor = problem.model.source._minor(params, problem.units.scale)
    is_needed = ~np.array([x for name in reported for x in minor[name].flat], bool)[
        rows
    ]
    undetermined, vague = undetermined & is_needed, vague & is_needed
    at_bound = at_bound[wanted] & (is_needed | (size > _AT_BOUND * step))
    if solution.shortfall:  # the data are not to blame
        lost = ", ".join(labels[rows[undetermined | vague]])
        fit.cautions.append(
            "This is a poor optimum, or the model lacks some of the plant's dynamics: "
            f"its one-step errors are {solution.shortfall:.3g} times those of a linear "
            "regression on past samples. "
            + f"At this point it has no hold on {lost}. " * bool(lost)
            + "Try other starting values or n_init above 1, or add to the model."
        )
        undetermined, vague = np.zeros((2, len(rows)), bool)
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
            at_bound & ~undetermined & ~undelayed[wanted],
            "The estimate of {} is at a bound, where its standard error does not give "
            "a confidence interval. Widen the bound, or fix the parameter.",
        ),
    ]:
        if chosen.any():
            fit.cautions.append(text.format(", ".join(labels[rows[chosen]])))


def _are_undelayed(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Which free entries are dead times that may rightly rest on zero; and a sample."""
    layout, model = problem.layout, problem.model.source
    places: Any = layout.places(model._delay_key) if model._delayed else []
    is_delay = np.isin(np.arange(layout.size), places) & (layout.lower == 0)
    return is_delay & (values < layout.upper / 2), model.dt if model._delayed else 1.0


def _prior_widths(problem: Problem, params: Params) -> np.ndarray:
    """The standard error of each free entry by its prior alone; infinite without."""
    if not problem.model.source._has_priors:
        return np.full(problem.layout.size, np.inf)
    layout = problem.layout.at(params).unbounded()
    curvature = np.asarray(_prior_curvature(problem.model, layout, layout.start()))
    return np.where(curvature > 0, curvature, 0.0) ** -0.5


@compiled
def _prior_curvature(model: Snapshot, layout: Layout, theta: Any) -> Any:
    hessian = jax.hessian(lambda at: model.source._log_prior(layout.unpack(at)))
    return -hessian(theta).diagonal()


def _redundant(problem: Problem, wanted: np.ndarray) -> np.ndarray:
    """Which parameters can change together and leave the outputs as they are.

    The bound hides this when they rescale a state, because the prior on the first
    state then adds a little curvature.
    """
    information = structural_information(problem)
    dynamic = np.diag(information) > 0
    model = problem.model.source
    known_noise = dynamic.all() or model._known_noise and not model._noiseless
    if known_noise or not np.isfinite(information).all():
        return np.zeros(len(wanted), bool)  # that noise does fix the states' scale
    return _invert(information, wanted)[1] & dynamic[wanted]


def split_like(params: dict[str, Any], flat: np.ndarray) -> dict[str, Any]:
    """A dict with the keys, order and shapes of ``params``, from a flat array."""
    parts = np.split(flat, np.cumsum([np.size(value) for value in params.values()]))
    return {
        name: part.reshape(np.shape(value))[()]
        for (name, value), part in zip(params.items(), parts)
    }


def labels_of(params: dict[str, Any]) -> list[str]:
    return [
        f"{name}{list(index) if index else ''}"
        for name, value in params.items()
        for index in np.ndindex(np.shape(value))
    ]


def _invert(information: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """A root of the ``wanted`` variables' covariance, with the others eliminated.

    Then which of them move along a flat direction, and which others can stand in for.
    """
    information = (information + information.T) / 2
    if not np.isfinite(information).all():
        information = np.zeros_like(information)
    others = np.setdiff1d(np.arange(len(information)), wanted)
    # Nuisance variables may well be flat, as a noise that was fitted as absent is.
    nuisance, _ = _inverse_root(information[np.ix_(others, others)])
    explained = information[np.ix_(wanted, others)] @ nuisance
    own = information[np.ix_(wanted, wanted)]
    root, flat = _inverse_root(own - explained @ explained.T)
    return root, flat, np.sum(root**2, axis=1) * np.diag(own) > _ENTANGLED


def _inverse_root(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    diagonal = np.diag(information)
    axes, values = information_axes(information * np.outer(diagonal > 0, diagonal > 0))
    curved = values > _FLAT
    loading = np.linalg.norm(axes[:, ~curved], axis=1) / np.linalg.norm(axes, axis=1)
    root = axes[:, curved] / np.sqrt(values[curved]) * (diagonal > 0)[:, None]
    return root, loading > _LOADING
