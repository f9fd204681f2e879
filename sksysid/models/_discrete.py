"""Nonlinear models in discrete time."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from sksysid._core.equations import Params
from sksysid._docstrings import with_shared_docs
from sksysid.models._additive import Function, call
from sksysid.models._code_checks import Call
from sksysid.models._sensed import SensedModel


@with_shared_docs
class DiscreteModel(SensedModel):
    """A difference equation with additive noise.

    ::

        x[k+1] = transition(x[k], u[k], p) + w[k]
        y[k]   = output(x[k], u[k], p) + v[k]

    Parameters
    ----------
    transition : callable
        ``transition(x, u, p)``, of shape (n_states,), written with ``jax.numpy``.
    output : callable
        ``output(x, u, p)``, of shape (n_outputs,).
    n_states : int
        Length of the state.
    params : dict
        Starting values by name: numbers, arrays, `Param` or `Curve`.
    %(noise_parameters)s
    %(sensor_parameters)s

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from sksysid.models import DiscreteModel
    >>> model = DiscreteModel(
    ...     transition=lambda x, u, p: p["a"] * jnp.tanh(x) + p["b"] * u,
    ...     output=lambda x, u, p: x,
    ...     n_states=1,
    ...     params={"a": 0.0, "b": 0.0},
    ... )
    """

    def __init__(
        self,
        transition: Function,
        output: Function,
        n_states: int,
        params: Mapping[str, Any],
        *,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
        input_delay: Any = "auto",
        input_noise: Any = None,
        output_filter: Any = "auto",
    ) -> None:
        self.transition = transition
        self.output = output
        self.n_states = n_states
        self.params = params
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state
        self.input_delay = input_delay
        self.input_noise = input_noise
        self.output_filter = output_filter

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state."""
        return call(self.transition, x, u, p)

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs."""
        return call(self.output, x, u, p)

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        means = (
            self._of_state("transition", n_states),
            self._of_state("output", n_outputs),
        )
        return [*means, *self._noise_calls(n_states, n_outputs)]
