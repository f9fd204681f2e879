"""The curves of a Hammerstein or a Wiener model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from sksysid._core.compiler import double_precision
from sksysid._core.records import Record
from sksysid._data.dataset import extremes_of
from sksysid._docstrings import with_shared_docs
from sksysid._fit.nonlinear.report import FittedNonlinear
from sksysid.diagnostics._fitted import fitted
from sksysid.models._static_curves import nonlinearity
from sksysid.plotting._display import Display

_N_POINTS = 200


@dataclass(eq=False, repr=False)
class NonlinearityDisplay(Display):
    """The curve of each input of a Hammerstein model, or each output of a Wiener one.

    Data show a curve's shape, but not how it shares the gain and the offset with the
    linear part. So the signal between the two has no unit of its own.

    Parameters
    ----------
    arguments, values : ndarray of shape (n_points, n_curves)
        What goes into each curve, over its usual range in training, and what comes
        out.
    names : list of str
        The channel of each curve.
    structure : {"hammerstein", "wiener"}
        Whether the channels are the arguments or the values.
    """

    _share = {}

    arguments: np.ndarray
    values: np.ndarray
    names: list[str]
    structure: str

    @classmethod
    @with_shared_docs
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot the fitted curves.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            Its model is a ``NonlinearModel`` with either structure.
        ax : Axes or array of Axes, default=None
            Where to draw, with one for each curve.
        %(style_and_display)s
        """
        estimator = fitted(estimator)
        fit = estimator._current_fit()
        if not isinstance(fit, FittedNonlinear) or fit.model.structure == "general":
            raise ValueError(
                "Only a Hammerstein or a Wiener model has curves to draw. Fit "
                'NonlinearModel(structure="hammerstein"), or "wiener".'
            )
        assert fit.ranges is not None
        names, ends = estimator.input_names_, fit.ranges[:, estimator.n_outputs_ :]
        if fit.model.structure == "wiener":
            names, ends = estimator.output_names_, _inner_range(fit)
        arguments = np.linspace(ends[0], ends[1], _N_POINTS)
        values = _curves(fit, arguments)
        display = cls(arguments, values, names, fit.model.structure)
        return display.plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return len(self.names), 1

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        for k, (panel, name) in enumerate(zip(axes[:, 0], self.names)):
            panel.plot(self.arguments[:, k], self.values[:, k], **style)
            if self.structure == "wiener":
                panel.set(xlabel="Output of the linear part", ylabel=name)
            else:
                panel.set(xlabel=name, ylabel="Input of the linear part")


def _curves(fit: FittedNonlinear, arguments: np.ndarray) -> np.ndarray:
    with double_precision():
        bends = jax.vmap(nonlinearity, (None, 0))(fit.p, jax.device_put(arguments))
    return arguments + np.asarray(bends)


def _inner_range(fit: FittedNonlinear) -> np.ndarray:
    """Return the least and the most that the linear part gives, on the kept rows.

    Where a curve is flat the smoother can stray, so the range is kept within two
    standard deviations of what the inputs and the process noise alone would give.
    """
    blind = [replace(record, y=record.y * np.nan) for record in fit.excerpt]
    means, variances = _inner(fit, blind)
    spread = 2 * np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    least, most = means.mean(axis=0) - spread, means.mean(axis=0) + spread
    smoothed = extremes_of([_inner(fit, fit.excerpt)[0]])
    return np.fmin(np.fmax(smoothed, least), most)


def _inner(fit: FittedNonlinear, records: list[Record]) -> list[np.ndarray]:
    """Return the smoothed means and variances of the linear part's outputs."""
    p, system, found = fit.p, fit.system(), []
    for record in records:
        u, (states, covariances) = system.route(record)[1].u, system.smooth(record)
        means = states @ p["C"].T + u @ p["D"].T + p["output_offset"]
        variances = np.einsum("ij,kjl,il->ki", p["C"], covariances, p["C"])
        found.append(np.hstack([means, variances])[fit.blind_rows :])
    return np.hsplit(np.vstack(found), 2)
