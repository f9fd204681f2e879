"""What lies between a physical plant and its log: dead times, noisy inputs, filters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import is_auto
from sksysid._core.densities import sandwich
from sksysid._core.equations import Params
from sksysid._core.output_filter import Filters, OutputFilter
from sksysid._core.records import Step
from sksysid.models._additive import AdditiveNoiseModel
from sksysid.models._param import is_given, unsigned_param

WHOLE = 1e-9  # of a sample, within which a delay is a whole number of them
BOTH_WAYS = "both ways"
_MOST_TAPS = 256


class SensedModel(AdditiveNoiseModel):
    """A model that is stored without these settings has none of them."""

    input_delay: Any = 0
    input_noise: Any = None
    output_filter: Any = None

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the process noise over one step, that of the inputs too."""
        covariance = self._disturbance(x, u, u_next, p)
        if not self._noisy_inputs:
            return covariance
        added = self._of_inputs(self._state_gains(x, u, u_next, p), p)
        return covariance + added + 1e-10 * jnp.diag(jnp.diag(added))  # full rank

    def measurement_covariance(self, x: Array, u: Array, p: Params) -> Array:
        """Covariance of the measurement noise; for Student t, its scale matrix."""
        covariance = super().measurement_covariance(x, u, p)
        if not self._noisy_inputs:
            return covariance
        return covariance + self._of_inputs(self._output_gains(x, u, p), p)

    def _disturbance(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """The covariance of the plant's own noise over one step."""
        return super().transition_covariance(x, u, u_next, p)

    def _state_gains(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        return _gains(lambda e: self.transition_mean(x, u + e, u_next + e, p), u)

    def _output_gains(self, x: Array, u: Array, p: Params) -> Array:
        return _gains(lambda e: self.measurement_mean(x, u + e, p), u)

    def _of_inputs(self, gains: Array, p: Params) -> Array:
        variances = p["input_noise"] * jnp.ones(gains.shape[1])
        return sandwich(gains, jnp.diag(variances))

    def _arriving(self, step: Step, p: Params) -> tuple[Array, Array]:
        """Between whole samples of a dead time, an input is the mean over the step."""
        if not self._delayed:
            return step.u, step.u_next
        places, shares = self._split_delays(step, p)
        ahead = jnp.where(step.first_lags == 0, step.u_next, step.past_u[:, 0])
        lags, rows = jnp.column_stack([ahead, step.past_u]), np.arange(len(step.u))
        following, late, early = (lags[rows, places + k] for k in range(3))
        return early + shares * (late - early), late + shares * (following - late)

    def _split_delays(self, step: Step, p: Params) -> tuple[Array, Array]:
        """Return the lag that acts at the end of a step, and its share of the step.

        Just beyond the step's lags the share goes on, which shows a solver the way.
        """
        width = step.past_u.shape[1]
        places = p["input_delay"].ravel() / self._sampling_time - step.first_lags
        places = jnp.clip(places, -1, width)
        whole = jnp.clip(jnp.floor(places + WHOLE), 0, width - 2)
        return whole.astype(int), 1 - (places - whole)

    def _delays_at(self, p: Params, n_inputs: int) -> np.ndarray:
        """In samples, for each input."""
        return np.resize(p.get("input_delay", 0.0) / self._sampling_time, n_inputs)

    @property
    def _sampling_time(self) -> float:
        return self.dt or 1.0

    @property
    def _delayed(self) -> bool:
        return is_given(self.input_delay)

    @property
    def _noisy_inputs(self) -> bool:
        return is_given(self.input_noise)

    @property
    def _known_noise(self) -> bool:
        return super()._known_noise and not self._noisy_inputs

    @property
    def _declared_params(self) -> Any:
        if not isinstance(self.params, Mapping):
            return self.params
        own = {k: unsigned_param(given, k) for k, given in self._held_params().items()}
        return {**self.params, **own} if own else self.params

    def _held_params(self) -> dict[str, Any]:
        given = {"input_delay": self.input_delay, "input_noise": self.input_noise}
        return {name: value for name, value in given.items() if is_given(value)}

    def _filters(self, n_outputs: int) -> Filters:
        """Return the stated filter of each output."""
        found = _parsed(self.output_filter)
        if isinstance(found, list) and len(found) != n_outputs:
            raise ValueError(
                f"output_filter has {len(found)} entries, but y has {n_outputs} "
                "columns. Give one (b, a) for all, or one or None for each output."
            )
        return found if isinstance(found, list) else [found] * n_outputs

    def _check_settings(self) -> None:
        super()._check_settings()
        if _parsed(self.output_filter) is not None or self._delayed:
            name = "input_delay" if self._delayed else "output_filter"
            if self._timed:
                raise ValueError(
                    f"{name} needs even samples. Give the model a dt, and put the data "
                    "on that grid with sksysid.logs.to_grid."
                )
        for name in self._held_params().keys() & (self.params or {}):
            raise ValueError(
                f"params has the key {name!r}, which that argument uses. Rename it."
            )


def _gains(function: Callable[[Array], Array], u: Array) -> Array:
    """An exact input may sit where its slope is infinite, as a shut valve does."""
    gains = jax.jacfwd(function)(jnp.zeros_like(u))
    return jnp.where(jnp.isfinite(gains), gains, 0.0)


def as_setting(filters: Filters) -> list[Any]:
    """Return the ``output_filter`` that states these."""
    return [f and (f.b, f.a, *[BOTH_WAYS] * f.both_ways) for f in filters]


def _parsed(given: Any) -> OutputFilter | Filters | None:
    if given is None or is_auto(given):
        return None
    is_listed = isinstance(given, list | tuple) and len(given) > 0
    if is_listed and all(own is None or _is_pair(own) for own in given):
        return [None if own is None else _checked(own) for own in given]
    return _checked(given)


def _is_pair(given: Any) -> bool:
    is_sequence = isinstance(given, list | tuple) and len(given) > 1
    return is_sequence and isinstance(given[0], list | tuple | np.ndarray)


def _checked(given: Any) -> OutputFilter:
    try:
        b, a, *rest = given if isinstance(given, list | tuple) else ()
        b, a = (np.array(part, dtype=float, ndmin=1) for part in (b, a))
        is_valid = b.ndim == a.ndim == 1 and a[0] != 0 and b.size > 0
        is_valid &= all(isinstance(own, str) for own in rest) and rest in (
            [],
            [BOTH_WAYS],
        )
        is_valid &= np.isfinite(np.r_[b, a]).all() and max(len(b), len(a)) <= _MOST_TAPS
    except (TypeError, ValueError, IndexError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"output_filter={given!r} is not valid. Give (b, a), two vectors of up to "
            f"{_MOST_TAPS} coefficients as scipy.signal.butter returns them, or (b, a, "
            f'"{BOTH_WAYS}") for filtfilt; a list with one of those or None for each '
            'output; None; or "auto". scipy.signal.sos2tf converts sections.'
        )
    size = max(len(b), len(a))
    b, a = (np.pad(part, (0, size - len(part))) / a[0] for part in (b, a))
    if (radius := np.abs(np.roots(a)).max(initial=0)) >= 1:
        raise ValueError(
            f"output_filter is unstable: it has a pole of radius {radius:.3g}. Give "
            "the coefficients of a digital filter, in the order (b, a)."
        )
    if abs(b.sum()) < 1e-6 * np.abs(b).sum() or not b.any():
        raise ValueError(
            "output_filter passes no constant, so it is no low-pass filter. Write "
            "such a sensor into the equations, with states of its own."
        )
    return OutputFilter(b, a, bool(rest))
