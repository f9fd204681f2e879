"""The curves of a physical, a Hammerstein or a Wiener model."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from sksysid._core.compiler import double_precision
from sksysid._display import BAND, Display, line_with_band
from sksysid._docstrings import with_shared_docs
from sksysid._fit.nonlinear.report import FittedNonlinear
from sksysid.diagnostics._fitted import fitted
from sksysid.models._curve import Curve, curves_in
from sksysid.models._static_curves import nonlinearity

_N_POINTS, _N_CUTS = 200, 4


@dataclass(eq=False, repr=False)
class NonlinearityDisplay(Display):
    """The curves of a physical model, or those of a Hammerstein or a Wiener one.

    A :class:`~sksysid.models.Curve` has its 95 % band, and a histogram of where the
    data were. A surface is drawn as several lines, which are solid where they were.

    For a black box, data show a curve's shape, but not how it shares the gain and the
    offset with the linear part. So the signal between the two has no unit of its own.

    Parameters
    ----------
    arguments, values : ndarray of shape (n_points, n_curves)
        What goes into each curve, over its usual range in training or its knots, and
        what comes out. A surface is cut at the middle of its second variable.
    names : list of str
        The channel of each curve, or its key in ``params``.
    structure : {"hammerstein", "wiener", "physical"}
        Whether the channels are the arguments or the values.
    curves : list of Curve, default=None
        Those of a physical model.
    """

    _share = {}

    arguments: np.ndarray
    values: np.ndarray
    names: list[str]
    structure: str
    curves: list[Curve] | None = None

    @classmethod
    @with_shared_docs
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot the fitted curves.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            Its model is a ``NonlinearModel`` with either structure, or has a ``Curve``.
        ax : Axes or array of Axes, default=None
            Where to draw, with one for each curve.
        %(style_and_display)s
        """
        estimator = fitted(estimator)
        fit = estimator._current_fit()
        if curves := curves_in(estimator.params_):
            grids, values = zip(*map(_middle_line, curves.values()))
            columns = np.transpose(grids), np.transpose(values)
            return cls(*columns, [*curves], "physical", [*curves.values()]).plot(
                ax, **style
            )
        if not isinstance(fit, FittedNonlinear) or fit.model.structure == "general":
            raise ValueError(
                "Only a Hammerstein or a Wiener model has curves to draw. Fit "
                'NonlinearModel(structure="hammerstein"), or "wiener"; or give a '
                "physical model a Curve."
            )
        assert fit.ranges is not None
        names, ends = estimator.input_names_, fit.ranges[:, estimator.n_outputs_ :]
        if fit.model.structure == "wiener":
            names, ends = estimator.output_names_, fit.inner_range()
        arguments = np.linspace(ends[0], ends[1], _N_POINTS)
        values = _curves(fit, arguments)
        display = cls(arguments, values, names, fit.model.structure)
        return display.plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return len(self.names), 1

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        for k, (panel, name) in enumerate(zip(axes[:, 0], self.names)):
            if self.curves:
                _draw_curve(panel, self.curves[k], self.arguments[:, k], style)
                panel.set(xlabel="Argument", ylabel=name)
                continue
            panel.plot(self.arguments[:, k], self.values[:, k], **style)
            if self.structure == "wiener":
                panel.set(xlabel="Output of the linear part", ylabel=name)
            else:
                panel.set(xlabel=name, ylabel="Input of the linear part")


def _middle_line(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The points crowd where the knots do."""
    spans, knots = np.atleast_2d(curve.data_range_), curve._knots[0]
    stops = np.union1d(knots, spans[0][np.isfinite(spans[0])])
    grid = np.interp(
        np.linspace(0, len(stops) - 1, _N_POINTS), range(len(stops)), stops
    )
    return grid, curve(grid, *spans[1:].mean(axis=1))


def _draw_curve(
    panel: Any, curve: Curve, grid: np.ndarray, style: dict[str, Any]
) -> None:
    spans, counts = np.atleast_2d(curve.data_range_), curve._counts
    if not counts.any():  # nothing called it
        panel.plot(grid, curve(grid, *[0.0] * (len(spans) - 1)), **style)
        return
    edges = np.linspace(spans[0, 0], spans[0, 1], len(counts) + 1)
    is_inside = (edges[0] <= grid) & (grid <= edges[-1])
    bins = np.searchsorted(edges[1:-1], grid)
    shown = []
    if len(spans) == 1:
        values, std = curve(grid, return_std=True)
        line_with_band(panel, grid, values, BAND * std, style)
        shown.append((values, std, is_inside))
    else:
        groups = np.array_split(counts, _N_CUTS, axis=1)
        centres = np.linspace(spans[1, 0], spans[1, 1], 2 * _N_CUTS + 1)[1::2]
        for at, own in zip(centres, groups):
            values, std = curve(grid, at, return_std=True)
            line_with_band(panel, grid, values, BAND * std, style | {"linestyle": ":"})
            is_seen = is_inside & own[bins].any(axis=1)
            solid = {"color": panel.lines[-1].get_color(), "label": f"at {at:.3g}"}
            panel.plot(grid, np.where(is_seen, values, np.nan), **style | solid)
            shown.append((values, std, is_seen))
        panel.legend(fontsize="small")
    # Far from the data a band is so wide that it would hide the rest.
    values, std, is_seen = np.hstack(shown)
    margins = BAND * np.where(is_seen * np.isfinite(std), std, 0.0)
    low, high = (values - margins).min(), (values + margins).max()
    if high > low:
        panel.set_ylim(low - 0.25 * (high - low), high + 0.1 * (high - low))
    totals = counts.reshape(len(counts), -1).sum(axis=1)
    heights = 0.15 * np.sqrt(totals / totals.max())  # so that rare visits show
    strip = {"transform": panel.get_xaxis_transform(), "color": "0.7", "lw": 0}
    panel.fill_between(edges, np.append(heights, 0), step="post", **strip)


def _curves(fit: FittedNonlinear, arguments: np.ndarray) -> np.ndarray:
    with double_precision():
        bends = jax.vmap(nonlinearity, (None, 0))(fit.p, jax.device_put(arguments))
    return arguments + np.asarray(bends)
