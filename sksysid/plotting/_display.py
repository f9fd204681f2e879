"""What all displays share: a grid of axes and the confidence band."""

from typing import Any, Self

import numpy as np
from scipy import stats

BAND = stats.norm.ppf(0.975)  # standard deviations on each side of a 95 % band


class Display:
    """Base class. A subclass stores what it shows, and draws it on a grid."""

    _panel = (4.2, 2.4)  # inches for each axes
    _share: dict[str, Any] = {"sharex": True}

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and store ``figure_`` and the 2-D array ``axes_``.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            Where to draw, with as many axes as the display has panels. Pass the
            ``axes_`` of another display to compare two models. None is a new figure.
        **style : dict
            Passed to Matplotlib for the main line, such as ``label`` or ``color``.

        Returns
        -------
        display : Display
            This display.
        """
        n_rows, n_columns = self._grid()
        if ax is None:
            width, height = self._shrinkage() * np.array(self._panel)
            ax = _pyplot().subplots(
                n_rows,
                n_columns,
                figsize=(1.2 + width * n_columns, 0.8 + height * n_rows),
                layout="constrained",
                **self._share,
            )[1]
        if np.size(ax) != n_rows * n_columns:
            raise ValueError(
                f"ax has {np.size(ax)} axes, but this {type(self).__name__} needs "
                f"{n_rows} rows of {n_columns}. Pass that many, or ax=None."
            )
        self.axes_ = np.reshape(ax, (n_rows, n_columns))
        self.figure_ = self.axes_[0, 0].figure
        self._draw(self.axes_, style)
        for axes in self.axes_.flat:
            axes.grid(True, alpha=0.3)
        if self.axes_[0, 0].get_legend_handles_labels()[0]:
            self.axes_[0, 0].legend(fontsize="small")
        return self

    def _grid(self) -> tuple[int, int]:
        return 1, 1

    def _shrinkage(self) -> float:
        return 1.0

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        raise NotImplementedError


def line_with_band(
    axes: Any, x: Any, y: np.ndarray, margin: np.ndarray | None, style: dict[str, Any]
) -> None:
    """Draw a line, and shade ``margin`` on each side of it in the same colour."""
    (line,) = axes.plot(x, y, **style)
    if margin is not None:
        step = "post" if line.get_drawstyle() == "steps-post" else None
        axes.fill_between(
            x,
            y - margin,
            y + margin,
            color=line.get_color(),
            alpha=0.25,
            lw=0,
            step=step,
        )


def frequency_unit(hertz: bool) -> tuple[float, str]:
    """Return the radians in a unit of the axis, and its label."""
    if hertz:
        return 2 * np.pi, "Frequency (Hz)"
    return 1.0, "Frequency (rad per unit of time)"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Run 'pip install matplotlib'."
        ) from error
    return pyplot
