"""What models in continuous time share: steps that last as long as the data say."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._checks import setting
from sksysid._core.densities import chol_from_log
from sksysid._core.equations import Params, Traits
from sksysid._core.records import Record
from sksysid._data.timeline import JITTER
from sksysid.models._abilities import Constants
from sksysid.models._additive import is_free
from sksysid.models._sensed import SensedModel


class TimedModel(SensedModel):
    """With ``dt=None``, the data give the sampling time and each step's duration."""

    max_step: Any = None
    hold = "zoh"

    def _disturbance(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Covariance of the process noise: a step's share of one sampling time's."""
        return self._duration * super()._disturbance(x, u, u_next, p)

    @property
    def _timed(self) -> bool:
        return self.dt is None

    @property
    def _fits_white_noise(self) -> bool:
        """Whether uneven times make the estimated noise part of the equation."""
        return is_free(self.process_noise)

    @property
    def _duration(self) -> Any:
        """How long the present step lasts, in sampling times."""
        if not self._timed or self._step is None:
            return 1.0
        return jnp.where(self._step.duration > 0, self._step.duration, 1.0)

    @property
    def _interval(self) -> Any:
        return self._constants.dt * self._duration if self._timed else self.dt

    def _white_gain(self, p: Params) -> Array:
        return chol_from_log(p["log_chol_Q"]) / jnp.sqrt(self._constants.dt)

    def _traits(self) -> Traits:
        interpolates = self.hold == "linear"
        return replace(super()._traits(), timed=self._timed, interpolates=interpolates)

    def _constants_for(self, records: list[Record], dt: float | None) -> Constants:
        found = super()._constants_for(records, dt)
        if dt is None or not self._timed:
            return found
        is_uneven = any(record.durations is not None for record in records)
        return replace(
            found,
            dt=np.array(dt),
            longest_step=np.array(max(self._longest_step(records, dt), 1.0)),
            white_noise=self._fits_white_noise and is_uneven,
        )

    def _longest_step(self, records: list[Record], dt: float) -> float:
        """In sampling times. People sample most often where the plant is quickest."""
        if self.max_step is not None:
            return self.max_step / dt
        durations = np.concatenate([r.steps().duration[:-1] for r in records])
        return (1 + JITTER) * float(np.quantile(durations, 0.25))

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.max_step is not None:
            setting.positive("max_step", self.max_step, "a positive time")
