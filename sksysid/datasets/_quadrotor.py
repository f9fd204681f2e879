"""A quadrotor that follows waypoints."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sksysid._checks import generator
from sksysid.datasets._simulation import GRAVITY, Vehicle, check_counts, fly

_PARAMS = {
    "thrust": np.array([2.5, 2.4, 2.55, 2.36]),
    "roll": np.array([31.0, -29.0, -30.5, 28.5]),
    "pitch": np.array([-27.0, -28.0, 26.5, 28.5]),
    "yaw": np.array([5.2, -4.9, 5.0, -5.3]),
    "drag": np.array([0.3, 0.35, 0.5]),
    "damping": np.array([1.2, 1.1, 0.6]),
    "coupling": np.array([-0.8, 0.85, -0.1]),
    "gyro_bias": np.array([0.02, -0.015, 0.01]),
    "accelerometer_bias": np.array([0.1, -0.08, 0.15]),
}
_WAYPOINT_SAMPLES, _DITHER_SAMPLES = 100, 5


def _rotation(angles: Any) -> Any:
    """From the body's axes to the earth's, for roll, pitch and yaw."""
    xp = angles.__array_namespace__()
    (sr, sp, sy), (cr, cp, cy) = xp.sin(angles), xp.cos(angles)
    rows = (
        [cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy],
        [cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy],
        [-sp, sr * cp, cr * cp],
    )
    return xp.asarray(rows)


def _specific_force(x: Any, u: Any, p: dict[str, Any], rotation: Any) -> Any:
    return np.array([0.0, 0.0, 1.0]) * (p["thrust"] @ u) - p["drag"] * (
        x[3:6] @ rotation
    )


def quadrotor_drift(x: Any, u: Any, p: dict[str, Any]) -> Any:
    xp, rotation, (wx, wy, wz) = x.__array_namespace__(), _rotation(x[6:9]), x[9:]
    acceleration = rotation @ _specific_force(x, u, p, rotation)
    sin, cos = xp.sin(x[6]), xp.cos(x[6])
    turn = (wy * sin + wz * cos) / xp.cos(x[7])
    torque = xp.asarray([p["roll"] @ u, p["pitch"] @ u, p["yaw"] @ u])
    gyroscopic = p["coupling"] * xp.asarray([wy * wz, wz * wx, wx * wy])
    parts = (
        x[3:6],
        acceleration - np.array([0.0, 0.0, GRAVITY]),
        xp.asarray([wx + turn * xp.sin(x[7]), wy * cos - wz * sin, turn]),
        torque + gyroscopic - p["damping"] * x[9:],
    )
    return xp.concat(parts)


def quadrotor_output(x: Any, u: Any, p: dict[str, Any]) -> Any:
    force = _specific_force(x, u, p, _rotation(x[6:9]))
    parts = x[:3], x[6:9], x[9:] + p["gyro_bias"], force + p["accelerometer_bias"]
    return x.__array_namespace__().concat(parts)


_QUADROTOR = Vehicle(
    quadrotor_drift,
    quadrotor_output,
    _PARAMS,
    dt=0.02,
    gusts=np.repeat([0.0, 0.15, 0.0, 0.3], 3),
    sensors=np.repeat([0.02, 0.01, 0.02, 0.1], 3),
)


def make_quadrotor(
    n_samples: int = 1000, *, turbulence: float = 1.0, random_state: Any = None
) -> Bunch:
    """Simulate a quadrotor that flies to random waypoints under feedback, at 50 Hz.

    The 12 states are the position and the velocity in the earth's axes (z is up), the
    roll, pitch and yaw angles, and the body's rates, in metres and radians. The 12
    outputs are the position, the angles, the gyroscopes and the accelerometers. The
    inputs are the squared speeds of the four rotors, which are about 1 in hover.

    The 31 parameters are each rotor's ``thrust`` and its ``roll``, ``pitch`` and
    ``yaw`` accelerations, and for each axis the ``drag``, the ``damping`` of the rate,
    the gyroscopic ``coupling``, the ``gyro_bias`` and the ``accelerometer_bias``.

    Parameters
    ----------
    n_samples : int, default=1000
        Length of the record.
    turbulence : float, default=1.0
        Strength of the gusts, from 0 for still air to 5.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the waypoints, a dither on the rotors, the gusts and the sensors' noise.

    Returns
    -------
    data : Bunch
        ``u`` of shape (n_samples, 4), ``y`` of shape (n_samples, 12), ``states``, the
        true ``params``, and the ``drift``, ``output`` and ``dt`` for a
        :class:`~sksysid.models.ContinuousModel`.

    Examples
    --------
    >>> from sksysid.datasets import make_quadrotor
    >>> data = make_quadrotor(100, random_state=0)
    >>> data.u.shape, data.y.shape, data.params["drag"].shape
    ((100, 4), (100, 12), (3,))
    """
    check_counts(1, n_samples=n_samples)
    rng = generator(random_state)
    waypoints = rng.uniform(-1, 1, (n_samples // _WAYPOINT_SAMPLES + 1, 4))
    dither = rng.uniform(-0.15, 0.15, (n_samples // _DITHER_SAMPLES + 1, 4))
    mixer = np.linalg.inv([_PARAMS[key] for key in ("thrust", "roll", "pitch", "yaw")])

    def pilot(k: int, x: np.ndarray) -> np.ndarray:
        target = waypoints[k // _WAYPOINT_SAMPLES]
        wanted = np.clip(2.5 * (target[:3] - x[:3]) - 2.5 * x[3:6], -4, 4)
        ahead, left, up = wanted @ _rotation(np.array([0.0, 0.0, x[8]]))
        angles = np.array([-left / GRAVITY, ahead / GRAVITY, 0.8 * target[3]])
        spin = (angles - x[6:9]) * [50, 50, 6] - x[9:] * [10, 10, 4]
        return mixer @ [GRAVITY + up, *spin] + dither[k // _DITHER_SAMPLES]

    return fly(_QUADROTOR, pilot, np.zeros(12), n_samples, turbulence, rng)
