"""Nonlinear models in continuous time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._backend.core.densities import sandwich
from sksysid._backend.core.model import Call, Params
from sksysid._docstrings import with_shared_docs
from sksysid.models._additive import AdditiveNoiseModel, Function, call
from sksysid.models._base import check_choice, check_count, check_sampling_time
from sksysid.models._schemes import (
    SCHEMES,
    Drift,
    expand_flow,
    sampled,
    step_covariance,
)


@with_shared_docs
class ContinuousModel(AdditiveNoiseModel):
    """A stochastic differential equation, measured every ``dt``.

    ::

        dx   = drift(x, u, p) dt + diffusion(p) dW
        y[k] = output(x(k dt), u[k], p) + v[k]

    Parameters
    ----------
    drift : callable
        ``drift(x, u, p)``, of shape (n_states,), written with ``jax.numpy``.
    output : callable
        ``output(x, u, p)``, of shape (n_outputs,).
    n_states : int
        Length of the state.
    dt : float
        The sampling time, in the drift's unit of time.
    params : dict
        Starting values by name: numbers, arrays or `Param`.
    diffusion : callable, default=None
        ``diffusion(p)``, the noise gain, of shape (n_states, n_noises). The noise
        must reach every state within one sample. A ``process_noise`` is added to
        it, and None there adds nothing. With no diffusion, that is all the noise.
    scheme : {"rk4", "euler", "ito-taylor", "implicit"}, default="rk4"
        The integrator: classical Runge-Kutta, Euler-Maruyama, the Itô-Taylor scheme of
        strong order 1.5, or an implicit Runge-Kutta scheme of order 4. The last is for
        a stiff drift, which has time constants shorter than a step.
    substeps : int, default=1
        Integration steps in each sample.
    hold : {"zoh", "linear"}, default="zoh"
        The input between samples: constant, as from a digital controller, or
        interpolated, as suits a smooth signal that was sampled.
    %(noise_parameters)s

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
        dt: float,
        params: Mapping[str, Any],
        diffusion: Callable[[Params], Any] | None = None,
        scheme: str = "rk4",
        substeps: int = 1,
        hold: str = "zoh",
        *,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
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
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state."""
        drift, gain = self._drift_in_time(u, u_next, p), self._gain(p)
        h, advance = self.dt / self.substeps, SCHEMES[self.scheme]
        return self._repeat(lambda x, t: advance(drift, x, t, h, gain), x)

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the noise over one sample, linearised along the mean."""
        gain = self._gain(p)
        if gain is None:
            return super().transition_covariance(x, u, u_next, p)
        drift = self._drift_in_time(u, u_next, p)
        h, advance = self.dt / self.substeps, SCHEMES[self.scheme]
        order = {"euler": 0, "ito-taylor": 1}.get(self.scheme, max(2, len(x) - 1))

        def substep(state: tuple[Array, Array], t: Array) -> tuple[Array, Array]:
            (x, covariance), eye = state, jnp.eye(len(state[0]))
            if self.scheme == "implicit":  # a series would diverge
                change, added = sampled(jax.jacfwd(drift)(x, t), h, gain @ gain.T)
                terms = [eye, change]
            else:
                added = step_covariance(drift, x, t, h, gain, order)
                terms = expand_flow(drift, x, t, h, eye, order + 1)
            if self.substeps > 1:
                added += sandwich(sum(terms[1:], eye), covariance)
            return advance(drift, x, t, h, gain), added

        _, covariance = self._repeat(substep, (x, jnp.zeros((len(x), len(x)))))
        if self.process_noise is not None:
            covariance += super().transition_covariance(x, u, u_next, p)
        return covariance

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs."""
        return call(self.output, x, u, p)

    def _step_rates(self, x: Array, u: Array, p: Params) -> Array:
        """The drift's Jacobian, times the length of an integration step."""
        slope = jax.jacfwd(lambda at: call(self.drift, at, u, p))(x)
        return self.dt / self.substeps * slope

    def _drift_in_time(self, u: Array, u_next: Array, p: Params) -> Drift:
        if self.hold == "zoh":
            return lambda x, t: call(self.drift, x, u, p)
        return lambda x, t: call(self.drift, x, u + t / self.dt * (u_next - u), p)

    def _gain(self, p: Params) -> Array | None:
        if self.diffusion is None:
            return None
        return jnp.asarray(self.diffusion(p), dtype=float)

    def _repeat(self, substep: Callable[[Any, Array], Any], state: Any) -> Any:
        times = jnp.arange(self.substeps) * float(self.dt / self.substeps)
        if self.substeps == 1:
            return substep(state, times[0])
        return jax.lax.scan(lambda s, t: (substep(s, t), None), state, times)[0]

    @property
    def _known_noise(self) -> bool:
        return self.diffusion is None and super()._known_noise

    def _estimated_covariances(self) -> dict[str, bool]:
        estimated = super()._estimated_covariances()
        if self.diffusion is not None and self.process_noise is None:
            del estimated["log_chol_Q"]
        return estimated

    def _check_settings(self) -> None:
        super()._check_settings()
        check_sampling_time(self.dt)
        check_count("substeps", self.substeps)
        check_choice("scheme", self.scheme, tuple(SCHEMES))
        check_choice("hold", self.hold, ("zoh", "linear"))

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        return [
            self._of_state("drift", n_states),
            self._of_state("output", n_outputs),
            *self._of_params("diffusion", [(n_states, None)]),
            *self._noise_calls(n_states, n_outputs),
        ]
