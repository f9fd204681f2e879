"""Linear models in continuous time, with physical parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Record
from sksysid._backend.core.model import Call, Params
from sksysid._docstrings import with_shared_docs
from sksysid.models._additive import shapes_of
from sksysid.models._schemes import sampled
from sksysid.models._timed import TimedModel


@with_shared_docs
class LinearGreyBox(TimedModel):
    """A linear differential equation, discretised exactly for a held input.

    ::

        dx/dt = A x + B u
        y[k]  = C x(t[k]) + D u[k] + v[k]

    Parameters
    ----------
    matrices : callable
        ``matrices(p)`` returns ``A, B, C, D``, written with ``jax.numpy``. They have
        the shapes (n_states, n_states), (n_states, n_inputs), (n_outputs, n_states)
        and (n_outputs, n_inputs).
    params : dict
        Starting values by name: numbers, arrays or `Param`.
    dt : float or None
        The sampling time, in the unit of time of ``A`` and ``B``. With None, the index
        of the data gives the time of each sample, and the times may be uneven.
    max_step : float, default=None
        For uneven times, the longest stretch after which a ``process_noise`` that you
        gave is added. The mean is exact over any interval.
    %(noise_parameters)s

    Examples
    --------
    >>> from sksysid.models import LinearGreyBox, Param
    >>> def lag(p):
    ...     return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]
    >>> model = LinearGreyBox(lag, {"tau": Param(1.0, lower=0.0), "gain": 1.0}, dt=0.1)
    >>> model.n_states
    1
    """

    _linear = True

    def __init__(
        self,
        matrices: Callable[[Params], Any],
        params: Mapping[str, Any],
        dt: float | None,
        *,
        max_step: float | None = None,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
    ) -> None:
        self.matrices = matrices
        self.params = params
        self.dt = dt
        self.max_step = max_step
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state

    @property
    def n_states(self) -> int:
        """The number of rows of ``A``."""
        start = {name: entry.value for name, entry in self._entries().items()}
        try:
            with jax.enable_x64(True):
                return len(self._continuous(start)[0])
        except Exception as error:
            raise ValueError(
                f"matrices(p) failed with {type(error).__name__}: {error}. It must "
                "return the four matrices A, B, C, D."
            ) from error

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state."""
        A, B, _, _ = self._discrete(p)
        return A @ x + B @ u

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the process noise over one step."""
        if marks.WHITE not in p:
            return super().transition_covariance(x, u, u_next, p)
        A, gain = self._continuous(p)[0], self._white_gain(p)
        return sampled(A, self._interval(p), gain @ gain.T)[1] + jnp.diag(p["floor_Q"])

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs."""
        _, _, C, D = self._continuous(p)
        return C @ x + D @ u

    def _continuous(self, p: Params) -> tuple[Array, Array, Array, Array]:
        A, B, C, D = (
            jnp.atleast_2d(jnp.asarray(matrix, dtype=float))
            for matrix in self.matrices(p)
        )
        return A, B, C, D

    def _discrete(self, p: Params) -> tuple[Array, Array, Array, Array]:
        A, B, C, D = self._continuous(p)
        n, change = len(A), sampled(jnp.hstack([A, B]), self._interval(p))[0]
        return jnp.eye(n) + change[:, :n], change[:, n:], C, D

    def _marks(self, records: list[Record], dt: float | None) -> Params:
        found = super()._marks(records, dt)
        if marks.WHITE in found or self._timed and self._noiseless:
            found[marks.LONGEST] = np.array(np.finfo(float).max)  # any step is exact
        return found

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        def matrix(i: int) -> Call:
            shapes = shapes_of(
                (n_states, n_outputs)[i // 2], (n_states, n_inputs)[i % 2]
            )
            name = f"the matrix {'ABCD'[i]} of matrices"
            return Call(name, lambda x, u, y, p: self.matrices(p)[i], shapes)

        return [*map(matrix, range(4)), *self._noise_calls(n_states, n_outputs)]
