"""How a fit went: its order, its smoother and its iterations."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sksysid._display import Display
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics._fitted import fitted


@dataclass(eq=False, repr=False)
class OrderSelectionDisplay(Display):
    """The criterion of each order that was tried, and the subspace singular values.

    Parameters
    ----------
    orders, criterion : ndarray of shape (n_orders,)
        The orders, and their criterion, of which lower is better.
    singular_values : ndarray of shape (n_values,)
        They fall to a floor after the true order.
    selected : int
        The order that was chosen.
    """

    _panel = (3.8, 2.8)
    _share = {}

    orders: np.ndarray
    criterion: np.ndarray
    singular_values: np.ndarray
    selected: int

    @classmethod
    @with_shared_docs
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot why ``n_states="auto"`` chose its order.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            A black-box model that was fitted with ``n_states="auto"``.
        ax : pair of Axes, default=None
            Where to draw.
        %(style_and_display)s
        """
        estimator = fitted(estimator)
        if not hasattr(estimator, "order_selection_"):
            raise ValueError(
                "This fit did not choose its order. Fit a black-box model with "
                "n_states='auto'."
            )
        found = estimator.order_selection_
        arrays = found["orders"], found["criterion"], found["singular_values"]
        return cls(*arrays, estimator.n_states_).plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return 1, 2

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        left, right = axes[0]
        style = {"marker": "o", "markersize": 4} | style
        excess = np.asarray(self.criterion) - np.nanmin(self.criterion)
        left.plot(self.orders, excess, **style)
        positive = excess[np.isfinite(excess) & (excess > 0)]
        if len(positive):
            left.set_yscale(
                "symlog", linthresh=10 ** np.floor(np.log10(positive.min()))
            )
        left.set(xlabel="Order", ylabel="Criterion above the best")
        values = self.singular_values[: max(2 * int(np.max(self.orders)), 10)]
        right.semilogy(np.arange(1, len(values) + 1), values, **style)
        right.set(xlabel="Order", ylabel="Singular value")
        for panel in left, right:
            panel.axvline(self.selected, color="0.4", linestyle="--", label="selected")
            panel.locator_params(axis="x", integer=True)


@dataclass(eq=False, repr=False)
class KernelDisplay(Display):
    """The taps of the convolution smoother, which should have decayed at both ends.

    Parameters
    ----------
    kernel : ndarray of shape (n_states, n_channels, 2 * M + 1)
        The taps.
    names : list of str
        A name for each channel: the outputs, then the inputs.
    """

    _panel = (6.0, 1.8)

    kernel: np.ndarray
    names: list[str]

    @classmethod
    @with_shared_docs
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot ``kernel_``, with a panel for each channel and a line for each state.

        Parameters
        ----------
        estimator : fitted GVIConvSmoother, or a pipeline or search that ends in one
            The model.
        ax : array of Axes, default=None
            One for each output and each input.
        %(style_and_display)s
        """
        estimator = fitted(estimator)
        if not hasattr(estimator, "kernel_"):
            raise ValueError(
                f"{type(estimator).__name__} has no kernel. Fit a GVIConvSmoother."
            )
        names = estimator.output_names_ + estimator.input_names_
        return cls(estimator.kernel_, names).plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return len(self.names), 1

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        n_states, _, width = self.kernel.shape
        for (j, _), panel in np.ndenumerate(axes):
            for i, taps in enumerate(self.kernel[:, j]):
                own = {"label": f"x{i}" if n_states <= 8 else None, "marker": "."}
                panel.plot(np.arange(width) - width // 2, taps, **(own | style))
            panel.set_ylabel(f"From {self.names[j]}")
        axes[-1, 0].set_xlabel("Sample, counted from the state's")


@dataclass(eq=False, repr=False)
class ConvergenceDisplay(Display):
    """The objective along the solver's path, and its distance from the final value.

    Parameters
    ----------
    objective : ndarray of shape (n_steps,)
        The objective after each step.
    """

    _panel = (3.8, 2.8)

    objective: np.ndarray

    @classmethod
    @with_shared_docs
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Plot ``objective_history_``.

        Parameters
        ----------
        %(estimator)s
        ax : pair of Axes, default=None
            Where to draw.
        %(style_and_display)s
        """
        return cls(np.asarray(fitted(estimator).objective_history_)).plot(ax, **style)

    def _grid(self) -> tuple[int, int]:
        return 1, 2

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        left, right = axes[0]
        style = {"marker": "."} | style
        left.plot(self.objective, **style)
        left.set(xlabel="Iteration", ylabel="Objective")
        distance = np.abs(self.objective - self.objective[-1:])
        right.plot(np.where(distance > 0, distance, np.nan), **style)
        if (distance > 0).any():
            right.set_yscale("log")
        right.set(xlabel="Iteration", ylabel="Distance from the final value")
        left.locator_params(axis="x", integer=True)
