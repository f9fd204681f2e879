"""What all displays share: a grid of axes, the confidence band, and tables."""

from typing import Any, Self
from weakref import WeakSet

import numpy as np
from scipy import stats

from sksysid._checks import argument

BAND = stats.norm.ppf(0.975)  # standard deviations on each side of a 95 % band
_NAMED: WeakSet[Any] = WeakSet()  # the lines whose label is the user's text


class Display:
    """Base class. A subclass stores what it shows, and draws it on a grid."""

    _panel = (4.2, 2.4)  # inches for each axes
    _share: dict[str, Any] = {"sharex": True}
    _legends_all = False  # whether each panel has a legend, all of it plain text

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and store ``figure_`` and the 2-D array ``axes_``.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            Where to draw, with as many axes as the display has panels. Pass the
            ``axes_`` of another display to compare two models. None is a new figure.
        **style : dict
            Passed to Matplotlib for the main line, such as ``label`` or ``color``.
            A label is shown as it is, and not read as mathematics.

        Returns
        -------
        display : Display
            This display.
        """
        (n_rows, n_columns), pyplot = self._grid(), _pyplot()
        style = _checked_style(style)
        if ax is None:
            width, height = self._shrinkage() * np.array(self._panel)
            ax = pyplot.subplots(
                n_rows,
                n_columns,
                figsize=(1.2 + width * n_columns, 0.8 + height * n_rows),
                layout="constrained",
                **self._share,
            )[1]
        if not all(isinstance(own, pyplot.Axes) for own in np.ravel(ax)):
            raise argument.error("ax", ax, "None, an Axes or an array of them")
        if np.size(ax) != n_rows * n_columns:
            raise ValueError(
                f"ax has {np.size(ax)} axes, but this {type(self).__name__} needs "
                f"{n_rows} rows of {n_columns}. Pass that many, or ax=None."
            )
        self.axes_ = np.reshape(ax, (n_rows, n_columns))
        self.figure_ = self.axes_[0, 0].figure
        first = self.axes_[0, 0]
        n_lines, before = len(first.lines), [*map(_texts, self.axes_.flat)]
        self._draw(self.axes_, style)
        for axes, old in zip(self.axes_.flat, before):
            axes.grid(True, alpha=0.3)
            for text in _texts(axes).items() - old.items():
                _keep_as_text(text[0])
        label = style.get("label")
        _NAMED.update(own for own in first.lines[n_lines:] if own.get_label() == label)
        for axes in self.axes_.flat if self._legends_all else [first]:
            _NAMED.update(axes.lines if self._legends_all else ())
            _legend(axes)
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


def _checked_style(style: dict[str, Any]) -> dict[str, Any]:
    """Spell ``lw`` and the like in full, so that they replace a display's defaults."""
    from matplotlib import cbook, lines

    try:
        style = cbook.normalize_kwargs(style, lines.Line2D)
        line = lines.Line2D([], [], **style)
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"Further keywords style a Matplotlib line, but {style} do not: {error}"
        ) from None
    return style | {"label": line.get_label()} if "label" in style else style


def _texts(axes: Any) -> dict[Any, str]:
    return {
        own: own.get_text() for own in (axes.title, axes.xaxis.label, axes.yaxis.label)
    }


def _keep_as_text(text: Any) -> None:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    if "$" in text.get_text():
        text.set_parse_math(False)


def _legend(axes: Any) -> None:
    """Show the user's labels as they are, also one that begins with an underscore."""
    named = [own for own in axes.lines if own in _NAMED]
    named = [own for own in named if own.get_label() != "_nolegend_"]
    listed = axes.get_legend_handles_labels()[0]
    if handles := listed + [own for own in named if own not in listed]:
        legend = axes.legend(handles, ["label"] * len(handles), fontsize="small")
        for handle, text in zip(handles, legend.get_texts()):
            text.set_text(handle.get_label())
            if handle in named:
                _keep_as_text(text)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Run 'pip install matplotlib'."
        ) from error
    return pyplot


def table_lines(rows: list[list[Any]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    cells = [[f"{x:.5g}" if isinstance(x, float) else str(x) for x in r] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    ]
