"""A chaotic oscillator."""

import math
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sksysid._checks import generator
from sksysid.datasets._simulation import check_counts


def make_duffing(
    n_samples: int = 500,
    *,
    dt: float = 0.1,
    substeps: int = 4,
    params: dict[str, float] | None = None,
    x0: tuple[float, float] = (1.0, 0.0),
    random_state: Any = None,
) -> Bunch:
    """Simulate a forced Duffing oscillator with process and measurement noise.

    The default parameters give chaotic motion between two wells::

        dx1 = x2 dt
        dx2 = (-alpha x1**3 - beta x1 - delta x2 + gamma cos t) dt + sigma_w dW
        y[k] = x1(k dt) + sigma_v e[k]

    Parameters
    ----------
    n_samples : int, default=500
        Length of the record.
    dt : float, default=0.1
        Sampling time.
    substeps : int, default=4
        Steps of the order-1.5 Itô-Taylor scheme in each sampling interval.
    params : dict, default=None
        Values that replace any of ``alpha=1``, ``beta=-1``, ``delta=0.2``,
        ``gamma=0.3``, ``log_sigma_w=-2.3`` and ``log_sigma_v=-3``.
    x0 : pair of floats, default=(1.0, 0.0)
        First position and velocity.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the noise.

    Returns
    -------
    data : Bunch
        ``u`` (which is ``cos t``) and ``y``, both of shape (n_samples, 1), ``states``
        of shape (n_samples, 2), the true ``params`` and ``dt``.

    Examples
    --------
    >>> from sksysid.datasets import make_duffing
    >>> data = make_duffing(200, random_state=0)
    >>> data.y.shape, data.params["delta"]
    ((200, 1), 0.2)
    """
    check_counts(1, n_samples=n_samples, substeps=substeps)
    if not dt > 0:
        raise ValueError(f"dt must be a positive number, got {dt!r}.")
    true = {"alpha": 1.0, "beta": -1.0, "delta": 0.2, "gamma": 0.3}
    true |= {"log_sigma_w": -2.3, "log_sigma_v": -3.0}
    if unknown := sorted(set(params or {}) - set(true)):
        raise ValueError(f"params has unknown names {unknown}. Use {list(true)}.")
    true |= params or {}
    alpha, beta, delta, gamma, log_sigma_w, log_sigma_v = map(float, true.values())

    process_rng, measurement_rng = generator(random_state).spawn(2)
    h = dt / substeps
    # The Wiener increment of one step, and its integral over that step.
    mixing = math.exp(log_sigma_w) * np.array(
        [[h**0.5, h**1.5 / 2], [0.0, h**1.5 / math.sqrt(12)]]
    )
    states = np.empty((n_samples, 2))
    x1, x2 = map(float, x0)
    for k in range(n_samples):
        states[k] = x1, x2
        noise = process_rng.standard_normal((substeps, 2)) @ mixing
        for j, (increment, integral) in enumerate(noise.tolist()):
            t = k * dt + j * h
            force = -(alpha * x1 * x1 + beta) * x1 - delta * x2 + gamma * math.cos(t)
            jerk = -(3 * alpha * x1 * x1 + beta) * x2 - delta * force
            jerk -= gamma * math.sin(t)
            x1 += h * x2 + h * h / 2 * force + integral
            x2 += h * force + h * h / 2 * jerk + increment - delta * integral
    if not np.isfinite(states).all():
        raise ValueError("The simulation diverged. Raise substeps or change params.")

    errors = math.exp(log_sigma_v) * measurement_rng.standard_normal((n_samples, 1))
    u = np.cos(dt * np.arange(n_samples))[:, None]
    return Bunch(u=u, y=states[:, :1] + errors, states=states, params=true, dt=dt)
