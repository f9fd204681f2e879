"""The longitudinal motion of a small jet."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sksysid._checks import generator
from sksysid.datasets._simulation import GRAVITY, Vehicle, check_counts, fly

_SPEED, _CHORD = 100.0, 2.4  # m/s and m
_FORCE = 2.0e-3  # air density times wing area over twice the mass, in 1/m
_MOMENT = 5.0e-4  # the same with the chord, over twice the inertia, in 1/m²
_THRUST = 1.0  # over the mass, in m/s²
_TRIM = 0.08  # the angle of attack in level flight
_DERIVATIVES = {
    **{"CD0": 0.03, "CD_V": -0.04, "CD_alpha": 0.25},
    **{"CL0": 0.15, "CL_V": 0.15, "CL_alpha": 4.2},
    **{"Cm0": 0.072, "Cm_V": 0.03, "Cm_alpha": -0.9, "Cm_q": -20.0, "Cm_de": -1.4},
}


def _accelerations(x: Any, u: Any, p: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Those of the drag, the lift and the pitching moment."""
    speed, alpha, _, q = x
    change = speed / _SPEED - 1
    drag, lift, moment = (
        p[f"{name}0"] + p[f"{name}_V"] * change + p[f"{name}_alpha"] * alpha
        for name in ("CD", "CL", "Cm")
    )
    moment = moment + p["Cm_q"] * q * _CHORD / (2 * _SPEED) + p["Cm_de"] * u[0]
    return (
        _FORCE * speed**2 * drag,
        _FORCE * speed**2 * lift,
        _MOMENT * speed**2 * moment,
    )


def aircraft_drift(x: Any, u: Any, p: dict[str, Any]) -> Any:
    xp, (speed, alpha, pitch, q) = x.__array_namespace__(), x
    drag, lift, moment = _accelerations(x, u, p)
    along = _THRUST * xp.cos(alpha) - drag - GRAVITY * xp.sin(pitch - alpha)
    across = GRAVITY * xp.cos(pitch - alpha) - lift - _THRUST * xp.sin(alpha)
    return xp.stack([along, q + across / speed, q, moment])


def aircraft_output(x: Any, u: Any, p: dict[str, Any]) -> Any:
    xp, (drag, lift, moment) = x.__array_namespace__(), _accelerations(x, u, p)
    sin, cos = xp.sin(x[1]), xp.cos(x[1])
    return xp.stack(
        [*x, moment, _THRUST + lift * sin - drag * cos, -lift * cos - drag * sin]
    )


_AIRCRAFT = Vehicle(
    aircraft_drift,
    aircraft_output,
    _DERIVATIVES,
    dt=0.1,
    gusts=np.array([0.3, 0.006, 0.0, 0.006]),
    sensors=np.array([0.15, 0.002, 0.001, 0.001, 0.01, 0.02, 0.05]),
)


def make_aircraft(
    n_samples: int = 600, *, turbulence: float = 1.0, random_state: Any = None
) -> Bunch:
    """Simulate the longitudinal motion of a small jet in turbulence, at 10 Hz.

    The states are the airspeed, the angle of attack, the pitch angle and the pitch
    rate, in m/s and radians. The outputs are those four, the pitch acceleration, and
    the forward and downward accelerometers. The input is the elevator, which makes a
    3-2-1-1 sequence and a long pulse every 30 s.

    The 11 parameters are the coefficients of drag (``CD``), lift (``CL``) and pitching
    moment (``Cm``): their constant parts, and their derivatives by the relative change
    of speed, the angle of attack, the pitch rate and the elevator.

    Parameters
    ----------
    n_samples : int, default=600
        Length of the record.
    turbulence : float, default=1.0
        Strength of the gusts, from 0 for still air to 5.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the gusts and the sensors' noise.

    Returns
    -------
    data : Bunch
        ``u`` of shape (n_samples, 1), ``y`` of shape (n_samples, 7), ``states``, the
        true ``params``, and the ``drift``, ``output`` and ``dt`` for a
        :class:`~sksysid.models.ContinuousModel`.

    Examples
    --------
    >>> from sksysid.datasets import make_aircraft
    >>> data = make_aircraft(random_state=0)
    >>> data.y.shape, data.params["CL_alpha"]
    ((600, 7), 4.2)
    """
    check_counts(1, n_samples=n_samples)
    levels, lengths = [0, 1, -1, 1, -1, 0, 0.5, 0], [10, 21, 14, 7, 7, 41, 50, 150]
    elevator = 0.025 * np.repeat(levels, lengths)

    def pilot(k: int, x: np.ndarray) -> np.ndarray:
        cycle, place = divmod(k, len(elevator))
        return (-1) ** cycle * elevator[place, None]

    level = np.array([_SPEED, _TRIM, _TRIM, 0.0])
    return fly(_AIRCRAFT, pilot, level, n_samples, turbulence, generator(random_state))
