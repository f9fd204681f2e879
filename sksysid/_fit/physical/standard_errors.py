"""How sure a fit is of a grey box's parameters."""

from typing import Any

import jax
import numpy as np

from sksysid._core.compiler import compiled_in_haste
from sksysid._core.layout import Layout, flatten
from sksysid._engines.linearised import structural_information
from sksysid._engines.problem import Problem
from sksysid._fit.physical.report import FittedPhysical
from sksysid._optimize.solution import Solution
from sksysid._uncertainty.covariance import (
    error_attributes,
    labels_of,
    parameter_errors,
    parameter_warnings,
)
from sksysid.models import StateSpaceModel
from sksysid.models._curve import curves_in
from sksysid.models._equations import ModelEquations

_AT_BOUND = 1e-2  # distance from a bound, in standard errors
_MEANINGLESS = 1e3  # relative error from which any parameter is
_CONFOUNDED = (
    "The data cannot determine {} apart from the curve {}: the two are confounded, and "
    "only their joint effect is known. Leave that effect to the curve, or fix the "
    "parameter with Param(value, fixed=True)."
)


def add_standard_errors(
    equations: ModelEquations,
    fit: FittedPhysical,
    problem: Problem,
    solution: Solution,
    confounded: dict[str, np.ndarray],
) -> None:
    """Add ``params_std_``, ``params_cov_``, and warnings about single parameters.

    ``problem`` holds the starting values. The covariance has a row for every entry of
    ``params_``, in its order; those of fixed entries are zero. ``confounded`` has the
    entries of ``p`` that each curve can stand in for.
    """
    layout, reported = problem.layout, fit.attributes["params_"]
    params, information = solution.params, solution.information
    curves = curves_in(fit.model.params)
    names = np.repeat([*reported], [np.size(own) for own in reported.values()]).tolist()
    labels = np.array(labels_of(reported), dtype=object)
    in_curve = np.array([name in curves for name in names], bool)
    labels[in_curve] = [f"the curve {name}" for name in names if name in curves]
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
    undelayed, step = _are_undelayed(equations.model, layout, values)
    curvature = np.where(undelayed, np.maximum(curvature, step**-2), curvature)
    at_bound |= undelayed & (gap < _AT_BOUND * step)
    errors = parameter_errors(information, wanted, at_bound, curvature)
    factor, undetermined, entangled = errors

    std, size = np.linalg.norm(factor, axis=1), np.abs(values[wanted])
    start = np.abs(layout.values[layout.index][wanted])
    single = ~in_curve[rows]  # a curve's coefficients mean nothing one by one
    undetermined |= (
        single & (start > 0) & (std > _MEANINGLESS * np.maximum(size, start))
    )
    if problem.variational and ((single & entangled).any() or fit.stop_reason):
        undetermined |= single & _redundant(problem.at(params), wanted)
    prior_std = _prior_widths(equations, layout.at(params))[wanted]
    prior_std[~single] = np.inf
    has_prior, bounded = np.isfinite(prior_std) & (std > 0), at_bound & ~undelayed
    errors = errors._replace(undetermined=undetermined)
    flags = errors.flags(size, has_prior, bounded[wanted])
    flags[1:] &= single
    undetermined, vague, _ = flags.copy()
    unknown = np.isin(np.arange(len(entries)), rows[undetermined])
    for name, own in confounded.items():
        lost = np.isin(entries, own) & ~np.isin(entries, entries[rows[has_prior]])
        if lost.any() and not solution.shortfall:
            fit.warnings.append(_CONFOUNDED.format(", ".join(labels[lost]), name))
            lost |= np.isin(entries, positions[name])
            unknown |= lost
            flags[:, lost[rows]] = False

    root = np.zeros((len(entries), factor.shape[1]))
    root[rows] = factor
    fit.params_root, fit.prior_std = root, np.full(len(entries), np.inf)
    fit.prior_std[rows] = prior_std
    fit.attributes |= error_attributes(reported, root, np.flatnonzero(unknown))
    if solution.shortfall:  # the data are not to blame
        loose = ", ".join(dict.fromkeys(labels[rows[undetermined | vague]]))
        hold = f"At this point it has no hold on {loose}. " if loose else ""
        fit.warnings.append(
            "This is a poor optimum, or the model lacks some of the plant's dynamics: "
            f"its one-step errors are {solution.shortfall:.3g} times those of a linear "
            f"regression on past samples. {hold}Try other starting values or n_init "
            "above 1, or add to the model."
        )
        flags[:2] = False
    fit.warnings += parameter_warnings(labels[rows], flags, not fit.stop_reason)


def _are_undelayed(
    model: StateSpaceModel, layout: Layout, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """Which free entries are dead times that may rightly rest on zero; and a sample."""
    places: Any = layout.places("input_delay") if model._delayed else []
    is_delay = np.isin(np.arange(layout.size), places) & (layout.lower == 0)
    return is_delay & (values < layout.upper / 2), model.dt or 1.0


def _prior_widths(equations: ModelEquations, layout: Layout) -> np.ndarray:
    """Return each free entry's standard error by its prior alone; infinite without."""
    if not equations.model._has_priors:
        return np.full(layout.size, np.inf)
    layout = layout.unbounded()
    curvature = np.asarray(_prior_curvature(equations, layout, layout.start()))
    return np.where(curvature > 0, curvature, 0.0) ** -0.5


@compiled_in_haste
def _prior_curvature(equations: ModelEquations, layout: Layout, theta: Any) -> Any:
    hessian = jax.hessian(lambda at: equations.model._log_prior(layout.unpack(at)))
    return -hessian(theta).diagonal()


def _redundant(problem: Problem, wanted: np.ndarray) -> np.ndarray:
    """Which parameters can change together and leave the outputs as they are.

    The bound hides this when they rescale a state, because the prior on the first
    state then adds a little curvature.
    """
    try:
        information = structural_information(problem)
    except np.linalg.LinAlgError:
        return np.zeros(len(wanted), bool)
    dynamic = np.diag(information)[: problem.layout.size] > 0
    traits = problem.traits
    known_noise = dynamic.all() or traits.known_noise and not traits.noiseless
    if known_noise or not np.isfinite(information).all():
        return np.zeros(len(wanted), bool)  # that noise does fix the states' scale
    return parameter_errors(information, wanted).undetermined & dynamic[wanted]
