"""Responses and poles of a linear model."""

from dataclasses import KW_ONLY, dataclass
from textwrap import fill
from typing import Any, Self

import numpy as np

from sksysid._checks import argument
from sksysid._display import BAND, Display, frequency_unit, line_with_band
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics import (
    FrequencyResponse,
    TimeResponse,
    frequency_response,
    step_response,
)
from sksysid.diagnostics._fitted import linear_matrices
from sksysid.diagnostics._measured import MeasuredResponse
from sksysid.diagnostics._operating_point import linear_near
from sksysid.diagnostics._responses import frequency_grid


@dataclass(eq=False, repr=False)
class BodeDisplay(Display):
    """Gain and phase from each input to each output, with 95 % bands.

    Parameters
    ----------
    response : FrequencyResponse
        Result of :func:`~sksysid.diagnostics.frequency_response`.
    input_names, output_names : list of str
        Names of the channels.
    measured : MeasuredResponse, default=None
        Result of :func:`~sksysid.diagnostics.measured_response`, drawn as dots.
    hertz : bool, default=False
        Whether to draw cycles per unit of time. The arguments stay in radians.
    """

    _panel = (4.6, 1.9)

    response: FrequencyResponse
    input_names: list[str]
    output_names: list[str]
    _: KW_ONLY
    measured: MeasuredResponse | None = None
    hertz: bool = False

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        frequencies: Any = None,
        *,
        measured: MeasuredResponse | None = None,
        hertz: bool = False,
        with_std: bool = True,
        u0: Any = None,
        x0: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the frequency response.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            A model with inputs.
        frequencies : array-like of shape (n_frequencies,), default=None
            In radians per unit of time. By default, up to the Nyquist frequency, or
            those of ``measured``.
        measured : MeasuredResponse, default=None
            Result of :func:`~sksysid.diagnostics.measured_response`, drawn as dots.
        hertz : bool, default=False
            Whether to draw cycles per unit of time. The arguments stay in radians.
        with_std : bool, default=True
            Whether to draw the bands.
        %(operating_point)s
        ax : array of Axes of shape (2 * n_outputs, n_inputs), default=None
            Where to draw: for each output a row of gains, then a row of phases.
        %(style_and_display)s
        """
        estimator = linear_near(estimator, u0, x0)
        names = estimator.input_names_, estimator.output_names_
        if measured is not None:
            if not isinstance(measured, MeasuredResponse):
                wanted = "None or the result of diagnostics.measured_response"
                raise argument.error("measured", type(measured), wanted)
            if measured.response.shape[1:] != (shape := (len(names[1]), len(names[0]))):
                raise ValueError(
                    f"measured has {measured.response.shape[1:]} outputs and inputs, "
                    f"but the model has {shape}. Measure the same channels."
                )
            if frequencies is None:
                frequencies = frequency_grid(estimator, *measured.frequencies[[0, -1]])
        response = frequency_response(estimator, frequencies, with_std=with_std)
        return cls(response, *names, measured=measured, hertz=hertz).plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return 2 * len(self.output_names), len(self.input_names)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        response, (unit, label) = self.response, frequency_unit(self.hertz)
        with np.errstate(divide="ignore", invalid="ignore"):
            curves = 20 * np.log10(response.magnitude), np.degrees(response.phase)
            margins = None
            if response.magnitude_std is not None and response.phase_std is not None:
                # Past these widths the first-order error only says "unknown".
                relative = response.magnitude_std / response.magnitude
                margins = (
                    np.minimum(BAND * 20 / np.log(10) * relative, 40),
                    np.minimum(BAND * np.degrees(response.phase_std), 180),
                )
        for (row, j), panel in np.ndenumerate(axes):
            i, kind = divmod(row, 2)
            margin = None if margins is None else margins[kind][:, i, j]
            line_with_band(
                panel, response.frequencies / unit, curves[kind][:, i, j], margin, style
            )
            if self.measured is not None:
                dots = self._dots(self.measured, i, j)[kind]
                where = self.measured.frequencies / unit
                panel.plot(
                    where,
                    dots,
                    ".",
                    color="0.5",
                    markersize=2,
                    zorder=1,
                    label="measured",
                )
            panel.set_xscale("log")
            if kind == 0:
                title = f"{self.input_names[j]} → {self.output_names[i]}"
                panel.set_title(title, fontsize="medium")
            if j == 0:
                panel.set_ylabel(("Gain (dB)", "Phase (°)")[kind])
        for panel in axes[-1]:
            panel.set_xlabel(label)

    def _dots(
        self, measured: MeasuredResponse, i: int, j: int
    ) -> tuple[np.ndarray, ...]:
        """Return the gain, and the phase on the turn that the model's is on."""
        gains, model = measured.response[:, i, j], self.response
        near = np.interp(measured.frequencies, model.frequencies, model.phase[:, i, j])
        with np.errstate(divide="ignore", invalid="ignore"):
            phase = near + np.angle(gains * np.exp(-1j * near))
            return 20 * np.log10(np.abs(gains)), np.degrees(phase)


@dataclass(eq=False, repr=False)
class StepResponseDisplay(Display):
    """Response of each output to a unit step of each input, with 95 % bands.

    Parameters
    ----------
    response : TimeResponse
        Result of :func:`~sksysid.diagnostics.step_response`.
    input_names, output_names : list of str
        Names of the channels.
    paths : ndarray of bool of shape (n_outputs, n_inputs), default=None
        The estimator's ``paths_``. The panels of absent pairs are grey.
    """

    response: TimeResponse
    input_names: list[str]
    output_names: list[str]
    _: KW_ONLY
    paths: np.ndarray | None = None

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        n_samples: int | None = None,
        *,
        with_std: bool = True,
        u0: Any = None,
        x0: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the step response.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            A model with inputs.
        n_samples : int, default=None
            Length of the response. By default, until the slowest mode has settled.
        with_std : bool, default=True
            Whether to draw the bands.
        %(operating_point)s
        ax : array of Axes of shape (n_outputs, n_inputs), default=None
            Where to draw.
        %(style_and_display)s
        """
        estimator = linear_near(estimator, u0, x0)
        response = step_response(estimator, n_samples, with_std=with_std)
        names = estimator.input_names_, estimator.output_names_
        paths = getattr(estimator, "paths_", None)
        return cls(response, *names, paths=paths).plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return len(self.output_names), len(self.input_names)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        time, response, std = self.response
        style = {"drawstyle": "steps-post"} | style
        is_dense = self._shrinkage() < 1
        for (i, j), panel in np.ndenumerate(axes):
            margin = None if std is None else BAND * std[:, i, j]
            line_with_band(panel, time, response[:, i, j], margin, style)
            panel.axhline(0, color="0.5", linewidth=0.8)
            if self.paths is not None and not self.paths[i, j]:
                panel.set_facecolor("0.9")
                panel.set_ylim(np.abs(panel.get_ylim()).max() * np.array([-4, 4]))
                panel.text(0.5, 0.8, "no path", ha="center", transform=panel.transAxes)
            if is_dense:
                panel.locator_params(nbins=3)
                panel.tick_params(labelsize="small", pad=1)
        for panel, name in zip(axes[:, 0], self.output_names):
            panel.set_ylabel(fill(name, 14) if is_dense else name)
        for top, bottom, name in zip(axes[0], axes[-1], self.input_names):
            title = f"Step of {name}"
            top.set_title(fill(title, 18) if is_dense else title, fontsize="medium")
            bottom.set_xlabel("Time")

    def _shrinkage(self) -> float:
        """A large matrix still fits a screen."""
        return min(1.0, max(3.5 / max(self._grid()), 0.45))


@dataclass(eq=False, repr=False)
class PoleDisplay(Display):
    """Poles of a linear model, with the unit circle.

    Parameters
    ----------
    poles : ndarray of shape (n_states,)
        Discrete-time poles.
    """

    _panel = (3.4, 3.6)

    poles: np.ndarray

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        *,
        u0: Any = None,
        x0: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Plot the eigenvalues of ``A_``.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            The model.
        %(operating_point)s
        ax : Axes, default=None
            Where to draw.
        %(style_and_display)s
        """
        A = linear_matrices(
            linear_near(estimator, u0, x0), "A pole plot", needs_inputs=False
        ).A
        return cls(np.linalg.eigvals(A)).plot(ax, **style)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        panel, circle = axes[0, 0], np.exp(np.linspace(0, 2j * np.pi, 361))
        panel.plot(circle.real, circle.imag, color="0.5", linewidth=1)
        cross = {"marker": "x", "markersize": 8, "markeredgewidth": 2}
        style = cross | {"linestyle": "none"} | style
        panel.plot(self.poles.real, self.poles.imag, **style)
        panel.set(xlabel="Real part", ylabel="Imaginary part", aspect="equal")
