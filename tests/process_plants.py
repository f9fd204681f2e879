"""Process plants, simulated apart from the package by a grid ten times as fine."""

import numpy as np
from scipy import signal

FINE = 10


def respond(u, numerator, denominator, dead_time, dt=1.0):
    """From rest at the first input, to a held ``u``. The delay is in tenths of dt."""
    system = signal.cont2discrete(signal.tf2ss(numerator, denominator), dt / FINE)
    fine = np.repeat(u - u[0], FINE)
    fine = np.pad(fine, (round(FINE * dead_time / dt), 0))[: len(fine)]
    level = u[0] * numerator[-1] / denominator[-1] if denominator[-1] else 0.0
    return level + signal.dlsim(system, fine)[1][::FINE, 0]


def binary(rng, n_samples, hold):
    return np.repeat(rng.choice([-1.0, 1.0], n_samples), hold)[:n_samples]


def two_by_two(n_samples=700, seed=0, noise=0.05):
    """Gains, time constants and dead times, and then the data, with ``dt=0.5``."""
    rng = np.random.default_rng(seed)
    truth = np.array(
        [[[2, -1], [0.8, 1.5]], [[6, 9], [4, 12]], [[1.15, 14], [30.3, 6.6]]]
    )
    u = 40 + np.column_stack([binary(rng, n_samples, 20) for _ in range(2)])
    y = 10 + noise * rng.standard_normal((n_samples, 2))
    for i, j in np.ndindex(2, 2):
        gain, lag, delay = truth[:, i, j]
        y[:, i] += respond(u[:, j], [gain], [lag, 1], delay, 0.5)
    return truth, u, y
