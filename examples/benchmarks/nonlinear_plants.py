"""Twenty simulated nonlinear plants, for ``black_boxes.py``.

Each is a step from ``x`` and ``u`` to the next state and the output. The seed draws
``c``, which sets the strength of the nonlinearity.
"""

import numpy as np
from scipy import signal


def lag(x, u, pole):
    return pole * x + (1 - pole) * u


def mass(x, force, h, n=5):
    """Position and speed after a time ``h``, for ``force(position, speed)``."""
    position, speed = x
    for _ in range(n):
        speed += h / n * force(position, speed)
        position += h / n * speed
    return position, speed


def spring(x, u, h=0.4, damping=0.6):
    return mass(x, lambda q, v: u - q - damping * v, h)


def input_saturation(x, u, c):
    return spring(x, np.clip(u[0], -0.8 * c, 0.8 * c)), x[0]


def dead_zone(x, u, c):
    return spring(x, u[0] - np.clip(u[0], -0.5 * c, 0.5 * c), 0.3, 1.5), x[0]


def valve(x, u, c):
    return [lag(x[0], np.exp(0.7 * c * u[0]), 0.8), lag(x[1], x[0], 0.7)], x[1]


def sensor_saturation(x, u, c):
    return spring(x, u[0]), np.tanh(1.5 * c * x[0])


def titration(x, u, c):
    return [lag(x[0], u[0], 0.85)], np.arcsinh(8 * c * x[0])


def rectifier(x, u, c):
    return spring(x, u[0]), np.abs(x[0] + 0.6 * c)


def sandwich(x, u, c):
    bent = np.minimum(x[0], 0.3 * c) + 0.2 * x[0]
    return [*spring(x[:2], u[0], 0.6), lag(x[2], bent, 0.7)], x[2]


def hard_spring(x, u, c):
    return mass(x, lambda q, v: 0.5 * u[0] - q - c * q**3 - 0.4 * v, 0.4), x[0]


def pendulum(x, u, c):
    return mass(x, lambda q, v: 0.35 * c * u[0] - np.sin(q) - 0.5 * v, 0.3), x[0]


def friction(x, u, c):
    return mass(
        x, lambda q, v: u[0] - q - 0.3 * v - 0.4 * c * np.tanh(15 * v), 0.3, 10
    ), x[0]


def drag(x, u, c):
    return [mass([0, x[0]], lambda q, v: u[0] - c * v * abs(v) - 0.1 * v, 0.2)[1]], x[0]


def hysteresis(x, u, c):
    """After Bouc and Wen."""
    q, v, z = x
    for _ in range(8):
        v += 0.05 * (u[0] - 0.5 * q - z - 0.4 * v)
        z += 0.05 * (v - c * (abs(v) * z + 0.5 * v * abs(z)))
        q += 0.05 * v
    return [q, v, z], x[0]


def backlash(x, u, c):
    play = np.clip(x[1], x[0] - 0.3 * c, x[0] + 0.3 * c)
    return [lag(x[0], u[0], 0.7), play, lag(x[2], play, 0.6)], x[2]


def integrating_drive(x, u, c):
    return mass(x, lambda q, v: np.tanh(1.2 * c * u[0]) - v, 0.25), x[0]


def rate_limit(x, u, c):
    stroke = x[0] + np.clip(0.5 * (u[0] - x[0]), -0.2 * c, 0.2 * c)
    return [stroke, lag(x[1], x[0], 0.7)], x[1]


def tanks(x, u, c):
    flows = np.sqrt(np.maximum(x, 0))
    upper = x[0] + 0.15 * (max(1 + 0.5 * c * u[0], 0) - flows[0])
    return [min(upper, 2.2), x[1] + 0.12 * (flows[0] - flows[1])], x[1]


def reactor(x, u, c):
    rate = 0.3 * np.exp(1.2 * c * np.tanh(x[1] / 2)) * x[0]
    heat = x[1] + 0.2 * (u[0] - x[1] + rate)
    return [x[0] + 0.2 * (0.5 * (1 - x[0]) - rate), heat], x[0]


def exchanger(x, u, c):
    flow = 0.12 * np.exp(0.5 * c * u[0])
    return [x[0] + np.tanh(flow) * (u[1] - x[0]) + 0.1 * (2 - x[0])], x[0]


def coupled_pair(x, u, c):
    between = np.tanh(2 * c * (x[0] - x[1]))
    first = x[0] + 0.2 * (u[0] - x[0] - 0.8 * between)
    return [first, x[1] + 0.15 * (np.tanh(u[1]) - x[1] + 0.8 * between)], x


def linear(x, u, c):
    return [*spring(x[:2], u[0], 0.5 * c), lag(x[2], x[0], 0.8)], x[2]


# With its states, its inputs and the training samples.
PLANTS = [
    (input_saturation, 2, 1, 1000),
    (dead_zone, 2, 1, 2000),
    (valve, 2, 1, 400),
    (sensor_saturation, 2, 1, 1000),
    (titration, 1, 1, 600),
    (rectifier, 2, 1, 800),
    (sandwich, 3, 1, 4000),
    (hard_spring, 2, 1, 2000),
    (pendulum, 2, 1, 2000),
    (friction, 2, 1, 2000),
    (drag, 1, 1, 400),
    (hysteresis, 3, 1, 4000),
    (backlash, 3, 1, 2000),
    (integrating_drive, 2, 1, 2000),
    (rate_limit, 2, 1, 1000),
    (tanks, 2, 1, 1000),
    (reactor, 2, 1, 1000),
    (exchanger, 1, 2, 1000),
    (coupled_pair, 2, 2, 2000),
    (linear, 3, 1, 1000),
]
FRESH, NOISE = 2000, 0.03


def respond(step, n_states, u, c):
    x, y = np.zeros(n_states), []
    for row in u:
        x, output = step(x, row, c)
        y.append(np.atleast_1d(output))
    return np.array(y)


def experiment(plant, seed):
    """Return the training record, and a fresh one inside its inputs' range."""
    step, n_states, n_inputs, n_train = plant
    rng = np.random.default_rng([seed, PLANTS.index(plant)])
    c, count = rng.uniform(0.8, 1.25), n_train + FRESH + 200
    u = signal.lfilter(*signal.butter(2, 0.12), rng.normal(size=(count, n_inputs)), 0)
    u /= u.std(axis=0)
    train = slice(200, 200 + n_train)
    u = np.clip(u, u[train].min(axis=0), u[train].max(axis=0))
    y = respond(step, n_states, u, c)
    # An integrator's sensor is as good as its moves need, however far it wanders.
    spread = np.diff(y[::20], axis=0).std(axis=0) / np.sqrt(2)
    noisy = y + NOISE * spread * rng.normal(size=y.shape)
    fresh = slice(train.stop, None)
    return (u[train], noisy[train]), (u[fresh], noisy[fresh], y[fresh])


def beyond(plant, seed):
    """Return a record with inputs of twice the size, and then steps of that size."""
    (u, _), (fresh, _, _) = experiment(plant, seed)
    rng = np.random.default_rng([seed, PLANTS.index(plant)])
    c, steps = rng.uniform(0.8, 1.25), rng.uniform(-2, 2, (20, u.shape[1]))
    steps = np.repeat(steps * abs(u).max(axis=0), 50, axis=0)
    u = np.vstack([fresh[:100], 2 * fresh[100:1000], steps])
    y = respond(*plant[:2], u, c)
    return u, y, y


def drive_record(rng, n_rows, pulse=0.0):
    """A carriage with viscous and dry friction, under a position loop at 1 kHz.

    Returns the motor's force in N and the position in mm. Each ``pulse`` adds so many
    N to the controller's force, for a quarter of a second.
    """
    wanted = np.zeros(0)
    while len(wanted) < n_rows:  # out and back, at three speeds each way
        out = np.repeat(rng.uniform(0.03, 0.13, 3), 1000) * (
            np.arange(3000) % 1000 < 850
        )
        wanted = np.concatenate([wanted, out, -out[::-1]])
    wanted = np.convolve(wanted, np.ones(100) / 100)[:n_rows]
    target, pushes = np.cumsum(wanted) / 1000, pulse * (np.arange(n_rows) % 1000 > 750)
    q, v, force, position = 0.0, 0.0, np.zeros(n_rows), np.zeros(n_rows)
    for k, ripple in enumerate(rng.normal(size=n_rows)):
        force[k], position[k] = 8500 * (160 * (target[k] - q) - v) + pushes[k], q
        for _ in range(4):
            drag = 200 * v + 20 * np.tanh(v / 0.002) - 3
            v += (force[k] + ripple - drag) / 95 / 4000
            q += v / 4000
    noisy = 1000 * position + 1e-3 * rng.normal(size=n_rows)
    return force[:, None], noisy[:, None], 1000 * position[:, None]
