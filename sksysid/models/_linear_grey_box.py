"""Linear models in continuous time, with physical parameters."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from sksysid._checks import is_auto
from sksysid._core.equations import Params
from sksysid._core.layout import Entry, unbounded_entry
from sksysid._core.records import Record, Step, stacked
from sksysid._docstrings import with_shared_docs
from sksysid.models._abilities import Constants
from sksysid.models._additive import shapes_of
from sksysid.models._base import check_offset, is_per_record
from sksysid.models._code_checks import Call
from sksysid.models._curve import with_curves
from sksysid.models._schemes import held_parts, sampled
from sksysid.models._sensed import WHOLE
from sksysid.models._timed import TimedModel

# Parameters that no keyword can spell, so they stay clear of the user's.
OUTPUT_OFFSET, DRIFT = "<output offset>", "<drift>"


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
        Starting values by name: numbers, arrays, `Param` or `Curve`.
    dt : float or None
        The sampling time, in the unit of time of ``A`` and ``B``. With None, the index
        of the data gives the time of each sample, and the times may be uneven.
    offset : bool, "per_record" or "auto", default="auto"
        Whether to estimate constant terms, so that the equations may be written for
        deviations from an unknown operating point. They are ``state_offset_`` and
        ``output_offset_``. ``"per_record"`` adds a level to the outputs of each record,
        as ``record_offsets_``. ``"auto"`` adds them only if the model fails without.
    max_step : float, default=None
        For uneven times, the longest stretch after which a ``process_noise`` that you
        gave is added. The mean is exact over any interval.
    %(noise_parameters)s
    %(sensor_parameters)s

    Examples
    --------
    >>> from sksysid.models import LinearGreyBox, Param
    >>> def lag(p):
    ...     return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]
    >>> model = LinearGreyBox(lag, {"tau": Param(1.0, lower=0.0), "gain": 1.0}, dt=0.1)
    >>> model.n_states
    1
    """

    offset: bool | str
    offset = False  # for models that were stored without it
    _linear = True
    _matrices: tuple[Array, ...] | None = None  # if computed ahead of a loop

    def __init__(
        self,
        matrices: Callable[[Params], Any],
        params: Mapping[str, Any],
        dt: float | None,
        *,
        offset: bool | str = "auto",
        max_step: float | None = None,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
        input_delay: Any = "auto",
        input_noise: Any = None,
        output_filter: Any = "auto",
    ) -> None:
        self.matrices = matrices
        self.params = params
        self.dt = dt
        self.offset = offset
        self.max_step = max_step
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state
        self.input_delay = input_delay
        self.input_noise = input_noise
        self.output_filter = output_filter

    @property
    def n_states(self) -> int:
        """The number of rows of ``A``."""
        start = self._starting_params()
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
        A, B, _, _, offset = self._discrete(p)
        return A @ x + B @ self._acting(u, p) + offset

    def _disturbance(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Covariance of the process noise over one step."""
        if not self._constants.white_noise:
            return super()._disturbance(x, u, u_next, p)
        A, gain = self._continuous(p)[0], self._white_gain(p)
        return sampled(A, self._interval, gain @ gain.T)[1] + jnp.diag(p["floor_Q"])

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs."""
        _, _, C, D, _ = self._discrete(p)
        return C @ x + D @ self._acting(u, p) + p.get(OUTPUT_OFFSET, 0.0)

    def _continuous(self, p: Params) -> tuple[Array, Array, Array, Array]:
        A, B, C, D = (
            jnp.atleast_2d(jnp.asarray(matrix, dtype=float))
            for matrix in self.matrices(p)
        )
        return A, B, C, D

    def _discrete(self, p: Params) -> tuple[Array, ...]:
        """``A, B, C, D`` for the inputs of `_acting`, and the state's offset."""
        if self._matrices is not None:
            return self._matrices
        A, B, C, D = self._continuous(p)
        n, h, drift = len(A), self._interval, jnp.zeros((len(A), 0))
        if DRIFT in p:
            drift = self._constants.drift_axes @ p[DRIFT][:, None]
        if not self._delayed:
            change = sampled(jnp.hstack([A, B, drift]), h)[0]
            change, B, drift = jnp.split(change, [n, n + B.shape[1]], axis=1)
            return jnp.eye(n) + change, B, C, D, drift.sum(axis=1)
        assert self._step is not None
        shares = self._split_delays(self._step, p)[1]
        every = jnp.append(shares, jnp.ones(drift.shape[1]))
        change, late, early = held_parts(A, jnp.hstack([B, drift]), h, every)
        B = jnp.hstack([late[:, : len(shares)], early[:, : len(shares)]])
        D = jnp.hstack([D * (shares > 1 - WHOLE), D * (shares <= 1 - WHOLE)])
        return jnp.eye(n) + change, B, C, D, late[:, len(shares) :].sum(axis=1)

    def _acting(self, u: Array, p: Params) -> Array:
        """The inputs of a step. Under a delay, the late ones and then the early."""
        if not self._delayed:
            return u
        assert self._step is not None
        past, places = self._step.past_u, self._split_delays(self._step, p)[0]
        rows = np.arange(len(past))
        return jnp.append(past[rows, places], past[rows, places + 1])

    def _arriving(self, step: Step, p: Params) -> tuple[Array, Array]:
        return step.u, step.u_next  # as `_acting` delays them exactly

    def _state_gains(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        return self._discrete(p)[1].reshape(len(x), -1, len(u)).sum(axis=1)

    def _output_gains(self, x: Array, u: Array, p: Params) -> Array:
        return self._continuous(p)[3]

    @property
    def _has_offsets(self) -> bool:
        return bool(self.offset) and not is_auto(self.offset)

    @property
    def _levelled(self) -> bool:
        return is_per_record(self.offset)

    @property
    def _per_record(self) -> tuple[str, ...]:
        own = super()._per_record
        return (*own, OUTPUT_OFFSET) if self._levelled else own

    def _shared_matrices(self, p: Params) -> tuple[Array, ...] | None:
        return None if self._timed else self._discrete(p)

    def _starting_params(self) -> Params:
        start = {name: entry.value for name, entry in self._entries().items()}
        return with_curves(self.params, start)

    def _starting_matrices(self) -> Iterator[np.ndarray]:
        return map(np.nan_to_num, self._continuous(self._starting_params()))

    def _offset_entries(self, records: list[Record]) -> dict[str, Entry]:
        """They start where the mean input gives the mean output."""
        if not self._has_offsets:
            return {}
        A, B, C, D = self._starting_matrices()
        u, y = stacked(records)
        level, axes = np.nanmean(y, axis=0), self._constants.drift_axes
        drift = np.zeros(axes.shape[1])
        with suppress(ValueError, np.linalg.LinAlgError):  # a later check names these
            u = np.resize(u.mean(axis=0), B.shape[1])
            drift = -axes.T @ B @ u
            level = level - D @ u + C @ np.linalg.lstsq(A, B @ u + axes @ drift)[0]
        return {
            OUTPUT_OFFSET: unbounded_entry(level, True),
            DRIFT: unbounded_entry(drift, True),
        }

    def _drift_axes(self, A: np.ndarray) -> np.ndarray:
        """Along others, a constant rate only moves the origin of the state."""
        return (
            np.eye(len(A)) if self.initial_state is not None else linalg.null_space(A.T)
        )

    def _check_settings(self) -> None:
        super()._check_settings()
        check_offset(self.offset)

    def _constants_for(self, records: list[Record], dt: float | None) -> Constants:
        found = super()._constants_for(records, dt)
        if self._has_offsets:
            axes = self._drift_axes(next(self._starting_matrices()))
            found = replace(found, drift_axes=axes)
        if found.white_noise or self._timed and self._traits().noiseless:
            found = replace(found, longest_step=np.finfo(float).max)  # any is exact
        return found

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        def matrix(i: int) -> Call:
            shapes = shapes_of(
                (n_states, n_outputs)[i // 2], (n_states, n_inputs)[i % 2]
            )
            name = f"the matrix {'ABCD'[i]} of matrices"
            return Call(name, lambda x, u, y, p: self.matrices(p)[i], shapes)

        return [*map(matrix, range(4)), *self._noise_calls(n_states, n_outputs)]
