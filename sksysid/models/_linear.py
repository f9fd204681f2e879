"""The black-box linear model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from sksysid._backend.core.model import Params
from sksysid._backend.core.priors import STABILITY, weak_penalty
from sksysid.models._additive import AdditiveNoiseModel
from sksysid.models._base import check_choice


class LinearModel(AdditiveNoiseModel):
    """A linear model whose matrices are all free; the estimator sets its order.

    ::

        x[k+1] = A x[k] + B u[k] + state_offset + w[k]
        y[k]   = C x[k] + D u[k] + output_offset + v[k]

    Parameters
    ----------
    feedthrough : bool, default=True
        Whether to estimate ``D``. If False it is zero.
    input_delay : int or sequence of int, default=0
        Dead time in samples, for all inputs or for each.
    stable : bool, default=False
        Whether to keep every pole inside the unit circle.
    offset : bool, default=True
        Whether to estimate the two offsets. If False they are zero.
    noise : {"gaussian", "student-t"}, default="gaussian"
        Distribution of ``v``. Student t withstands outliers, and is slower to fit.
    prior : "auto" or None, default="auto"
        ``"auto"`` prefers a stable model, and a predictor that forgets its start, where
        the data can hardly tell them from the optimum. ``summary()`` names a prior that
        was active. None gives the plain optimum.

    Examples
    --------
    >>> from sksysid.models import LinearModel
    >>> LinearModel(input_delay=3, stable=True)
    LinearModel(input_delay=3, stable=True)
    """

    prior: str | None = "auto"  # for models that were stored without one
    _black_box = _linear = True

    def __init__(
        self,
        feedthrough: bool = True,
        input_delay: int | Sequence[int] = 0,
        stable: bool = False,
        offset: bool = True,
        noise: str = "gaussian",
        *,
        prior: str | None = "auto",
    ) -> None:
        self.feedthrough = feedthrough
        self.input_delay = input_delay
        self.stable = stable
        self.offset = offset
        self.noise = noise
        self.prior = prior

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, for an input that is already delayed."""
        return p["A"] @ x + p["B"] @ u + p["state_offset"]

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, for an input that is already delayed."""
        return p["C"] @ x + p["D"] @ u + p["output_offset"]

    def penalty(self, p: Params) -> Array | float:
        """With ``stable=True``, a weak barrier that is infinite for unstable poles."""
        return weak_penalty((STABILITY,) if self.stable else (), p, None)

    def _check_settings(self) -> None:
        check_choice("noise", self.noise, ("gaussian", "student-t"))
        for name in ("feedthrough", "stable", "offset"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name}={value!r} is not valid. Give True or False.")
        if not (
            self.prior is None or isinstance(self.prior, str) and self.prior == "auto"
        ):
            raise ValueError(f'prior={self.prior!r} is not valid. Give "auto" or None.')
        given: Any = self.input_delay
        if not all(
            isinstance(delay, int | np.integer)
            and not isinstance(delay, bool)
            and delay >= 0
            for delay in (given if np.ndim(given) == 1 else [given])
        ):
            raise ValueError(
                f"input_delay={given!r} is not valid. Give a whole number of samples, "
                "zero or more, or a list with one for each input."
            )

    def _delays(self, n_inputs: int) -> np.ndarray:
        delays = np.array(self.input_delay, dtype=int)
        if delays.ndim and len(delays) != n_inputs:
            raise ValueError(
                f"input_delay has {len(delays)} entries, but u has {n_inputs} columns. "
                "Give one delay for each input, or one number for all."
            )
        return delays + np.zeros(n_inputs, int)
