"""The standard errors of named parameters, and the warnings about single ones."""

from typing import Any

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.linalg import inverse_root

VAGUE = 0.5  # relative error from which an entangled parameter is named
# Both are measured with the curvature scaled to a unit diagonal, and so have no units.
_LOADING = 1e-3  # share in a flat direction that involves a parameter in it
_ENTANGLED = 100.0  # inflation of a variance by the other parameters


def error_attributes(reported: Params, root: np.ndarray, unknown: np.ndarray) -> Params:
    """Return ``params_cov_`` and ``params_std_``, from a root of the covariance."""
    covariance = root @ root.T
    covariance[unknown] = covariance[:, unknown] = 0.0
    covariance[unknown, unknown] = np.inf
    stds = split_like(reported, np.sqrt(np.diag(covariance)))
    return {"params_cov_": covariance, "params_std_": stds}


def parameter_warnings(
    labels: np.ndarray, flags: np.ndarray, converged: bool
) -> list[str]:
    """``flags`` has rows for the undetermined, the vague and the bounded entries."""
    where = "The" if converged else "Where the optimiser stopped, the"
    texts = (
        where + " data cannot determine {}, so the standard error is infinite. Fix "
        "a parameter with Param(value, fixed=True), or combine those that only act "
        "together.",
        "The data can hardly determine {} apart from other parameters. Fix one "
        "with Param(value, fixed=True), or record a richer experiment.",
        "The estimate of {} is at a bound, where its standard error does not give "
        "a confidence interval. Widen the bound, or fix the parameter.",
    )
    pairs = zip(texts, flags)
    return [text.format(", ".join(labels[own])) for text, own in pairs if own.any()]


def held_at_bounds(
    information: np.ndarray, at_bound: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """An objective has no peak at a bound, so the others are taken with it held."""
    information = np.where(np.outer(~at_bound, ~at_bound), information, 0.0)
    information[at_bound, at_bound] = curvature[at_bound]
    return information


def flat_entries(params: Params) -> np.ndarray:
    """Return the entries in the order of ``params_cov_``."""
    return np.concatenate([np.zeros(0), *map(np.ravel, params.values())])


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


def invert_information(
    information: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, ...]:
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
