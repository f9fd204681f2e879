"""The forced Duffing oscillator."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from sksysid._core.equations import Params
from sksysid._core.layout import Entry
from sksysid._docstrings import with_shared_docs
from sksysid.models._continuous import ContinuousModel
from sksysid.models._param import check_param

_NAMES = ("alpha", "beta", "delta", "gamma", "log_sigma_w", "log_sigma_v")


def _drift(x: Array, u: Array, p: Params) -> Array:
    spring = p["alpha"] * x[0] ** 3 + p["beta"] * x[0]
    return jnp.array([x[1], p["gamma"] * u[0] - spring - p["delta"] * x[1]])


def _position(x: Array, u: Array, p: Params) -> Array:
    return x[:1]


def _diffusion(p: Params) -> Array:
    return jnp.array([[0.0], [1.0]]) * jnp.exp(p["log_sigma_w"])


@with_shared_docs
class Duffing(ContinuousModel):
    """A forced oscillator with a cubic spring, whose position is measured.

    ::

        dx1  = x2 dt
        dx2  = (-alpha x1^3 - beta x1 - delta x2 + gamma u) dt + exp(log_sigma_w) dW
        y[k] = x1(k dt) + exp(log_sigma_v) e[k]

    It takes one Itô-Taylor step for each sample and interpolates the input, which is
    ``cos t`` in `sksysid.datasets.make_duffing`.

    Parameters
    ----------
    dt : float or None, default=0.1
        The sampling time. With None, the index of the data gives the times.
    params : dict, default=None
        Starting values or `Param` for any of ``alpha``, ``beta``, ``delta``,
        ``gamma``, ``log_sigma_w`` and ``log_sigma_v``. The others start at 0.
    noise : {"gaussian", "student-t"}, default="gaussian"
        Distribution of the measurement noise. Student t withstands outliers; its
        degrees of freedom are estimated.
    process_noise : float, array-like or callable, default=None
        A covariance to add to that of the diffusion over one sample.
    measurement_noise : float or callable, default=None
        The variance of the measurements, in place of ``log_sigma_v``.
    initial_state : tuple, default=None
        Mean and covariance of the first state. The default is a wide normal density,
        scaled to the data.
    %(sensor_parameters)s

    Examples
    --------
    >>> from sksysid.models import Duffing, Param
    >>> model = Duffing(params={"gamma": Param(0.3, fixed=True)})
    """

    n_states = 2
    drift = staticmethod(_drift)
    output = staticmethod(_position)
    diffusion = staticmethod(_diffusion)
    scheme = "ito-taylor"
    substeps = 1
    hold = "linear"

    def __init__(
        self,
        dt: float | None = 0.1,
        *,
        params: Mapping[str, Any] | None = None,
        noise: str = "gaussian",
        process_noise: Any = None,
        measurement_noise: Any = None,
        initial_state: tuple[Any, Any] | None = None,
        input_delay: Any = "auto",
        input_noise: Any = None,
        output_filter: Any = "auto",
    ) -> None:
        self.dt = dt
        self.params = params
        self.noise = noise
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        self.initial_state = initial_state
        self.input_delay = input_delay
        self.input_noise = input_noise
        self.output_filter = output_filter

    def measurement_covariance(self, x: Array, u: Array, p: Params) -> Array:
        """Variance of the measurement noise; for Student t, its squared scale."""
        if self.measurement_noise is None:
            return jnp.exp(2 * p["log_sigma_v"]) * jnp.eye(1)
        return super().measurement_covariance(x, u, p)

    def _estimated_covariances(self) -> dict[str, bool]:
        return {
            key: True for key, own in super()._estimated_covariances().items() if own
        }

    def _entries(self) -> dict[str, Entry]:
        given = super()._entries()
        names = _NAMES if self.measurement_noise is None else _NAMES[:-1]
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"Duffing has no parameter {unknown[0]!r}. Use {', '.join(names)}."
            )
        return {name: given.get(name, check_param(name, 0.0)) for name in names}
