"""Linear models in continuous time, with physical parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._backend.core.model import Call, Params
from sksysid._docstrings import with_shared_docs
from sksysid.models._additive import AdditiveNoiseModel, shapes_of
from sksysid.models._base import check_sampling_time
from sksysid.models._schemes import sampled


@with_shared_docs
class LinearGreyBox(AdditiveNoiseModel):
    """A linear differential equation, discretised exactly for a held input.

    ::

        dx/dt = A x + B u
        y[k]  = C x(k dt) + D u[k] + v[k]

    Parameters
    ----------
    matrices : callable
        ``matrices(p)`` returns ``A, B, C, D``, written with ``jax.numpy``. They have
        the shapes (n_states, n_states), (n_states, n_inputs), (n_outputs, n_states)
        and (n_outputs, n_inputs).
    params : dict
        Starting values by name: numbers, arrays or `Param`.
    dt : float
        The sampling time, in the unit of time of ``A`` and ``B``.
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
        dt: float,
        *,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
    ) -> None:
        self.matrices = matrices
        self.params = params
        self.dt = dt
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
        n, change = len(A), sampled(jnp.hstack([A, B]), self.dt)[0]
        return jnp.eye(n) + change[:, :n], change[:, n:], C, D

    def _check_settings(self) -> None:
        super()._check_settings()
        check_sampling_time(self.dt)

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        def matrix(i: int) -> Call:
            shapes = shapes_of(
                (n_states, n_outputs)[i // 2], (n_states, n_inputs)[i % 2]
            )
            name = f"the matrix {'ABCD'[i]} of matrices"
            return Call(name, lambda x, u, y, p: self.matrices(p)[i], shapes)

        return [*map(matrix, range(4)), *self._noise_calls(n_states, n_outputs)]
