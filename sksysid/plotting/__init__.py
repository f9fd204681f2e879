"""Plots of a fitted model, as scikit-learn displays. They need Matplotlib."""

from sksysid.plotting._dynamics import BodeDisplay, PoleDisplay, StepResponseDisplay
from sksysid.plotting._fit import (
    ConvergenceDisplay,
    KernelDisplay,
    OrderSelectionDisplay,
)
from sksysid.plotting._nonlinearity import NonlinearityDisplay
from sksysid.plotting._profile import ProfileDisplay
from sksysid.plotting._residuals import ResidualCorrelationDisplay
from sksysid.plotting._signals import PredictionDisplay, SmoothedStatesDisplay
from sksysid.plotting._stabilization import StabilizationDisplay

__all__ = [
    "BodeDisplay",
    "ConvergenceDisplay",
    "KernelDisplay",
    "NonlinearityDisplay",
    "OrderSelectionDisplay",
    "PoleDisplay",
    "PredictionDisplay",
    "ProfileDisplay",
    "ResidualCorrelationDisplay",
    "SmoothedStatesDisplay",
    "StabilizationDisplay",
    "StepResponseDisplay",
]
