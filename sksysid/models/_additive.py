"""The noise model that the ready-made classes share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import setting
from sksysid._core.densities import (
    cholesky,
    floored_covariance,
    normal_logpdf,
    observed_logpdf,
)
from sksysid._core.equations import Params, Traits
from sksysid.models._abilities import is_ours, nested_code
from sksysid.models._base import StateSpaceModel
from sksysid.models._code_checks import FIRST_MEAN, Call, Shape
from sksysid.models._freezing import DENSITIES, reads_state

Function = Callable[[Array, Array, Params], Any]  # of (x, u, p)


class AdditiveNoiseModel(StateSpaceModel):
    """Normal process noise, and normal or Student-t measurement noise, on two means.

    A covariance that the user leaves as None or ``"diagonal"`` is ``log_chol_Q`` or
    ``log_chol_R`` of ``p``, plus the variances ``floor_Q`` or ``floor_R`` if ``p`` has
    them. Student-t noise adds ``log_dof``.
    """

    noise: Any = "gaussian"
    process_noise: Any = None
    measurement_noise: Any = None
    _linear = False

    def transition_logpdf(
        self, x_next: Array, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Normal log-density of the next state."""
        chol = cholesky(self.transition_covariance(x, u, u_next, p))
        return normal_logpdf(x_next - self.transition_mean(x, u, u_next, p), chol)

    def measurement_logpdf(self, y: Array, x: Array, u: Array, p: Params) -> Array:
        """Log-density of the channels of ``y`` that are not NaN."""
        observed = ~jnp.isnan(y)
        residual = jnp.where(observed, y, 0.0) - self.measurement_mean(x, u, p)
        dof = jnp.exp(p["log_dof"]) if self.noise == "student-t" else None
        scale = self.measurement_covariance(x, u, p)
        return observed_logpdf(residual, observed, scale, dof)

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the process noise."""
        return _covariance(self.process_noise, x, u, p, "Q", len(x))

    def measurement_covariance(self, x: Array, u: Array, p: Params) -> Array:
        """Covariance of the measurement noise; for Student t, its scale matrix."""
        sized = p["floor_R"] if "floor_R" in p else self.measurement_mean(x, u, p)
        return _covariance(self.measurement_noise, x, u, p, "R", len(sized))

    @property
    def _known_noise(self) -> bool:
        return not (is_free(self.process_noise) or callable(self.process_noise))

    @property
    def _varying_noise(self) -> bool:
        return reads_state(self.process_noise) or reads_state(self.measurement_noise)

    def _traits(self) -> Traits:
        sensors = self.measurement_noise
        noiseless = self._known_noise and not np.any(np.asarray(self.process_noise))
        is_plain = self.noise == "gaussian" and not self._varying_noise
        is_inherited = all(is_ours(getattr(self, name)) for name in DENSITIES)
        return replace(
            super()._traits(),
            additive=True,
            linear=self._linear,
            exact=self._linear and is_plain and is_inherited,
            heavy_tails=self.noise != "gaussian",
            known_noise=self._known_noise,
            noiseless=noiseless,
            varying_noise=self._varying_noise,
            weighs_errors=reads_state(sensors) or noiseless and not is_free(sensors),
            diagonal_sensors=isinstance(sensors, str),
            shares_offset=self._linear and self.offset is True,
        )

    def _estimated_covariances(self) -> dict[str, bool]:
        """The keys of ``p`` for covariances that were not given; True if diagonal."""
        given = {"log_chol_Q": self.process_noise, "log_chol_R": self.measurement_noise}
        return {k: noise is not None for k, noise in given.items() if is_free(noise)}

    def _of_state(self, name: str, length: int) -> Call:
        function = getattr(self, name)
        return Call(name, lambda x, u, y, p: function(x, u, p), shapes_of(length))

    def _of_noise(self, name: str, shapes: list[Shape]) -> list[Call]:
        given = getattr(self, name)
        call = Call(name, lambda x, u, y, p: noise_at(given, x, u, p), shapes)
        return [] if is_free(given) else [call]

    def _noise_calls(self, nx: int, ny: int) -> list[Call]:
        """Those of the two noises, and of the first state."""
        calls = self._of_noise("process_noise", [(nx, nx), (nx,), ()])
        calls += self._of_noise("measurement_noise", [(ny, ny), (ny,), ()])
        if mean := nested_code(self, "first_mean"):
            calls.append(Call(FIRST_MEAN, lambda x, u, y, p: mean(u, p), shapes_of(nx)))
        return calls

    def _check_settings(self) -> None:
        super()._check_settings()
        setting.choice("noise", self.noise, ("gaussian", "student-t"))
        for name in ("process_noise", "measurement_noise"):
            if isinstance(given := getattr(self, name), str) and given != "diagonal":
                raise ValueError(
                    f'The model\'s {name} is {given!r}. Give "diagonal", None for a '
                    "full matrix, variances, or a function of p or of (x, u, p)."
                )


def is_free(noise: Any) -> bool:
    return noise is None or isinstance(noise, str)


def shapes_of(*shape: int) -> list[Shape]:
    """A shape, and those that are left when its leading axes of length 1 go."""
    return [shape, *(shapes_of(*shape[1:]) if shape[:1] == (1,) else [])]


def as_covariance(given: Any, size: int) -> Array:
    """A matrix from one variance, a variance for each channel, or a matrix."""
    given = jnp.asarray(given, dtype=float)
    return given if given.ndim == 2 else given * np.eye(size)


def call(function: Function, x: Array, u: Array, p: Params) -> Array:
    """The result of a user's function as a vector, be it a list or a scalar."""
    return jnp.atleast_1d(jnp.asarray(function(x, u, p), dtype=float))


def noise_at(noise: Any, x: Array, u: Array, p: Params) -> Any:
    """What the user gave as numbers, as a function of ``p``, or of all three."""
    if reads_state(noise):
        return noise(x, u, p)
    return noise(p) if callable(noise) else noise


def _covariance(
    noise: Any, x: Array, u: Array, p: Params, key: str, size: int
) -> Array:
    if is_free(noise):
        return floored_covariance(p[f"log_chol_{key}"], p.get(f"floor_{key}"))
    covariance = as_covariance(noise_at(noise, x, u, p), size)
    if key == "R" or "floor_Q" not in p:
        return covariance
    # A state without noise keeps a negligible one, so that it has a density.
    return covariance + jnp.diag(jnp.where(jnp.diag(covariance) == 0, p["floor_Q"], 0))
