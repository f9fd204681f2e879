"""The poles of models of rising order, which tell physical modes from spurious ones."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy import signal

from sksysid._checks import argument
from sksysid._core.records import Record
from sksysid._core.units import Units, fill_gaps
from sksysid._data.moments import LagMoments
from sksysid._display import Display, frequency_unit
from sksysid._docstrings import with_shared_docs
from sksysid._initialize.subspace import longest_horizon, subspaces
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.lag_data import LagData
from sksysid.diagnostics import modes
from sksysid.diagnostics._fitted import gather

_SAME_FREQUENCY, _SAME_DAMPING, _MOST_DAMPING = 0.01, 0.2, 0.2
_LAG_VALUES = 1000


@dataclass(eq=False, repr=False)
class StabilizationDisplay(Display):
    """The resonances of subspace models of each order, over the outputs' spectrum.

    A pole is stable if the order below has one within 1 % in frequency and 20 % in
    damping. A physical mode makes a column of them. Lines mark the estimator's modes.

    Parameters
    ----------
    orders, frequencies : ndarray of shape (n_poles,)
        The order that each pole was found at, and its natural frequency.
    is_stable : ndarray of bool of shape (n_poles,)
        Whether each is stable.
    fitted : ndarray
        The frequencies of the estimator's resonances.
    spectrum : tuple of two ndarrays
        Frequencies, and the outputs' mean power at them.
    hertz : bool, default=False
        Whether to draw cycles per unit of time. The arguments are in radians.
    """

    _panel = (7.0, 4.0)

    orders: np.ndarray
    frequencies: np.ndarray
    is_stable: np.ndarray
    fitted: np.ndarray
    spectrum: tuple[np.ndarray, np.ndarray]
    _: KW_ONLY
    hertz: bool = False

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        u: Any = None,
        y: Any = None,
        *,
        max_states: int | None = None,
        hertz: bool = False,
        records: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the diagram.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            A linear model.
        u, y : array-like, or lists of them, default=None
            The data. By default it is the first 8192 training samples.
        max_states : int, default=None
            The highest order. By default it is twice the estimator's, and 20 more.
        hertz : bool, default=False
            Whether to draw cycles per unit of time, in place of radians.
        %(records)s
        ax : Axes, default=None
            Where to draw.
        %(style_and_display)s
        """
        evidence = gather(estimator, u, y, records)
        found, dt = modes(evidence.estimator, with_std=False), evidence.estimator.dt_
        most = (
            2 * evidence.estimator.n_states_ + 20 if max_states is None else max_states
        )
        units = Units.of_records(evidence.records)
        scaled = [units.scaled_record(record) for record in evidence.records]
        for record in scaled:
            fill_gaps(record.y, np.zeros(record.y.shape[1]))
        orders, rates, is_stable = _poles(
            scaled, argument.count("max_states", most, 2, "None")
        )
        longest = max(scaled, key=len).y
        cycles, power = signal.welch(
            longest, 1 / dt, nperseg=max(len(longest) // 4, 2), axis=0
        )
        spectrum = 2 * np.pi * cycles[1:], power[1:].mean(axis=1)
        fitted = found.frequencies[found.damping_ratios < _MOST_DAMPING]
        return cls(orders, rates / dt, is_stable, fitted, spectrum, hertz=hertz).plot(
            ax, **style
        )

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        panel, (unit, label) = axes.item(), frequency_unit(self.hertz)
        decibels = 10 * np.log10(self.spectrum[1] + 1e-300)
        height = (decibels - decibels.min()) / (np.ptp(decibels) + 1e-300)
        panel.plot(
            self.spectrum[0] / unit,
            self.orders.max(initial=1) * height,
            color="0.75",
            lw=0.8,
        )
        for frequency in self.fitted:
            panel.axvline(frequency / unit, color="C1", linewidth=0.8)
        marks = (
            {"marker": ".", "color": "0.5", "label": "new"},
            {"marker": "o", "label": "stable"} | style,
        )
        for chosen, mark in zip((~self.is_stable, self.is_stable), marks):
            where = self.frequencies[chosen] / unit, self.orders[chosen]
            panel.plot(*where, **{"linestyle": "", "markersize": 4} | mark)
        panel.set(xscale="log", xlabel=label, ylabel="States")


def _poles(records: list[Record], most: int) -> tuple[np.ndarray, ...]:
    """Return the order, the frequency and the stability of every resonance."""
    rows = [np.hstack([y, u]) for u, y in records]
    max_lag = max(_LAG_VALUES // rows[0].shape[1], 8)
    lags = LagData(records, [LagMoments.of(own, max_lag) for own in rows])
    if not (horizon := longest_horizon(lags)):
        raise ValueError("The records are too short for a diagram. Give longer ones.")
    structure, table, before = (
        Structure("innovation"),
        [np.zeros((3, 0))],
        np.zeros((2, 0)),
    )
    # Spurious poles move with the horizon, so the orders take turns with two.
    spaces = [
        subspaces(lags, own, structure)[0] for own in (horizon, horizon - horizon // 4)
    ]
    for order in range(2, min(most, len(spaces[1].states)) + 1, 2):
        with suppress(np.linalg.LinAlgError):
            poles = np.linalg.eigvals(spaces[order // 2 % 2].system(order, structure).A)
            rates = np.log(poles[poles.imag > 0])
            own = np.array([np.abs(rates), -rates.real / np.abs(rates)])
            own = own[:, (own[1] > 0) & (own[1] < _MOST_DAMPING)]
            frequency, damping = np.abs(before[:, None] / own[:, :, None] - 1)
            is_stable = np.any(
                (frequency < _SAME_FREQUENCY) & (damping < _SAME_DAMPING), 1
            )
            table.append(np.array([np.full(own.shape[1], order), own[0], is_stable]))
            before = own
    orders, frequencies, stable = np.hstack(table)
    return orders.astype(int), frequencies, stable > 0
