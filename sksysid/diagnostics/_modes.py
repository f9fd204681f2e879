"""Frequencies and damping of a linear model."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics._contributions import contributions
from sksysid.diagnostics._fitted import linear_matrices
from sksysid.diagnostics._operating_point import linear_near


class _Columns(NamedTuple):
    poles: np.ndarray
    frequencies: np.ndarray
    damping_ratios: np.ndarray
    time_constants: np.ndarray


class Modes(_Columns):
    """One entry for each real pole and each conjugate pair, by rising frequency.

    It unpacks as the first four attributes.

    Attributes
    ----------
    poles : ndarray
        Discrete-time poles; of a pair, the upper one.
    frequencies : ndarray
        Natural frequencies, in radians per unit of time.
    damping_ratios : ndarray
        1 for a real decay, negative for growth.
    time_constants : ndarray
        Time to decay by 1/e, negative for growth.
    frequencies_std, damping_ratios_std, time_constants_std : ndarray or None
        Their standard errors.
    shapes : complex ndarray of shape (n_modes, n_outputs)
        How each mode shows in the outputs, with 1 as its largest entry.
    contributions : ndarray
        Each mode's share of the outputs' variance in the training data, as a mean over
        the outputs. Modes that cancel each other share what is left of them. One that
        is tiny, or belongs to a mode of heavy damping among resonances, marks a mode of
        the noise. A fit to a response takes white inputs of equal effect, in its band.
        It is None for a linearisation of a loaded model.
    """

    shapes: np.ndarray | None = None
    contributions: np.ndarray | None = None
    frequencies_std: np.ndarray | None = None
    damping_ratios_std: np.ndarray | None = None
    time_constants_std: np.ndarray | None = None


@with_shared_docs
def modes(
    estimator: Any, *, with_std: bool = True, u0: Any = None, x0: Any = None
) -> Modes:
    """Find the time constants, frequencies and damping ratios of a linear model.

    They are those of the continuous poles ``log(pole) / dt_``. Divide a frequency by
    ``2 pi`` for cycles per unit of time.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model.
    with_std : bool, default=True
        Whether to compute the errors, which costs most of the time. They mean little
        for two poles that are closer together than their errors.
    %(operating_point)s

    Returns
    -------
    modes : Modes
        Arrays of shape (n_modes,).
    """
    estimator = linear_near(estimator, u0, x0)
    A = linear_matrices(estimator, "A modal analysis", needs_inputs=False).A
    every, right = np.linalg.eig(A)
    poles = every.astype(complex)[every.imag >= 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = -np.log(np.abs(poles)) / estimator.dt_ + 0.0  # never -0.0
        frequencies = np.hypot(decay, np.angle(poles) / estimator.dt_)
        # An integrator and a pure delay take the limit of the real poles near them.
        damping = np.nan_to_num(decay / frequencies, nan=1.0)
        columns = poles, frequencies, damping, 1 / decay
    order = np.argsort(frequencies)
    found = Modes(*(column[order] for column in columns))
    # An ``A_`` that was replaced by one of another size has poles, and nothing more.
    if estimator.C_.shape[1] != len(A):
        return found
    shown = np.flatnonzero(every.imag >= 0)[order]
    seen = (estimator.C_ @ right).T[shown].astype(complex)
    largest = seen[range(len(seen)), np.abs(seen).argmax(axis=1)][:, None]
    found.shapes = seen / np.where(largest == 0, 1, largest)
    outline = estimator._fitted.outline  # a loaded fit has only those that it saved
    found.contributions = (
        contributions(estimator, every, right, shown)
        if outline is None
        else outline.contributions
    )
    if not (with_std and estimator._fitted.has_errors):
        return found
    # Matrices that were edited after the fit may have no errors.
    with suppress(ValueError, np.linalg.LinAlgError):
        changes = estimator._current_fit().deviations()
        moves = np.reshape([change.A for change in changes], (-1, *A.shape))
        moves = np.einsum("ij,kji->ki", np.linalg.pinv(right), moves @ right)
        _add_errors(found, moves[:, shown], estimator.dt_)
    return found


def _add_errors(found: Modes, moves: np.ndarray, dt: float) -> None:
    """``moves`` are the poles' changes along each direction of the fit's error."""
    with np.errstate(all="ignore"):
        rates, by_rates = np.log(found.poles) / dt, moves / found.poles / dt
        relative = by_rates / rates
        errors = (
            found.frequencies * relative.real,
            rates.imag / found.frequencies * relative.imag,
            found.time_constants**2 * by_rates.real,
        )
        # What no parameter moves, such as an integrator, has no error.
        stds = [
            np.linalg.norm(np.where(np.abs(moves) > 1e-14, e, 0), axis=0)
            for e in errors
        ]
    found.frequencies_std, found.damping_ratios_std, found.time_constants_std = stds
