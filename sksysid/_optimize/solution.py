"""What an engine starts from, and what it returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sksysid._core.equations import Params, count_states
from sksysid._core.system import LinearSystem
from sksysid._core.window import Kernel
from sksysid._objectives.errors.predictor import Predictor


@dataclass(kw_only=True)
class Estimate:
    """A model in the problem's units, with whatever is known of its states."""

    params: Params = field(default_factory=dict)
    system: LinearSystem | None = None  # a black box, or its linear part
    null: bool = False  # whether to begin with the states at zero, in no set basis
    predictor: Predictor | None = None
    kernel: Kernel | None = None
    factors: tuple[np.ndarray, np.ndarray] | None = None  # of a steady-state posterior
    states: np.ndarray | None = None  # a row for each sample, or only their mean

    @property
    def n_states(self) -> int:
        return count_states(self.params) if self.params else len(self.linear.A)

    @property
    def mean_state(self) -> np.ndarray:
        assert self.states is not None
        mean = self.states.mean(axis=0)
        return mean if np.isfinite(mean).all() else self.params["initial_mean"]

    @property
    def linear(self) -> LinearSystem:
        assert self.system is not None
        return self.system


@dataclass(kw_only=True)
class Solution(Estimate):
    """The result, in NumPy. Objectives are log-densities per covered sample."""

    objective: float  # with no penalty
    history: list[float]  # with the penalties: at the start, then after each iteration
    n_samples: int
    stop_reason: str  # empty if converged
    family: str = ""
    priors: tuple[str, ...] = ()  # the weak ones that shaped it
    held_out: float | None = None  # the loss by which a network's training was stopped
    information: np.ndarray | None = None  # curvature in the layout's free entries
    shortfall: float | None = None  # of a poor fit: its errors over a regression's
    # Settings of the model that the data ask for; None until that has been judged.
    remedies: dict[str, Any] | None = None

    @property
    def converged(self) -> bool:
        return not self.stop_reason

    @property
    def n_iter(self) -> int:
        return max(1, len(self.history) - 1)

    @property
    def merit(self) -> float:
        """What the results from several starts are ranked by."""
        merit = self.history[-1] if self.held_out is None else -self.held_out
        return merit if np.isfinite(self.objective) else -np.inf
