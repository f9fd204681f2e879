"""Lightly damped structures."""

from typing import Any

import numpy as np
from scipy import linalg, signal
from sklearn.utils import Bunch

from sksysid._checks import generator
from sksysid.datasets._simulation import check_counts

_HIGHEST = 0.2  # cycles for each sample


def make_structure(
    n_samples: int = 20_000,
    *,
    n_modes: int = 6,
    n_inputs: int = 1,
    n_outputs: int = 2,
    decades: float = 2.0,
    damping: tuple[float, float] = (0.003, 0.02),
    process_noise: float = 0.05,
    measurement_noise: float = 0.05,
    dt: float = 0.001,
    random_state: Any = None,
) -> Bunch:
    """Draw a structure, and simulate it under white forces that are held in each step.

    The modes are real, evenly spread on a logarithmic scale with some scatter, and
    about equally strong in the outputs. They are vibrating when the record begins.

    Parameters
    ----------
    n_samples : int, default=20000
        Length of the record.
    n_modes : int, default=6
        Number of modes, each with two states.
    n_inputs : int, default=1
        Measured forces. With 0, ``u`` is None, and only unmeasured ones act.
    n_outputs : int, default=2
        Number of sensors.
    decades : float, default=2.0
        Range of the frequencies, which ends near a fifth of the sampling rate.
    damping : tuple of two floats, default=(0.003, 0.02)
        Range of the damping ratios.
    process_noise : float, default=0.05
        Size of an unmeasured force on each mode, relative to the measured ones.
    measurement_noise : float, default=0.05
        Size of the sensors' noise, relative to each output.
    dt : float, default=0.001
        Sampling time.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the structure, the forces and the noise.

    Returns
    -------
    data : Bunch
        ``u``, ``y`` and ``dt``; the ``frequencies`` in radians per unit of time, the
        ``damping_ratios``, and the ``shapes`` of shape (n_modes, n_outputs); and the
        discrete ``A``, ``B``, ``C`` and ``D``.

    Examples
    --------
    >>> from sksysid.datasets import make_structure
    >>> data = make_structure(1000, n_modes=3, n_outputs=4, random_state=0)
    >>> data.y.shape, data.shapes.shape, data.A.shape
    ((1000, 4), (3, 4), (6, 6))
    """
    check_counts(1, n_samples=n_samples, n_modes=n_modes, n_outputs=n_outputs)
    check_counts(0, n_inputs=n_inputs)
    if not (np.shape(damping) == (2,) and 0 < damping[0] <= damping[1] < 1):
        raise ValueError(f"damping must be a rising pair in (0, 1); got {damping}.")
    if not (min(process_noise, measurement_noise, decades) >= 0 and dt > 0):
        raise ValueError(
            "process_noise, measurement_noise and decades must be at least 0, and dt "
            f"positive; got {process_noise}, {measurement_noise}, {decades} and {dt}."
        )
    rng = generator(random_state)
    places = np.arange(1 - n_modes, 1) + rng.uniform(-0.25, 0.25, n_modes).clip(
        None, [*[1] * (n_modes - 1), 0]
    )
    rates = 2 * np.pi * _HIGHEST * 10 ** (decades * places / max(n_modes - 1, 1))
    ratios = np.exp(rng.uniform(np.log(damping[0]), np.log(damping[1]), n_modes))
    poles = rates * (-ratios + 1j * np.sqrt(1 - ratios**2))
    shapes, reach = (
        rng.choice([-1, 1], (n_modes, n)) * rng.uniform(0.3, 1, (n_modes, n))
        for n in (n_outputs, n_inputs)
    )
    # The displacement is the real part of a complex state, and has about unit size.
    held = -2j * np.sqrt(ratios * rates) * np.expm1(poles) / poles
    u = rng.standard_normal((n_samples, n_inputs))
    hidden = process_noise if n_inputs else 1.0
    forces = reach @ u.T + hidden * rng.standard_normal((n_modes, n_samples))
    first = rng.standard_normal((n_modes, 2)).view(complex)
    modes = [
        signal.lfilter([0, own], [1, -np.exp(pole)], force, zi=state)[0].real
        for own, pole, force, state in zip(held, poles, forces, first)
    ]
    y = np.transpose(modes) @ shapes
    y += (
        measurement_noise
        * np.sqrt(np.mean(y**2, axis=0))
        * rng.standard_normal(y.shape)
    )
    blocks = ([[p.real, -p.imag], [p.imag, p.real]] for p in np.exp(poles))
    return Bunch(
        u=u if n_inputs else None,
        y=y,
        dt=dt,
        frequencies=rates / dt,
        damping_ratios=ratios,
        shapes=shapes,
        A=linalg.block_diag(*blocks),
        B=held.view(float)[:, None] * np.repeat(reach, 2, axis=0),
        C=np.kron(shapes.T, [1, 0]),
        D=np.zeros((n_outputs, n_inputs)),
    )
