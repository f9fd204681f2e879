"""What models in continuous time share: steps that last as long as the data say."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Record, Step
from sksysid._backend.core.densities import chol_from_log
from sksysid._backend.core.model import Params
from sksysid._data.timeline import JITTER
from sksysid.models._additive import AdditiveNoiseModel, is_free
from sksysid.models._base import check_time


class TimedModel(AdditiveNoiseModel):
    """With ``dt=None``, ``p`` holds the sampling time and each step's duration."""

    max_step: Any = None
    hold = "zoh"

    def transition_covariance(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> Array:
        """Covariance of the process noise: a step's share of one sampling time's."""
        share = p.get(marks.DURATION, 1.0)
        return share * super().transition_covariance(x, u, u_next, p)

    @property
    def _timed(self) -> bool:
        return self.dt is None

    @property
    def _fits_white_noise(self) -> bool:
        """Whether uneven times make the estimated noise part of the equation."""
        return is_free(self.process_noise)

    def _during(self, step: Step, p: Params) -> Params:
        p = super()._during(step, p)
        if not self._timed:
            return p
        return p | {marks.DURATION: jnp.where(step.duration > 0, step.duration, 1.0)}

    def _interval(self, p: Params) -> Any:
        return p[marks.STEP] * p[marks.DURATION] if self._timed else self.dt

    def _white_gain(self, p: Params) -> Array:
        return chol_from_log(p["log_chol_Q"]) / jnp.sqrt(p[marks.STEP])

    def _marks(self, records: list[Record], dt: float | None) -> Params:
        found = super()._marks(records, dt)
        if dt is None or not self._timed:
            return found
        if self._fits_white_noise and any(r.durations is not None for r in records):
            found[marks.WHITE] = marks.FLAG
        longest = max(self._longest_step(records, dt), 1.0)
        return found | {marks.STEP: np.array(dt), marks.LONGEST: np.array(longest)}

    def _longest_step(self, records: list[Record], dt: float) -> float:
        """In sampling times. People sample most often where the plant is quickest."""
        if self.max_step is not None:
            return self.max_step / dt
        durations = np.concatenate([r.steps().duration[:-1] for r in records])
        return (1 + JITTER) * float(np.quantile(durations, 0.25))

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.max_step is not None:
            check_time("max_step", self.max_step)
