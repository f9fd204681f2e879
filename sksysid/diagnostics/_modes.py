"""Frequencies and damping of a linear model."""

from typing import Any, NamedTuple

import numpy as np

from sksysid.diagnostics._fitted import fitted, linear_matrices


class Modes(NamedTuple):
    """One entry for each real pole and each conjugate pair, by rising frequency."""

    poles: np.ndarray  #: Discrete-time poles; of a pair, the upper one.
    frequencies: np.ndarray  #: Natural frequencies, in radians per unit of time.
    damping_ratios: np.ndarray  #: 1 for a real decay, negative for growth.
    time_constants: np.ndarray  #: Time to decay by 1/e, negative for growth.


def modes(estimator: Any) -> Modes:
    """Find the natural frequencies and damping ratios of a linear model.

    They are those of the continuous poles ``log(pole) / dt_``. Divide a frequency by
    ``2 pi`` for cycles per unit of time.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        A linear model.

    Returns
    -------
    modes : Modes
        Arrays of shape (n_modes,).
    """
    estimator = fitted(estimator)
    A = linear_matrices(estimator, "A modal analysis", needs_inputs=False).A
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[poles.imag >= 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = -np.log(np.abs(poles)) / estimator.dt_ + 0.0  # never -0.0
        frequencies = np.hypot(decay, np.angle(poles) / estimator.dt_)
        # An integrator and a pure delay take the limit of the real poles near them.
        damping = np.nan_to_num(decay / frequencies, nan=1.0)
        columns = poles, frequencies, damping, 1 / decay
    order = np.argsort(frequencies)
    return Modes(*(column[order] for column in columns))
