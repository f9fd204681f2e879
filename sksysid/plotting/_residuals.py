"""Correlations of the residuals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sksysid._display import Display
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics import ResidualTest
from sksysid.diagnostics._fitted import gather
from sksysid.diagnostics._residuals import input_correlation, whiteness


@dataclass(eq=False, repr=False)
class ResidualCorrelationDisplay(Display):
    """Correlation of each output's residual with its own past and with each input.

    A right model leaves about 19 in 20 of the points inside the shaded band.

    Parameters
    ----------
    whiteness : ResidualTest
        Result of :func:`~sksysid.diagnostics.whiteness_test`.
    input_correlation : ResidualTest or None
        Result of :func:`~sksysid.diagnostics.input_correlation_test`, if there are
        inputs.
    input_names, output_names : list of str
        Names of the channels.
    """

    _panel = (3.6, 2.4)
    _share = {"sharex": "col", "sharey": "row"}

    whiteness: ResidualTest
    input_correlation: ResidualTest | None
    input_names: list[str]
    output_names: list[str]

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        u: Any = None,
        y: Any = None,
        *,
        n_lags: int | None = None,
        records: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the correlations of the one-step errors.

        Parameters
        ----------
        %(estimator)s
        u, y : array-like, or lists of them, default=None
            The data, by default that of the fit.
        n_lags : int, default=None
            The longest lag. By default, as in the tests.
        %(records)s
        ax : array of Axes of shape (n_outputs, 1 + n_inputs), default=None
            Where to draw.
        %(style_and_display)s
        """
        evidence = gather(estimator, u, y, records)
        inputs = evidence.estimator.input_names_
        outputs = evidence.estimator.output_names_
        cross = input_correlation(evidence, n_lags) if inputs else None
        return cls(whiteness(evidence, n_lags), cross, inputs, outputs).plot(
            ax, **style
        )

    def _grid(self) -> tuple[int, int]:
        return len(self.output_names), 1 + len(self.input_names)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        style = {"marker": "o", "markersize": 4, "linestyle": "none"} | style
        for (i, j), panel in np.ndenumerate(axes):
            test = self.input_correlation if j else self.whiteness
            assert test is not None
            channel = j - 1 if j else i
            values, bound = test.correlation[:, i, channel], test.bound[:, i, channel]
            panel.fill_between(test.lags, -bound, bound, color="0.5", alpha=0.2, lw=0)
            (points,) = panel.plot(test.lags, values, **style)
            panel.vlines(test.lags, 0, values, color=points.get_color(), linewidth=1)
            panel.locator_params(axis="x", integer=True)
        for panel, name in zip(axes[:, 0], self.output_names):
            panel.set_ylabel(f"Residual of {name}")
        for panel, name in zip(axes[0], ["its own past", *self.input_names]):
            panel.set_title(f"Correlation with {name}", fontsize="medium")
        for panel in axes[-1]:
            panel.set_xlabel("Lag (samples)")
