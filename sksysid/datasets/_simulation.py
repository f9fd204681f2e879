"""What the simulators share: their arguments, and a flight through gusts."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from sksysid._checks import argument

GRAVITY = 9.81
_SUBSTEPS = 2


def check_counts(minimum: int, **counts: Any) -> None:
    for name, count in counts.items():
        argument.count(name, count, minimum)


class Vehicle(NamedTuple):
    drift: Callable[..., Any]
    output: Callable[..., Any]
    params: dict[str, Any]
    dt: float
    gusts: np.ndarray  # the standard deviation that a second adds to each state
    sensors: np.ndarray  # the standard deviation of each output's noise


def fly(
    vehicle: Vehicle,
    pilot: Callable[[int, np.ndarray], np.ndarray],
    x: np.ndarray,
    n_samples: int,
    turbulence: float,
    rng: np.random.Generator,
) -> Bunch:
    """``pilot(k, x)`` gives the input, which is held until the next sample."""
    if not (isinstance(turbulence, Real) and 0 <= float(turbulence) <= 5):
        raise ValueError(f"turbulence must be a number in [0, 5], got {turbulence!r}.")
    drift, output, p, dt, gusts, sensors = vehicle
    h, rows = dt / _SUBSTEPS, []
    for k in range(n_samples):
        u = pilot(k, x)
        rows.append((u, output(x, u, p), x))
        for _ in range(_SUBSTEPS):
            gust = turbulence * gusts * rng.standard_normal(len(x)) / np.sqrt(h)
            slopes = [drift(x, u, p) + gust]
            for share in (0.5, 0.5, 1.0):
                slopes.append(drift(x + share * h * slopes[-1], u, p) + gust)
            x = x + h / 6 * np.dot([1, 2, 2, 1], slopes)
    u, y, states = map(np.array, zip(*rows))
    y += sensors * rng.standard_normal(y.shape)
    truth = {"states": states, "params": copy.deepcopy(p), "dt": dt}
    return Bunch(u=u, y=y, drift=drift, output=output, **truth)
