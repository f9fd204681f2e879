"""The black-box linear model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core.model import Params
from sksysid.models._additive import AdditiveNoiseModel
from sksysid.models._base import check_choice

# In nats over the whole data set, so that it only matters next to the unit circle.
_BARRIER_WEIGHT = 0.1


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

    Examples
    --------
    >>> from sksysid.models import LinearModel
    >>> LinearModel(input_delay=3, stable=True)
    LinearModel(input_delay=3, stable=True)
    """

    def __init__(
        self,
        feedthrough: bool = True,
        input_delay: int | Sequence[int] = 0,
        stable: bool = False,
        offset: bool = True,
        noise: str = "gaussian",
    ) -> None:
        self.feedthrough = feedthrough
        self.input_delay = input_delay
        self.stable = stable
        self.offset = offset
        self.noise = noise

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, for an input that is already delayed."""
        return p["A"] @ x + p["B"] @ u + p["state_offset"]

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, for an input that is already delayed."""
        return p["C"] @ x + p["D"] @ u + p["output_offset"]

    def penalty(self, p: Params) -> Array | float:
        """With ``stable=True``, a weak barrier that is infinite for unstable poles."""
        if not self.stable:
            return 0.0
        # The determinant is the product of 1 - a b over all pairs of poles a, b. It is
        # smooth in A even where poles coincide, and the same in every basis.
        A = p["A"]
        _, log_margin = jnp.linalg.slogdet(jnp.eye(A.size) - jnp.kron(A, A))
        radius = jnp.max(jnp.abs(jnp.linalg.eigvals(jax.lax.stop_gradient(A))))
        return jnp.where(radius < 1, -_BARRIER_WEIGHT * log_margin, jnp.inf)

    def _check_settings(self) -> None:
        check_choice("noise", self.noise, ("gaussian", "student-t"))
        for name in ("feedthrough", "stable", "offset"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name}={value!r} is not valid. Give True or False.")
