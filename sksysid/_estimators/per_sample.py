"""The options of the two estimators that keep a state for every sample."""

from typing import Any

from sksysid._estimators.base import StateSpaceEstimator


class PerSampleEstimator(StateSpaceEstimator):
    """They take no mini-batches, and have no window."""

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        model: Any = None,
        dt: float | None = None,
        quadrature: str = "auto",
        n_points: int | None = None,
        optimizer: str = "auto",
        init: str = "auto",
        max_iter: int | None = None,
        tol: float = 1e-8,
        n_init: int = 1,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.model = model
        self.dt = dt
        self.quadrature = quadrature
        self.n_points = n_points
        self.optimizer = optimizer
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
