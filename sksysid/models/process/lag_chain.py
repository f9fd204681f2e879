"""One path of a process model, from an input to an output, at unit gain."""

from typing import Any, NamedTuple

import numpy as np


class Form(NamedTuple):
    """The states are a pair's scaled rate and level, each lag, and an integrator."""

    n_poles: int
    zero: bool
    integrator: bool
    underdamped: bool

    @property
    def size(self) -> int:
        return self.n_poles + self.integrator

    @property
    def at_rest(self) -> np.ndarray:
        """The state under a constant input of 1, with the integrator at zero."""
        places = np.arange(self.size)
        return 1.0 * ((places >= self.underdamped) & (places < self.n_poles))

    def chain(self, time_constants: Any, damping: Any, xp: Any = np) -> tuple[Any, Any]:
        """``A`` and ``b``, for any leading axes. The output is the last state."""
        size, first = self.size, np.eye(self.size)[0]
        pattern = np.eye(size, k=-1) - np.diag(self.at_rest)
        rates = 1 / time_constants
        if self.underdamped:
            pattern[:2, 1] = -1, 0
            pattern = pattern - 2 * damping[..., None, None] * np.outer(first, first)
            rates = rates[..., np.r_[0, 0, 2 : self.n_poles]]
        ones = xp.ones((*rates.shape[:-1], int(self.integrator)))
        rates = xp.concatenate([rates, ones], axis=-1)
        return rates[..., None] * pattern, rates * first
