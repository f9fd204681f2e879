"""The black-box linear model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import is_auto, setting
from sksysid._core.equations import Params, Traits
from sksysid._core.priors import STABILITY, weak_penalty
from sksysid._core.records import Step
from sksysid._core.system import equilibrium
from sksysid.models._additive import AdditiveNoiseModel
from sksysid.models._base import check_offset, is_per_record


class LinearModel(AdditiveNoiseModel):
    """A linear model whose matrices are all free; the estimator sets its order.

    ::

        x[k+1] = A x[k] + B u[k] + state_offset + w[k]
        y[k]   = C x[k] + D u[k] + output_offset + v[k]

    Parameters
    ----------
    feedthrough : bool or "auto", default="auto"
        Whether to estimate ``D``, which is otherwise zero. ``"auto"`` does so if the
        data show one that feedback cannot have made. A simulation focus only asks
        that there is no such feedback.
    input_delay : int, sequence of int or "auto", default="auto"
        Dead time in samples, for all inputs or for each. ``"auto"`` estimates each
        input's, up to a third of the record or 2730 samples, into ``input_delay_``.
    stable : bool, default=False
        Whether to keep every pole inside the unit circle.
    offset : bool, "per_record" or "auto", default="auto"
        Whether to estimate the two offsets. If False they are zero. ``"per_record"``
        adds a level to the outputs of each record, as ``record_offsets_``. ``"auto"``
        estimates the offsets, and those levels if the records differ in them.
    noise : {"gaussian", "student-t"}, default="gaussian"
        Distribution of ``v``. Student t withstands outliers, and is slower to fit.
    prior : "auto" or None, default="auto"
        ``"auto"`` prefers a stable model, a predictor that forgets its start, and
        normal tails, where the data can hardly tell them from the optimum. It fits an
        early step or hit from rest, if the rows before it are flat. It cuts a mode off
        from the inputs if only the disturbance is seen to drive it. ``summary()`` names
        what was active. None gives the plain optimum.
    initial_state : None or "rest", default=None
        With ``"rest"``, each record starts in equilibrium with its first input, in the
        fit and in every method. A step test with few rows before the step needs that.
        None leaves each record's first state open.

    Examples
    --------
    >>> from sksysid.models import LinearModel
    >>> LinearModel(input_delay=3, stable=True)
    LinearModel(input_delay=3, stable=True)
    """

    prior: str | None = "auto"  # for models that were stored without one
    _linear = True

    def __init__(
        self,
        feedthrough: bool | str = "auto",
        input_delay: int | Sequence[int] | str = "auto",
        stable: bool = False,
        offset: bool | str = "auto",
        noise: str = "gaussian",
        *,
        prior: str | None = "auto",
        initial_state: str | None = None,
    ) -> None:
        self.feedthrough = feedthrough
        self.input_delay = input_delay
        self.stable = stable
        self.offset = offset
        self.noise = noise
        self.prior = prior
        self.initial_state = initial_state

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, for an input that is already delayed."""
        return p["A"] @ x + p["B"] @ u + p["state_offset"]

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, for an input that is already delayed."""
        return p["C"] @ x + p["D"] @ u + p["output_offset"]

    def penalty(self, p: Params) -> Array | float:
        """With ``stable=True``, a weak barrier that is infinite for unstable poles."""
        return weak_penalty((STABILITY,) if self.stable else (), p, None)

    def _traits(self) -> Traits:
        traits = replace(super()._traits(), penalised=True, declares_first_state=False)
        return replace(traits, at_rest=self._at_rest)

    def _first_mean(self, step: Step, p: Params) -> Array:
        if not self._at_rest:
            return p["initial_mean"]
        return equilibrium(p["A"], p["B"], p["state_offset"], step.u, jnp)

    @property
    def _finds_delays(self) -> bool:
        return is_auto(self.input_delay)

    @property
    def _at_rest(self) -> bool:
        return isinstance(self.initial_state, str) and self.initial_state == "rest"

    @property
    def _levelled(self) -> bool:
        return is_per_record(self.offset)

    def _check_settings(self) -> None:
        setting.choice("noise", self.noise, ("gaussian", "student-t"))
        setting.flag("stable", self.stable)
        if not (
            is_auto(self.feedthrough) or isinstance(self.feedthrough, bool | np.bool_)
        ):
            raise setting.error(
                "feedthrough", self.feedthrough, 'True or False, or "auto"'
            )
        check_offset(self.offset)
        if self.prior is not None and str(self.prior) != "auto":
            raise ValueError(f'prior={self.prior!r} is not valid. Give "auto" or None.')
        if not (self.initial_state is None or self._at_rest):
            raise ValueError(
                f"initial_state={self.initial_state!r} is not valid. Give None or "
                '"rest".'
            )
        given: Any = 0 if self._finds_delays else self.input_delay
        if not all(
            isinstance(delay, int | np.integer)
            and not isinstance(delay, bool)
            and delay >= 0
            for delay in (given if np.ndim(given) == 1 else [given])
        ):
            raise ValueError(
                f"input_delay={given!r} is not valid. Give a whole number of samples, "
                "zero or more, a list with one for each input, or 'auto'."
            )

    def _delays(self, n_inputs: int) -> np.ndarray:
        delays = np.array(0 if self._finds_delays else self.input_delay, dtype=int)
        if delays.ndim and len(delays) != n_inputs:
            raise ValueError(
                f"input_delay has {len(delays)} entries, but u has {n_inputs} columns. "
                "Give one delay for each input, or one number for all."
            )
        return delays + np.zeros(n_inputs, int)
