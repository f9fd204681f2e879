"""From an objective's curvature to a covariance, and to the weak parameters in it."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.linalg import information_axes, inverse_root
from sksysid._core.thresholds import ENTANGLED, VAGUE_PARAMETER

_FLAT = 1e-12  # curvature, at a unit diagonal, that rounding can account for
_LOADING = 1e-3  # share in a flat direction that involves a parameter in it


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
    return [
        text.format(", ".join(dict.fromkeys(labels[own])))
        for text, own in pairs
        if own.any()
    ]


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


def pseudo_inverse(information: np.ndarray) -> np.ndarray:
    """Return the inverse, with nothing along the directions that have no curvature."""
    root = inverse_root(information, _FLAT)[0]
    return root @ root.T


def wide_inverse(information: np.ndarray) -> np.ndarray:
    """Return the inverse, with a huge variance along those directions.

    The variables must be of about unit size, as that sets how huge.
    """
    axes, values = information_axes(information + _FLAT * np.eye(len(information)))
    return axes / np.maximum(values, _FLAT) @ axes.T


def sandwich_information(curvature: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the information of a loss whose gradient has this ``variance``.

    That differs from the curvature if the errors are not as the loss assumes, such as
    the correlated ones of a simulation.
    """
    half = curvature @ inverse_root(variance, _FLAT)[0]
    return half @ half.T


class ParameterErrors(NamedTuple):
    """With a row for each parameter."""

    root: np.ndarray  # of their covariance
    undetermined: np.ndarray  # whether it moves along a flat direction
    entangled: np.ndarray  # whether other parameters can stand in for it

    def flags(
        self, sizes: np.ndarray, has_prior: np.ndarray, at_bound: np.ndarray
    ) -> np.ndarray:
        """Return rows that say which are undetermined, vague, and at a bound."""
        is_wide = np.linalg.norm(self.root, axis=1) > VAGUE_PARAMETER * sizes
        undetermined = self.undetermined & ~has_prior
        vague = self.entangled & is_wide & ~undetermined & ~has_prior
        return np.array([undetermined, vague, at_bound & ~undetermined])


def parameter_errors(
    information: np.ndarray,
    wanted: np.ndarray,
    at_bound: np.ndarray | None = None,
    curvature: np.ndarray | None = None,
) -> ParameterErrors:
    """Return the errors of the ``wanted`` variables, with the others eliminated.

    An objective has no peak at a bound. So a variable there counts as held for the
    others, and has the error of its own ``curvature``.
    """
    if at_bound is not None and curvature is not None:
        information = np.where(np.outer(~at_bound, ~at_bound), information, 0.0)
        information[at_bound, at_bound] = curvature[at_bound]
    information = (information + information.T) / 2
    if not np.isfinite(information).all():
        information = np.zeros_like(information)
    others = np.setdiff1d(np.arange(len(information)), wanted)
    # Nuisance variables may well be flat, as a noise that was fitted as absent is.
    nuisance, _ = _inverse_root(information[np.ix_(others, others)])
    explained = information[np.ix_(wanted, others)] @ nuisance
    own = information[np.ix_(wanted, wanted)]
    root, flat = _inverse_root(own - explained @ explained.T)
    inflation = np.sum(root**2, axis=1) * np.diag(own)
    return ParameterErrors(root, flat, inflation > ENTANGLED)


def _inverse_root(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the inverse, and which variables lie along a flat direction."""
    is_curved = np.diag(information) > 0
    root, flat = inverse_root(np.where(np.outer(is_curved, is_curved), information, 0))
    scale = np.sqrt(np.where(is_curved, np.diag(information), 0) + 1e-300)
    loading = np.linalg.norm(flat * scale[:, None], axis=1)
    return np.where(is_curved[:, None], root, 0.0), loading > _LOADING


def drawn_params(
    params: Params, root: np.ndarray, bounds: Params, rng: np.random.Generator
) -> Params:
    """Return a normal draw, reflected at the ``(lower, upper)`` of some of the keys."""
    moves = split_like(params, root @ rng.standard_normal(root.shape[1]))
    found = {name: own + moves[name] for name, own in params.items()}
    for name in bounds.keys() & found.keys():
        (low, high), own = bounds[name], found[name]
        own = np.where(
            own < low, 2 * low - own, np.where(own > high, 2 * high - own, own)
        )
        found[name] = np.where(moves[name] == 0, params[name], own.clip(low, high))[()]
    return found
