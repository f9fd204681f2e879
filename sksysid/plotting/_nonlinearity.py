"""The curves of a Hammerstein or a Wiener model."""

from typing import Any, Self

import jax
import numpy as np

from sksysid._backend.core.compiler import double_precision
from sksysid._data.dataset import extremes_of
from sksysid.diagnostics._fitted import fitted
from sksysid.models.nonlinear.curves import nonlinearity
from sksysid.models.nonlinear.report import FittedNonlinear
from sksysid.plotting._display import Display

_N_POINTS = 200
_MET = 0.9  # the share of the outputs that the smoother is trusted to meet


class NonlinearityDisplay(Display):
    """The curve of each input of a Hammerstein model, or each output of a Wiener one.

    Data show a curve's shape, but not how it shares the gain and the offset with the
    linear part. So the signal between the two has no unit of its own.

    Parameters
    ----------
    arguments, values : ndarray of shape (n_points, n_curves)
        What goes into each curve, over the range of the training data, and what comes
        out.
    names : list of str
        The channel of each curve.
    structure : {"hammerstein", "wiener"}
        Whether the channels are the arguments or the values.
    """

    _share: dict[str, Any] = {}

    def __init__(
        self,
        arguments: np.ndarray,
        values: np.ndarray,
        names: list[str],
        structure: str,
    ) -> None:
        self.arguments, self.values = arguments, values
        self.names, self.structure = names, structure

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot the fitted curves.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            Its model is a ``NonlinearModel`` with either structure.
        ax : Axes or array of Axes, default=None
            Where to draw, with one for each curve.
        **style : dict
            As for :meth:`plot`.

        Returns
        -------
        display : NonlinearityDisplay
            The drawn display.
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

    Where a curve is flat the smoother can stray, and then misses the outputs.
    """
    p, system, found = fit.p, fit.system(), []
    for record in fit.excerpt:
        u = system.route(record)[1].u
        inner = system.smooth(record)[0] @ p["C"].T + u @ p["D"].T + p["output_offset"]
        misses = np.abs(_curves(fit, inner) - record.y)
        found.append(np.hstack([inner, misses])[fit.blind_rows :])
    inner, misses = np.hsplit(np.vstack(found), 2)
    inner[~(misses <= np.nanquantile(misses, _MET, axis=0))] = np.nan
    return extremes_of([inner])
