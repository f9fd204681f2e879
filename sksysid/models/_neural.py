"""The black-box nonlinear model."""

from collections.abc import Sequence
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import setting
from sksysid._core.equations import Params
from sksysid._core.networks import apply_layers, growth_rate
from sksysid.models._linear import LinearModel

_WALL = 1e9  # nats for a unit of squared excess growth

NETWORKS = ("transition_layers", "output_layers")  # their keys in the parameters


class NeuralModel(LinearModel):
    """A linear model plus a small network in the transition and one in the output.

    ::

        x[k+1] = A x[k] + B u[k] + state_offset + f(x[k], u[k]) + w[k]
        y[k]   = C x[k] + D u[k] + output_offset + g(x[k], u[k]) + v[k]

    :class:`~sksysid.PEMSteadyState` and :class:`~sksysid.GVIConvSmoother` train it by
    mini-batches, from the linear fit with ``f = g = 0``. The estimator sets the order.

    Parameters
    ----------
    hidden : tuple of int, default=(32,)
        Widths of the ``tanh`` layers of each network.
    weight_decay : float, default=30.0
        Precision of a normal prior on the networks' weights, with signals and states
        of unit size. Its pull fades as records grow.
    validation_fraction : float, default=0.2
        Share at the end of each record that decides when training stops. It then
        joins a short last stage. With 0, all epochs run on all samples.
    feedthrough : bool, default=True
        Whether the outputs may depend on the input of the same sample.
    input_delay : int, sequence of int or "auto", default=0
        Dead time in samples, as for `LinearModel`.
    noise : {"gaussian", "student-t"}, default="gaussian"
        Distribution of ``v``. Student t withstands outliers.

    Notes
    -----
    The fitted ``params_`` holds the six arrays above, ``Q`` and ``R``, and the lists
    ``transition_layers`` and ``output_layers``, all in the units of the data. A layer
    is the matrix ``[weights, bias]``, and the first one reads ``[x, u]``.

    Examples
    --------
    >>> from sksysid import PEMSteadyState
    >>> from sksysid.models import NeuralModel
    >>> estimator = PEMSteadyState(2, model=NeuralModel(), focus="simulation")
    """

    stable = False
    offset = True
    _linear = False

    def __init__(
        self,
        hidden: Sequence[int] = (32,),
        *,
        weight_decay: float = 30.0,
        validation_fraction: float = 0.2,
        feedthrough: bool = True,
        input_delay: int | Sequence[int] | str = 0,
        noise: str = "gaussian",
    ) -> None:
        self.hidden = hidden
        self.weight_decay = weight_decay
        self.validation_fraction = validation_fraction
        self.feedthrough = feedthrough
        self.input_delay = input_delay
        self.noise = noise

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, for an input that is already delayed."""
        learnt = apply_layers(p["transition_layers"], jnp.concatenate([x, u]))
        return super().transition_mean(x, u, u_next, p) + p["step_size"] * learnt

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, for an input that is already delayed."""
        seen = jnp.concatenate([x, u if self.feedthrough else 0 * u])
        learnt = apply_layers(p["output_layers"], seen)
        return super().measurement_mean(x, u, p) + learnt

    def penalty(self, p: Params) -> Array | float:
        """The weight decay, and a wall that keeps a stable ``A`` so.

        The networks could stabilise an unstable ``A`` within the range of the data, but
        they saturate beyond it, and the simulation would diverge there.
        """
        layers = [*p["transition_layers"], *p["output_layers"]]
        decay = self.weight_decay / 2 * sum(jnp.sum(w[:, :-1] ** 2) for w in layers)
        return (
            decay + _WALL * jnp.maximum(growth_rate(p["A"]) - p["most_growth"], 0) ** 2
        )

    def _check_settings(self) -> None:
        super()._check_settings()
        setting.flag("feedthrough", self.feedthrough)
        if not isinstance(self.hidden, tuple | list) or not self.hidden:
            raise ValueError(
                f"The model's hidden is {self.hidden!r}. Give a tuple of one or more "
                "layer widths, such as (32,). For no network, use LinearModel."
            )
        for width in self.hidden:
            setting.count("width in hidden", width)
        for name, limit in ("weight_decay", np.inf), ("validation_fraction", 1):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise setting.error(name, value, f"a number in [0, {limit})")
