"""From the curvature of an objective to the covariance of the parameters."""

from typing import NamedTuple

import numpy as np

# All are measured with the curvature scaled to a unit diagonal, and so have no units.
_FLAT = 1e-9  # curvature that rounding and the optimiser's tolerance can account for
_LOADING = 1e-3  # share in a flat direction that involves a parameter in it
_ENTANGLED = 100.0  # inflation of a variance by the other parameters


class Uncertainty(NamedTuple):
    factor: np.ndarray  # a square root of the covariance, over the curved directions
    undetermined: np.ndarray  # whether a parameter moves along a flat direction
    entangled: np.ndarray  # whether others can nearly stand in for it


def invert_information(information: np.ndarray, wanted: np.ndarray) -> Uncertainty:
    """The uncertainty of the ``wanted`` variables, with the others eliminated."""
    information = (information + information.T) / 2
    if not np.isfinite(information).all():
        information = np.zeros_like(information)
    others = np.setdiff1d(np.arange(len(information)), wanted)
    # Nuisance variables may well be flat, as a noise that was fitted as absent is.
    nuisance, _ = _inverse_factor(information[np.ix_(others, others)])
    explained = information[np.ix_(wanted, others)] @ nuisance
    own = information[np.ix_(wanted, wanted)]
    factor, flat = _inverse_factor(own - explained @ explained.T)
    inflation = np.sum(factor**2, axis=1) * np.diag(own)
    return Uncertainty(factor, flat, inflation > _ENTANGLED)


def _inverse_factor(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    diagonal = np.diag(information)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.abs(diagonal) + 1e-300), 0.0)
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    curved = values > _FLAT
    factor = scale[:, None] * vectors[:, curved] / np.sqrt(values[curved])
    return factor, np.linalg.norm(vectors[:, ~curved], axis=1) > _LOADING
