"""The disturbance of one output: white, a drift under white noise, or coloured.

::

    slow[k+1]  = slow[k] + w1[k]
    level[k+1] = pole level[k] + link slow[k] + w2[k]
    y[k]       = response[k] + level[k] + v[k]

A drift has the level alone, with a pole of 1. Behind a coloured level's lag there is
still a random walk, so that an observer leaves no offset. Its ``w2`` is measured as the
mean over a sampling interval, as historians store it. A load moves the rate of an
output that integrates, so there ``slow`` is that rate, and the pole is 1 again.

Any of these may have hums beside it. Each is a pair of states that turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksysid._core.linalg import riccati
from sksysid._core.score import penalty
from sksysid._fitted.disturbed import Disturbance
from sksysid._objectives.errors.one_output import (
    OutputErrors,
    OutputPoint,
    OutputRecord,
)
from sksysid._objectives.errors.whitening import WHITE, Colour, autocovariance
from sksysid._optimize.output_steps import roughly

SIZE = 3  # the logarithms of the variances of w2 and w1 over v's, and of the lag
_LEAST_VARIANCE, _LEAST_RATE_VARIANCE, _MOST_VARIANCE = 1e-8, 1e-12, 1e6
_SHORTEST_LAG = 0.3
_DIFFERENCE = np.array([1.0, -1.0])


class Hum(NamedTuple):
    frequency: float  # in radians per sample
    power: float  # its mean square
    memory: float  # the samples over which an observer averages it


class Disturber(NamedTuple):
    """The form of a disturbance."""

    kind: str
    integrates: bool

    @property
    def n_values(self) -> int:
        if self.kind == "white":
            return 0
        return 2 if self.integrates else {"drift": 1, "coloured": SIZE}[self.kind]

    @property
    def order(self) -> int:
        """The number of earlier rows that each error reads."""
        return min(self.n_values, 2)

    def limits(self, n_rows: int) -> np.ndarray:
        """A drift that no record this long could show is as good as none."""
        least = max(float(n_rows) ** -2, _LEAST_VARIANCE)
        slowest = max(least**2, _LEAST_RATE_VARIANCE) if self.integrates else least
        lower = least, slowest, _SHORTEST_LAG
        return np.log([lower, (_MOST_VARIANCE, _MOST_VARIANCE, least**-0.5)])

    def colour(self, values: np.ndarray) -> Colour:
        if not len(values):
            return WHITE
        A, _, variances, at_once = self._matrices(values)
        poles = np.convolve(_DIFFERENCE, [1, -A[1, 1]]) if len(A) > 1 else _DIFFERENCE
        covariance = autocovariance(poles)
        covariance[0] += variances[0] * A[-1, 0] ** 2
        if len(A) > 1:
            shock = np.convolve(_DIFFERENCE, [at_once, 1 - at_once])
            covariance += variances[1] * autocovariance(shock)
        return Colour(poles, poles, covariance)

    def measurement_variance(self, values: np.ndarray, variance: float) -> float:
        """Return that of all that reaches the output at once, from that of ``v``."""
        if not self.n_values:
            return variance
        _, _, ratios, at_once = self._matrices(values[: self.n_values])
        return variance * (1 + at_once**2 * ratios[-1])

    def system(
        self,
        values: np.ndarray,
        variance: float,
        spread: float,
        hums: Sequence[Hum] = (),
    ) -> Disturbance:
        """``variance`` is that of ``v``, and ``spread`` the disturbance's own."""
        values, (A, C, Q, S, _, sizes) = values[: self.n_values], Disturbance.none()
        if self.n_values:
            A, C, ratios, at_once = self._matrices(values)
            reach, sizes = np.ones(len(A)), spread * np.eye(len(A))
            reach[-1] -= at_once * (1 - A[-1, -1])
            Q, S = np.diag(ratios * reach**2), at_once * ratios[-1] * reach[-1] * C.T
            if self.integrates:
                sizes[0, 0] = min(spread, np.sqrt(spread * variance * ratios[0]))
        for frequency, power, memory in hums:
            cos, sin = np.cos(frequency), np.sin(frequency)
            # This much noise gives an observer that memory of the hum's phase.
            wander = 2 * self.colour(values).power_at(frequency) / memory**2
            A, C = block_diag(A, [[cos, -sin], [sin, cos]]), np.c_[C, 1.0, 0.0]
            Q, S = block_diag(Q, wander * np.eye(2)), np.pad(S, [(0, 2), (0, 0)])
            sizes = block_diag(sizes, power * np.eye(2))
        if not len(A):
            return Disturbance.none()
        R = self.measurement_variance(values, 1.0)
        error_cov = riccati(A - S @ C / R, C.T @ C / R, Q - S @ S.T / R)
        gain = (A @ error_cov @ C.T + S) / (R + C @ error_cov @ C.T)
        return Disturbance(A, C, variance * Q, variance * S, gain, sizes)

    def _matrices(
        self, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return ``A``, ``C``, the variances, and the share of ``w2`` seen at once."""
        sizes = np.exp(values)
        if len(sizes) == 1:
            return np.eye(1), np.eye(1), sizes, 0.0
        pole = 1.0 if self.integrates else np.exp(-1 / sizes[2])
        link, at_once = (1.0, 0.0) if self.integrates else (1 - pole, 0.5)
        return np.array([[1, 0], [link, pole]]), np.eye(2)[1:], sizes[[1, 0]], at_once


def choose_disturbance(
    left: list[OutputRecord], floor: float, wanted: str, integrates: bool
) -> tuple[Disturber, np.ndarray, float]:
    """Return the form, the values and the white variance of what some responses leave.

    The records' terms may weigh constants at the places after the disturbance's.
    """
    longest = max(len(record.y) for record in left)

    def fitted(kind: str, *starts: np.ndarray, steps: int = 15) -> OutputPoint:
        form = Disturber(kind, integrates)
        lower, upper = np.c_[form.limits(longest), [[-np.inf] * 2, [np.inf] * 2]]
        noise, is_log = np.arange(form.n_values), np.arange(SIZE + 2) < SIZE
        errors = OutputErrors(left, form.colour, noise, lower, upper, is_log, floor)
        points = (roughly(errors, np.pad(start, (0, 2)), steps) for start in starts)
        return min(points, key=lambda point: point.loss)

    none = np.full(SIZE, -99.0)
    if wanted == "white":
        return (
            Disturber(wanted, integrates),
            none,
            fitted(wanted, none, steps=0).variance,
        )
    found = {"drift": fitted("drift", np.array([-3.0, -12.0, 0.0]))}
    if wanted == "auto":
        # A walk's likelihood pays for each record's unknown level. The faintest walk
        # is white noise that pays for it too.
        faint, white = (fitted(own, none, steps=0) for own in ("drift", "white"))
        found["white"] = white._replace(loss=max(white.loss, faint.loss))
    if wanted != "drift" and not integrates:
        size = max(found["drift"].theta[0], -9.0)
        starts = np.array([[size - 1, size, np.log(3)], [size, size - 4, np.log(50)]])
        found["coloured"] = fitted("coloured", *starts)
    n_samples = sum(int(np.sum(~record.missing)) for record in left)

    def score(kind: str) -> float:
        return found[kind].loss + penalty(
            n_samples, Disturber(kind, integrates).n_values
        )

    kind = wanted if wanted in found else min(found, key=score)
    return Disturber(kind, integrates), found[kind].theta[:SIZE], found[kind].variance
