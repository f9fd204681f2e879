"""What the transforms of bounded parameters and of covariances do to a step."""

import numpy as np

from sksysid._backend.core.layout import NOISE_KEYS, Layout


def logarithms(layout: Layout) -> np.ndarray:
    """Which variables are logarithms, and so take short steps."""
    places = [np.diag(np.atleast_2d(layout.places(key))) for key in NOISE_KEYS]
    return layout.bounded | np.isin(np.arange(layout.size), np.concatenate(places))


def bend(layout: Layout, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The curvature of the coordinates, the only one at a bound or a singular noise."""
    is_dof = np.isin(np.arange(layout.size), layout.places("log_dof"))
    total = np.diag(np.abs(gradient) * (layout.bounded | is_dof))
    p = layout.unpack(theta, np)
    for key in {"log_chol_Q", "log_chol_R"} & {*p}:
        places, eye = layout.places(key), np.eye(len(p[key]))
        stretch = np.exp(p[key] * eye)  # of each entry of the factor, by its variable
        chol = np.tril(p[key], -1) + eye * stretch
        white = np.tril(chol.T @ (np.where(places >= 0, gradient[places], 0) / stretch))
        values, vectors = np.linalg.eigh(white)
        half = np.linalg.solve(chol.T, vectors * np.sqrt(np.abs(values)))
        for column, scale in zip(places.T, stretch.T):
            rows = (scale[:, None] * half)[column >= 0]
            total[np.ix_(column[column >= 0], column[column >= 0])] += rows @ rows.T
    return total
