"""Outputs and states over time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sksysid._checks import argument
from sksysid._data.screening import finds as kinds
from sksysid._data.screening.finds import Mends
from sksysid._display import BAND, Display, line_with_band
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics._fitted import Evidence, gather, predicted_rows

_MARKERS = {
    kinds.SPIKE: ("x", "tab:red"),
    kinds.DROPOUT: ("x", "tab:brown"),
    kinds.STUCK: (".", "tab:orange"),
    kinds.BRIDGED: (".", "tab:olive"),
    kinds.HELD: (".", "0.8"),
    kinds.CLIPPED: (".", "tab:pink"),
    kinds.JUMP: ("D", "tab:red"),
    kinds.WRAP: ("D", "tab:purple"),
    kinds.INPUT_SPIKE: ("^", "tab:red"),
}


class _SignalDisplay(Display):
    _panel = (7.5, 2.2)
    names: list[str]
    time: np.ndarray

    def _grid(self) -> tuple[int, int]:
        return len(self.names), 1

    def _label(self, axes: np.ndarray) -> None:
        for panel, name in zip(axes[:, 0], self.names):
            panel.set_ylabel(name)
        axes[-1, 0].set_xlabel("Time")
        if np.asarray(self.time).dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            axis = axes[-1, 0].xaxis
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


@dataclass(eq=False, repr=False)
class PredictionDisplay(_SignalDisplay):
    """Measured against predicted outputs, with a 95 % band.

    Parameters
    ----------
    time : ndarray of shape (n_samples,)
        Positions on the horizontal axis.
    measured, predicted, std : ndarray of shape (n_samples, n_outputs)
        The outputs, their prediction and its standard deviation.
    names : list of str
        A name for each output.
    label : str, default="predicted"
        The prediction's name in the legend.
    marks : dict of ndarray of shape (n_samples, n_outputs), default=None
        For each kind that screening found, the values to mark, and NaN elsewhere.
    """

    time: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    std: np.ndarray
    names: list[str]
    label: str = "predicted"
    marks: dict[str, np.ndarray] | None = None

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        u: Any = None,
        y: Any = None,
        *,
        horizon: int | None = None,
        records: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot a simulation, or a prediction some steps ahead.

        Training data are drawn as they were fitted, with a mark on each find of the
        screening. A mark beyond the panel is drawn at its edge.

        Parameters
        ----------
        %(estimator)s
        u, y : array-like, or lists of them, default=None
            The data, by default that of the fit. Records are drawn end to end.
        horizon : int, default=None
            Steps ahead. None is the free simulation that ``score`` judges, or one
            step for a time series.
        %(records)s
        ax : array of Axes, default=None
            One for each output.
        %(style_and_display)s
        """
        evidence = gather(estimator, u, y, records)
        estimator = evidence.estimator
        if horizon is not None or not estimator.n_features_in_:
            horizon = argument.count("horizon", 1 if horizon is None else horizon)

        means, stds = predicted_rows(evidence, horizon, with_std=True)
        return cls(
            _time_axis(evidence),
            _joined([r.y + own for r, own in zip(evidence.records, evidence.levels)]),
            _joined(means),
            _joined(stds),
            estimator.output_names_,
            "simulated" if horizon is None else f"{horizon}-step prediction",
            _marks(evidence),
        ).plot(ax, **style)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        style.setdefault("label", self.label)  # for the legend to keep it as text
        style = {"linewidth": 1.2} | style
        for i, panel in enumerate(axes[:, 0]):
            measured, predicted = self.measured[:, i], self.predicted[:, i]
            is_first = not panel.lines
            if is_first:
                panel.plot(self.time, measured, ".", c="0.25", ms=2.5, label="measured")
            line_with_band(panel, self.time, predicted, BAND * self.std[:, i], style)
            # The wide band of the first samples, or a divergence, would hide the data.
            if not np.isnan(measured).all():
                low, high = np.nanmin(measured), np.nanmax(measured)
                if high > low:
                    panel.set_ylim(
                        low - 0.25 * (high - low), high + 0.25 * (high - low)
                    )
            for kind, values in (self.marks or {}).items() if is_first else ():
                shown = np.clip(values[:, i], *panel.get_ylim())
                marker, color = _MARKERS[kind]
                panel.plot(self.time, shown, marker, c=color, ms=5, label=kind)
        self._label(axes)


@dataclass(eq=False, repr=False)
class SmoothedStatesDisplay(_SignalDisplay):
    """Smoothed states, with a 95 % band.

    Parameters
    ----------
    time : ndarray of shape (n_samples,)
        Positions on the horizontal axis.
    means, std : ndarray of shape (n_samples, n_states)
        Mean and standard deviation of each state.
    names : list of str
        A name for each state.
    """

    time: np.ndarray
    means: np.ndarray
    std: np.ndarray
    names: list[str]

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        u: Any = None,
        y: Any = None,
        *,
        records: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the states given the whole of each record.

        Parameters
        ----------
        %(estimator)s
        u, y : array-like, or lists of them, default=None
            The data, by default that of the fit. Records are drawn end to end.
        %(records)s
        ax : array of Axes, default=None
            One for each state.
        %(style_and_display)s
        """
        evidence = gather(estimator, u, y, records)
        system = evidence.estimator._system()
        means, covariances = zip(*map(system.smooth, evidence.records))
        stds = [np.sqrt(np.einsum("kii->ki", c).clip(0)) for c in covariances]
        names = [f"x{i}" for i in range(evidence.estimator.n_states_)]
        display = cls(_time_axis(evidence), _joined(list(means)), _joined(stds), names)
        return display.plot(ax, **style)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        style = {"linewidth": 1.2} | style
        for panel, mean, std in zip(axes[:, 0], self.means.T, self.std.T):
            line_with_band(panel, self.time, mean, BAND * std, style)
        self._label(axes)


def _marks(evidence: Evidence) -> dict[str, np.ndarray]:
    """A value that was set aside is marked itself, and any other find on its row."""
    outputs = [r.y + own for r, own in zip(evidence.records, evidence.levels)]
    marks: dict[str, list[np.ndarray]] = {}
    for place, (y, finds) in enumerate(zip(outputs, evidence.finds)):
        mends = Mends.of(finds, y.shape[1])
        for find in (find.within(0, len(y)) for find in finds):
            if find.kind not in marks:
                marks[find.kind] = [np.full(own.shape, np.nan) for own in outputs]
            values, rows = marks[find.kind][place], find.rows
            if find.column < y.shape[1]:
                level = mends.level_at(rows)[:, find.column]
                values[rows, find.column] = find.measured + level
            else:
                values[rows] = y[rows]
    return {kind: _joined(values) for kind, values in marks.items()}


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    """Records end to end, with a row of NaN that breaks the line between two."""
    cuts = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
    return np.insert(np.concatenate(blocks), cuts, np.nan, axis=0)


def _time_axis(evidence: Evidence) -> np.ndarray:
    """With a row for each break of `_joined`."""
    time = evidence.time_axis()
    cuts = np.cumsum([len(record.y) for record in evidence.records[:-1]], dtype=int)
    return np.insert(time, cuts, time[cuts])
