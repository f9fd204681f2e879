"""Simulated rigs with known physics, and their models. Other scripts import this.

Each function returns ``u``, ``y``, the ``truth`` of the parameters, a ``start`` that is
some way off, and ``model(params, **settings)``.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import signal
from sklearn.utils import Bunch

from sksysid.models import ContinuousModel, DiscreteModel, Param


def whole_state(x, u, p):
    return x


def first_state(x, u, p):
    return x[:1]


def low_passed(y, order, cutoff, both_ways=False):
    """By a Butterworth filter, whose cutoff is a share of the Nyquist frequency."""
    b, a = signal.butter(order, cutoff)
    if both_ways:
        return signal.filtfilt(b, a, y, axis=0)
    return signal.lfilter(b, a, y - y[0], axis=0) + y[0]


def integrated(rate, x, dt, count=10):
    for _ in range(count):
        x = x + dt / count * rate(x + dt / count / 2 * rate(x))
    return x


def joint_friction(speed, p):
    level = p["dry"] + p["stiction"] * speed.__array_namespace__().exp(-4 * speed**2)
    return level * speed.__array_namespace__().tanh(speed / 0.08) + p["viscous"] * speed


def joint_drift(x, u, p):
    xp = x.__array_namespace__()
    friction = p["friction"](x[1]) if "friction" in p else joint_friction(x[1], p)
    torque = 0.5 * u[0] - p["weight"] * xp.sin(x[0]) - friction
    return xp.stack([x[1], torque / p["inertia"]])


def joint(seed, n_samples=3000, current_noise=0.0):
    """A motor's joint at 200 Hz, whose controller follows four sines."""
    rng, dt = np.random.default_rng(seed), 0.005
    truth = {"inertia": 0.05, "weight": 1.0, "dry": 0.25, "stiction": 0.15}
    truth["viscous"] = 0.08
    phases = np.outer(dt * np.arange(n_samples), [0.13, 0.41, 1.1, 2.7]) + rng.random(4)
    reference = np.sin(2 * np.pi * phases) @ [0.8, 0.4, 0.15, 0.04]
    y = rng.normal(0, [0.001, 0.03], (n_samples, 2))
    u, x = np.empty((n_samples, 1)), np.array([reference[0], 0.0])
    for k in range(n_samples):
        y[k] += x
        u[k] = 30 * (reference[k] - y[k, 0]) - 2 * y[k, 1]
        x = integrated(partial(joint_drift, u=u[k], p=truth), x, dt, 4)
    start = {"inertia": Param(0.08, lower=0.0), "weight": 0.7, "dry": 0.1}
    start |= {"stiction": 0.1, "viscous": 0.1}
    model = partial(ContinuousModel, joint_drift, whole_state, 2, dt)
    u += rng.normal(0, current_noise, u.shape)
    return Bunch(u=u, y=y, truth=truth, start=start, model=model)


DISC_KNOTS = np.linspace(-20, 20, 17)


def disc_drift(x, u, p):
    xp = x.__array_namespace__()
    if "table" in p:
        friction = jnp.interp(x[1], DISC_KNOTS, p["table"])
    else:
        friction = p["viscous"] * x[1] + p["dry"] * xp.tanh(20 * x[1])
    return xp.stack([x[1], p["gain"] * u[0] - p["weight"] * xp.sin(x[0]) - friction])


def disc(seed, n_samples=2000, delay=1):
    """An unbalanced disc with an encoder, whose voltage acts some samples late."""
    rng, dt = np.random.default_rng(seed), 0.025
    truth = {"gain": 28.0, "weight": 130.0, "viscous": 1.1, "dry": 6.0}
    u, x, y = rng.normal(0, 0.9, (n_samples + delay, 1)), np.zeros(2), []
    for row in u[:n_samples]:
        y.append(0.003 * np.round(x[0] / 0.003))
        x = integrated(partial(disc_drift, u=row, p=truth), x, dt)
    start = {"gain": 20.0, "weight": 100.0, "viscous": 2.0, "dry": 3.0}
    model = partial(ContinuousModel, disc_drift, first_state, 2, dt)
    return Bunch(u=u[delay:], y=np.array(y), truth=truth, start=start, model=model)


def scheduled_step(x, u, p):
    if "gain" in p:
        gain, lag = p["gain"](u[1]), p["lag"](u[1])
    else:
        gain, lag = p["g0"] + p["g2"] * u[1] ** 2, p["t0"] + p["t1"] * u[1]
    return x + (gain * u[0] - x) / lag


def scheduled(seed, n_samples=3000, delay=3):
    """A lag whose gain and time constant follow a second input, which swings slowly."""
    rng, truth = np.random.default_rng(seed), {"g0": 1, "g2": 2.5, "t0": 25, "t1": -17}
    rows = np.arange(n_samples + delay)
    moves = np.repeat(rng.uniform(-1, 1, len(rows)), 15)[rows]
    point = (1 - np.cos(2 * np.pi * rows[:n_samples] / 1100)) / 2
    x, y = np.zeros(1), rng.normal(0, 0.08, n_samples)
    for k in range(n_samples):
        y[k] += x[0]
        x = scheduled_step(x, (moves[k], point[k]), truth)
    start = {"g0": 1.5, "g2": 1.0, "t0": 20.0, "t1": 0.0}
    model = partial(DiscreteModel, scheduled_step, whole_state, 1)
    u = np.column_stack([moves[delay:], point])
    return Bunch(u=u, y=y, truth=truth, start=start, model=model)


CHARGES = np.linspace(0, 1, 13)
CAPACITY = 2500.0  # in ampere seconds


def cell_voltage(charge):
    xp = charge.__array_namespace__()
    bends = 0.03 * xp.sin(7 * charge) - 0.25 * xp.exp(-9 * charge)
    return 3.45 + 0.5 * charge + 0.2 * charge**2 + bends


def cell_step(x, u, p):
    xp = x.__array_namespace__()
    kept = xp.exp(-1 / p["lags"])
    pairs = kept * x[1:] + (1 - kept) * p["resistances"] * u[0]
    return xp.concat([x[:1] - u[0] / CAPACITY, pairs])


def cell_output(x, u, p):
    """The second input is the temperature, in tens of degrees above 25 °C."""
    if "voltage" in p:
        voltage, series = p["voltage"](x[0]), p["series"]
    elif "voltages" in p:
        voltage, series = (jnp.interp(x[0], CHARGES, p[k]) for k in TABLES)
    else:
        voltage, series = p["level"] + p["scale"] * cell_voltage(x[0]), p["series"]
    warmth = x.__array_namespace__().exp(-p["warming"] * u[1])
    return voltage - series * warmth * u[0] - x[1] - x[2]


TABLES = "voltages", "series_table"


def cell(seed, n_samples=4000, first_charge=0.98, tables=False):
    """Pulse tests of a battery cell at three temperatures, once a second."""
    rng = np.random.default_rng(seed)
    truth = {"lags": np.array([8.0, 120.0]), "resistances": np.array([0.01, 0.02])}
    truth["warming"] = 0.25
    start = {"lags": Param([5.0, 80.0], lower=0.0), "warming": 0.1}
    start["resistances"] = Param([0.02, 0.02], lower=0.0)
    if tables:
        truth |= dict(zip(TABLES, [cell_voltage(CHARGES), 0.04 - 0.015 * CHARGES]))
        start |= dict(zip(TABLES, [3.3 + 0.8 * CHARGES, np.full(13, 0.03)]))
    else:
        truth |= {"level": 0.0, "scale": 1.0, "series": 0.03}
        start |= {"level": 0.3, "scale": 0.9, "series": 0.02}
    us, ys = [], []
    for warmth in (-1.5, 0.0, 1.5):
        pulses = rng.choice([-1.0, 0, 0, 1, 1, 2], n_samples).repeat(40)[:n_samples]
        pulses *= (first_charge - 0.05) * CAPACITY / pulses.cumsum().max()
        u = np.column_stack([pulses, np.full(n_samples, warmth)])
        states = [np.array([first_charge, 0.0, 0.0])]
        for row in u[:-1]:
            states.append(cell_step(states[-1], row, truth))
        y = np.array(cell_output(np.transpose(states), u.T, truth), float)
        us.append(u)
        ys.append(y + rng.normal(0, 0.001, n_samples))
    model = partial(DiscreteModel, cell_step, cell_output, 3)
    return Bunch(u=us, y=ys, truth=truth, start=start, model=model)
