"""How sure a fit is of a grey box's parameters."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sksysid._backend.core.compiler import compiled
from sksysid._backend.core.curvature import inverse_root
from sksysid._backend.core.layout import Layout, flatten
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.information import structural_information
from sksysid._backend.solvers.solution import Solution
from sksysid.models._equations import ModelEquations
from sksysid.models.physical.report import FittedPhysical

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel
    from sksysid.models.physical.binding import BoundPhysical

_AT_BOUND = 1e-2  # distance from a bound, in standard errors
_VAGUE = 0.5  # relative error from which an entangled parameter is named
_MEANINGLESS = 1e3  # relative error from which any parameter is
# Both are measured with the curvature scaled to a unit diagonal, and so have no units.
_LOADING = 1e-3  # share in a flat direction that involves a parameter in it
_ENTANGLED = 100.0  # inflation of a variance by the other parameters


def add_standard_errors(
    bound: "BoundPhysical", fit: FittedPhysical, problem: Problem, solution: Solution
) -> None:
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
    undelayed, step = _are_undelayed(bound.equations.model, layout, values)
    curvature = np.where(undelayed, np.maximum(curvature, step**-2), curvature)
    at_bound |= undelayed & (gap < _AT_BOUND * step)
    # The objective has no peak at a bound, so the others are taken with it held there.
    information = information * np.outer(~at_bound, ~at_bound)
    information[at_bound, at_bound] = curvature[at_bound]
    factor, undetermined, entangled = _invert(information, wanted)

    std, size = np.linalg.norm(factor, axis=1), np.abs(values[wanted])
    start = np.abs(layout.values[layout.index][wanted])
    undetermined |= (start > 0) & (std > _MEANINGLESS * np.maximum(size, start))
    if problem.variational and (entangled.any() or fit.stop_reason):
        undetermined |= _redundant(problem.at(params), wanted)
    prior_std = _prior_widths(bound.equations, layout.at(params))[wanted]
    undetermined &= ~(np.isfinite(prior_std) & (std > 0))
    vague = entangled & (std > _VAGUE * size) & ~undetermined & np.isinf(prior_std)

    root = np.zeros((len(entries), factor.shape[1]))
    root[rows] = factor
    covariance = root @ root.T
    unknown = rows[undetermined]
    covariance[unknown] = covariance[:, unknown] = 0.0
    covariance[unknown, unknown] = np.inf
    places = split_like(reported, np.arange(len(entries)))
    copied = np.r_[*map(np.ravel, bound.reported(places).values()), []].astype(int)
    covariance = covariance[np.ix_(copied, copied)]
    fit.params_root, fit.prior_std = root, np.full(len(entries), np.inf)
    fit.prior_std[rows] = prior_std
    fit.attributes["params_cov_"] = covariance
    fit.attributes["params_std_"] = split_like(reported, np.sqrt(np.diag(covariance)))

    minor = bound.minor(params, problem.data.units.scale)
    is_minor = np.array([x for name in reported for x in minor[name].flat], bool)
    is_needed = ~is_minor[rows]
    undetermined, vague = undetermined & is_needed, vague & is_needed
    at_bound = at_bound[wanted] & (is_needed | (size > _AT_BOUND * step))
    if solution.shortfall:  # the data are not to blame
        lost = ", ".join(labels[rows[undetermined | vague]])
        hold = f"At this point it has no hold on {lost}. " if lost else ""
        fit.cautions.append(
            "This is a poor optimum, or the model lacks some of the plant's dynamics: "
            f"its one-step errors are {solution.shortfall:.3g} times those of a linear "
            f"regression on past samples. {hold}Try other starting values or n_init "
            "above 1, or add to the model."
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


def _are_undelayed(
    model: "StateSpaceModel", layout: Layout, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """Which free entries are dead times that may rightly rest on zero; and a sample."""
    places: Any = layout.places(model._delay_key) if model._delayed else []
    is_delay = np.isin(np.arange(layout.size), places) & (layout.lower == 0)
    return is_delay & (values < layout.upper / 2), model.dt if model._delayed else 1.0


def _prior_widths(equations: ModelEquations, layout: Layout) -> np.ndarray:
    """Return each free entry's standard error by its prior alone; infinite without."""
    if not equations.model._has_priors:
        return np.full(layout.size, np.inf)
    layout = layout.unbounded()
    curvature = np.asarray(_prior_curvature(equations, layout, layout.start()))
    return np.where(curvature > 0, curvature, 0.0) ** -0.5


@compiled
def _prior_curvature(equations: ModelEquations, layout: Layout, theta: Any) -> Any:
    hessian = jax.hessian(lambda at: equations.model._log_prior(layout.unpack(at)))
    return -hessian(theta).diagonal()


def _redundant(problem: Problem, wanted: np.ndarray) -> np.ndarray:
    """Which parameters can change together and leave the outputs as they are.

    The bound hides this when they rescale a state, because the prior on the first
    state then adds a little curvature.
    """
    information = structural_information(problem)
    dynamic = np.diag(information) > 0
    traits = problem.traits
    known_noise = dynamic.all() or traits.known_noise and not traits.noiseless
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
    """Return a root of the inverse, and which variables lie along a flat direction."""
    is_curved = np.diag(information) > 0
    root, flat = inverse_root(np.where(np.outer(is_curved, is_curved), information, 0))
    scale = np.sqrt(np.where(is_curved, np.diag(information), 0) + 1e-300)
    loading = np.linalg.norm(flat * scale[:, None], axis=1)
    return np.where(is_curved[:, None], root, 0.0), loading > _LOADING
