"""Simulated plants that physical models have found hard, with those models."""

import jax.numpy as jnp
import numpy as np
from grey_box_helpers import whole_state
from scipy import signal

from sksysid.models import ContinuousModel, LinearGreyBox, Param

HOUSE = {"room": 8.0, "wall": 30.0, "heater": 1.5, "inner": 0.5, "outer": 2.0}
HOUSE["radiator"] = 1.5
MOTOR = {"current_rate": 2000.0, "speed_rate": 4.0, "torque": 20.0}
SLIDER = {"gain": 2.0, "viscous": 0.5, "dry": 0.6}


def switching(rng, n_samples, hold):
    return np.repeat(rng.choice([-1.0, 1.0], n_samples), hold)[:n_samples]


def sampled_response(matrices, dt, u, shocks):
    A, B, C, *_ = signal.cont2discrete(tuple(map(np.array, matrices)), dt)
    system = A, np.hstack([B, np.eye(len(A))]), C, np.zeros((len(C), sum(B.shape)))
    return signal.dlsim((*system, dt), np.column_stack([u, shocks]))[1]


def house_matrices(p):
    """Three capacities, and the resistances between them and the outside."""
    inner, outer, radiator = 1 / p["inner"], 1 / p["outer"], 1 / p["radiator"]
    flows = [
        [-inner - radiator, inner, radiator, 0, 0],
        [inner, -inner - outer, 0, outer, 0],
        [radiator, 0, -radiator, 0, 1],
    ]
    capacities = p["room"], p["wall"], p["heater"]
    rows = [[flow / size for flow in row] for row, size in zip(flows, capacities)]
    return [r[:3] for r in rows], [r[3:] for r in rows], [[1, 0, 0]], [[0, 0]]


def house(seed, start=1.0, **settings):
    """Only the room is measured."""
    rng, hours = np.random.default_rng(seed), np.arange(700)
    outside = 5 * np.sin(2 * np.pi * hours / 24) + rng.normal(0, 0.3, 700).cumsum()
    u = np.column_stack([outside, 4 + 4 * switching(rng, 700, 12)])
    shocks = rng.normal(0, 0.02, (700, 3))
    y = sampled_response(house_matrices(HOUSE), 1.0, u, shocks)[:, 0]
    starts = np.broadcast_to(start, len(HOUSE))
    params = {name: Param(value, lower=0.0) for name, value in zip(HOUSE, starts)}
    model = LinearGreyBox(house_matrices, params, 1.0, **settings)
    return model, u, y + rng.normal(0, 0.05, 700)


def motor_drift(x, u, p):
    current = p["current_rate"] * (u[0] - x[0] - 0.05 * x[1])
    return jnp.array([current, p["torque"] * x[0] - p["speed_rate"] * x[1]])


def motor(**settings):
    """Its current settles twenty times within a sample."""
    rng, (fast, slow, torque) = np.random.default_rng(0), MOTOR.values()
    A, B = [[-fast, -0.05 * fast], [torque, -slow]], [[fast], [0.0]]
    u = switching(rng, 500, 15)
    y = sampled_response((A, B, np.eye(2), [[0], [0]]), 0.01, u, np.zeros((500, 2)))
    params = {
        "current_rate": Param(fast, fixed=True),
        "speed_rate": 2.0,
        "torque": 10.0,
    }
    model = ContinuousModel(motor_drift, whole_state, 2, 0.01, params, **settings)
    return model, u, y + rng.normal(0, 0.02, y.shape)


def slider_drift(x, u, p):
    return p["gain"] * u - p["viscous"] * x - p["dry"] * jnp.sign(x)


def slider(seed, **settings):
    """A speed against dry friction."""
    rng = np.random.default_rng(seed)
    u, x = switching(rng, 800, 25) * np.repeat(rng.uniform(0.5, 1, 32), 25), [0.5]
    gain, viscous, dry = SLIDER.values()
    for force in u[:-1]:
        speed = x[-1]
        for _ in range(10):
            speed += 0.005 * (gain * force - viscous * speed - dry * np.sign(speed))
        x.append(speed + rng.normal(0, 0.005))
    params = dict.fromkeys(SLIDER, 1.0)
    model = ContinuousModel(slider_drift, whole_state, 1, 0.05, params, **settings)
    return model, u, x + rng.normal(0, 0.03, 800)
