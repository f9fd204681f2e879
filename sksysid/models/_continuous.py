"""Nonlinear models in continuous time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._checks import is_auto, setting
from sksysid._core.densities import sandwich
from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._docstrings import with_shared_docs
from sksysid.models._abilities import Constants
from sksysid.models._additive import Function, call, noise_at
from sksysid.models._code_checks import Call
from sksysid.models._freezing import reads_state
from sksysid.models._schemes import (
    SCHEMES,
    Drift,
    expand_flow,
    sampled,
    step_covariance,
)
from sksysid.models._timed import TimedModel


@with_shared_docs
class ContinuousModel(TimedModel):
    """A stochastic differential equation, measured at even or uneven times.

    ::

        dx   = drift(x, u, p) dt + diffusion(p) dW
        y[k] = output(x(t[k]), u[k], p) + v[k]

    Parameters
    ----------
    drift : callable
        ``drift(x, u, p)``, of shape (n_states,), written with ``jax.numpy``.
    output : callable
        ``output(x, u, p)``, of shape (n_outputs,).
    n_states : int
        Length of the state.
    dt : float or None
        The sampling time, in the drift's unit of time. With None, the index of the
        data gives the time of each sample, and the times may be uneven.
    params : dict
        Starting values by name: numbers, arrays, `Param` or `Curve`.
    diffusion : callable, default=None
        ``diffusion(p)`` or ``diffusion(x, u, p)``, the noise gain, of shape
        (n_states, n_noises). The noise must reach every state within one sample. A
        ``process_noise`` is added to it, and None there adds nothing. With no
        diffusion, that is all the noise.
    scheme : {"rk4", "euler", "ito-taylor", "implicit"}, default="rk4"
        The integrator: classical Runge-Kutta, Euler-Maruyama, the Itô-Taylor scheme of
        strong order 1.5, or an implicit Runge-Kutta scheme of order 4. The last is for
        a stiff drift, which has time constants shorter than a step.
    substeps : int or "auto", default="auto"
        Integration steps in each sample. ``"auto"`` is one, or up to 256 if the fit
        finds a mode that is too fast for fewer.
    hold : {"zoh", "linear"}, default="zoh"
        The input between samples: constant, as from a digital controller, or
        interpolated, as suits a smooth signal that was sampled.
    max_step : float, default=None
        The longest integration step, in the drift's unit of time. For uneven times
        the default is 1.25 times the lower quartile of the intervals.
    %(noise_parameters)s
    %(sensor_parameters)s

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from sksysid.models import ContinuousModel, Param
    >>> def pendulum(x, u, p):
    ...     return jnp.array([x[1], u[0] - p["k"] * jnp.sin(x[0]) - p["c"] * x[1]])
    >>> model = ContinuousModel(
    ...     pendulum,
    ...     output=lambda x, u, p: x[:1],
    ...     n_states=2,
    ...     dt=0.05,
    ...     params={"k": 1.0, "c": Param(0.1, lower=0.0)},
    ... )
    """

    def __init__(
        self,
        drift: Function,
        output: Function,
        n_states: int,
        dt: float | None,
        params: Mapping[str, Any],
        diffusion: Callable[..., Any] | None = None,
        scheme: str = "rk4",
        substeps: int | str = "auto",
        hold: str = "zoh",
        *,
        max_step: float | None = None,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
        input_delay: Any = "auto",
        input_noise: Any = None,
        output_filter: Any = "auto",
    ) -> None:
        self.drift = drift
        self.output = output
        self.n_states = n_states
        self.dt = dt
        self.params = params
        self.diffusion = diffusion
        self.scheme = scheme
        self.substeps = substeps
        self.hold = hold
        self.max_step = max_step
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state
        self.input_delay = input_delay
        self.input_noise = input_noise
        self.output_filter = output_filter

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state."""
        drift, gain = self._in_time(u, u_next, p)
        h, advance = self._step_length(), SCHEMES[self.scheme]
        return self._repeat(lambda x, t: advance(drift, x, t, h, gain(x, t)), x)

    def _disturbance(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Covariance of the noise over one sample, linearised along the mean."""
        white = self._constants.white_noise
        if self.diffusion is None and not white:
            return super()._disturbance(x, u, u_next, p)
        drift, gain_at = self._in_time(u, u_next, p)
        h, advance = self._step_length(), SCHEMES[self.scheme]
        order = {"euler": 0, "ito-taylor": 1}.get(self.scheme, max(2, len(x) - 1))

        def substep(state: tuple[Array, Array], t: Array) -> tuple[Array, Array]:
            (x, covariance), eye = state, jnp.eye(len(state[0]))
            following = advance(drift, x, t, h, gain_at(x, t))
            middle = ((x + following) / 2, t + h / 2) if order else (x, t)
            gain = self._white_gain(p) if white else gain_at(*middle)
            if self.scheme == "implicit":  # a series would diverge
                change, added = sampled(jax.jacfwd(drift)(x, t), h, gain @ gain.T)
                terms = [eye, change]
            else:
                added = step_covariance(drift, x, t, h, gain, order)
                terms = expand_flow(drift, x, t, h, eye, order + 1)
            if self._count_steps() > 1:
                added += sandwich(sum(terms[1:], eye), covariance)
            return following, added

        _, covariance = self._repeat(substep, (x, jnp.zeros((len(x), len(x)))))
        if white or reads_state(self.diffusion):  # either may vanish
            covariance += jnp.diag(p.get("floor_Q", jnp.zeros(len(x))))
        if self.process_noise is not None and not white:
            covariance += super()._disturbance(x, u, u_next, p)
        return covariance

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs."""
        return call(self.output, x, u, p)

    def _step_rates(self, x: Array, u: Array, p: Params) -> tuple[Array, Any]:
        """The drift's Jacobian, and the length of an integration step."""
        jacobian = jax.jacfwd(lambda at: call(self.drift, at, u, p))(x)
        return jacobian, self._step_length()

    def _in_time(self, u: Array, u_next: Array, p: Params) -> tuple[Drift, Any]:
        """The drift and the diffusion, of the state and the time since the sample."""

        def held(t: Array) -> Array:
            return u if self.hold == "zoh" else u + t / self._interval * (u_next - u)

        def gain(x: Array, t: Array) -> Array | None:
            if self.diffusion is None:
                return None
            return jnp.asarray(noise_at(self.diffusion, x, held(t), p), dtype=float)

        return lambda x, t: call(self.drift, x, held(t), p), gain

    @property
    def _substeps(self) -> Any:
        return 1 if is_auto(self.substeps) else self.substeps

    def _count_steps(self) -> int:
        if self._timed:
            return self._constants.n_substeps
        return self._steps_within(self.max_step / self.dt if self.max_step else 1.0)

    def _steps_within(self, longest: float) -> int:
        return max(self._substeps, math.ceil(1 / longest - 1e-9))

    def _step_length(self) -> Any:
        return self._interval / self._count_steps()

    def _repeat(self, substep: Callable[[Any, Array], Any], state: Any) -> Any:
        times = jnp.arange(self._count_steps(), dtype=float) * self._step_length()
        if len(times) == 1:
            return substep(state, times[0])
        return jax.lax.scan(lambda s, t: (substep(s, t), None), state, times)[0]

    def _constants_for(self, records: list[Record], dt: float | None) -> Constants:
        found = super()._constants_for(records, dt)
        if dt is None or not self._timed:
            return found
        count = self._steps_within(self._longest_step(records, dt))
        return replace(found, n_substeps=count)

    @property
    def _known_noise(self) -> bool:
        return self.diffusion is None and super()._known_noise

    @property
    def _varying_noise(self) -> bool:
        return reads_state(self.diffusion) or super()._varying_noise

    @property
    def _fits_white_noise(self) -> bool:
        return self.diffusion is None and super()._fits_white_noise

    def _estimated_covariances(self) -> dict[str, bool]:
        estimated = super()._estimated_covariances()
        if self.diffusion is not None and self.process_noise is None:
            del estimated["log_chol_Q"]
        return estimated

    def _check_settings(self) -> None:
        super()._check_settings()
        setting.count("substeps", self._substeps, other='"auto"')
        setting.choice("scheme", self.scheme, tuple(SCHEMES))
        setting.choice("hold", self.hold, ("zoh", "linear"))

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        return [
            self._of_state("drift", n_states),
            self._of_state("output", n_outputs),
            *self._of_noise("diffusion", [(n_states, None)]),
            *self._noise_calls(n_states, n_outputs),
        ]
