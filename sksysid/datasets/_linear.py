"""Random linear systems."""

from typing import Any

import numpy as np
from scipy import linalg, signal
from sklearn.utils import Bunch

from sksysid._checks import generator
from sksysid.datasets._simulation import check_counts

_CHUNK = 8192  # rows simulated at a time, few enough to stay in the cache


def make_linear_system(
    n_samples: int = 1000,
    *,
    n_states: int = 2,
    n_inputs: int = 1,
    n_outputs: int = 1,
    process_noise: float = 0.1,
    measurement_noise: float = 0.15,
    max_radius: float = 0.95,
    out: tuple[Any, Any] | None = None,
    random_state: Any = None,
) -> Bunch:
    """Draw a stable linear system and simulate it from rest with a binary input.

    The poles are uniform in a disc, in conjugate pairs, and the state basis is a
    random rotation of the modal one. ``B``, ``C`` and ``D`` are standard normal::

        x[k+1] = A x[k] + B u[k] + w[k]        cov w = Q
        y[k]   = C x[k] + D u[k] + v[k]        cov v = R

    Parameters
    ----------
    n_samples : int, default=1000
        Length of the record. With the same seed, a longer record has the same
        system and begins with the shorter one.
    n_states : int, default=2
        Order of the system.
    n_inputs : int, default=1
        Number of inputs, each a random sequence of -1 and 1. With 0, ``u`` is None.
    n_outputs : int, default=1
        Number of outputs.
    process_noise : float, default=0.1
        Standard deviation of each entry of ``w``.
    measurement_noise : float, default=0.15
        Standard deviation of each entry of ``v``.
    max_radius : float, default=0.95
        Radius of the disc that holds the poles.
    out : tuple of two arrays, default=None
        Where to write ``u`` and ``y``, such as memory maps. Nothing else that is
        allocated grows with ``n_samples``.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the system, the input and the noise.

    Returns
    -------
    data : Bunch
        ``u`` of shape (n_samples, n_inputs), ``y`` of shape (n_samples, n_outputs),
        the matrices ``A``, ``B``, ``C``, ``D`` and the covariances ``Q``, ``R``.

    Examples
    --------
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(500, n_states=3, n_outputs=2, random_state=0)
    >>> data.u.shape, data.y.shape, data.A.shape
    ((500, 1), (500, 2), (3, 3))
    """
    check_counts(1, n_samples=n_samples, n_states=n_states, n_outputs=n_outputs)
    check_counts(0, n_inputs=n_inputs)
    if not (process_noise >= 0 and measurement_noise >= 0 and 0 < max_radius <= 1):
        raise ValueError(
            "process_noise and measurement_noise must be at least 0, and max_radius "
            f"in (0, 1]; got {process_noise}, {measurement_noise} and {max_radius}."
        )
    shapes = (n_samples, n_inputs), (n_samples, n_outputs)
    u, y = (np.empty(shapes[0]), np.empty(shapes[1])) if out is None else out
    if (u.shape, y.shape) != shapes:
        raise ValueError(f"out has shapes {u.shape, y.shape}, but needs {shapes}.")

    rng = generator(random_state)
    poles = _draw_poles(n_states, max_radius, rng)
    rotation = linalg.qr(rng.standard_normal((n_states, n_states)))[0]
    B = rng.standard_normal((n_states, n_inputs))
    C = rng.standard_normal((n_outputs, n_states))
    D = rng.standard_normal((n_outputs, n_inputs))

    # Each mode is one complex first-order filter, whose real and imaginary parts
    # are two states. An odd order leaves the last imaginary part unused.
    blocks = [[[p.real, -p.imag], [p.imag, p.real]] for p in poles]
    A = rotation @ linalg.block_diag(*blocks)[:n_states, :n_states] @ rotation.T
    padded = np.pad(rotation, ((0, 0), (0, n_states % 2)))
    into_modes, from_modes = B.T @ padded, (C @ padded).T
    memory = np.zeros((len(poles), 1), dtype=complex)
    input_rng, process_rng, measurement_rng = rng.spawn(3)
    for start in range(0, n_samples, _CHUNK):
        size = min(_CHUNK, n_samples - start)
        inputs = 2.0 * (input_rng.random((size, n_inputs)) < 0.5) - 1.0
        states = process_rng.standard_normal((size, padded.shape[1]))
        states *= process_noise  # a rotation leaves isotropic noise as it is
        states += inputs @ into_modes
        modes = states.view(complex)
        for i, pole in enumerate(poles):
            modes[:, i], memory[i] = signal.lfilter(
                [0, 1], [1, -pole], modes[:, i], zi=memory[i]
            )
        outputs = measurement_noise * measurement_rng.standard_normal((size, n_outputs))
        u[start : start + size] = inputs
        y[start : start + size] = outputs + states @ from_modes + inputs @ D.T

    return Bunch(
        u=u if n_inputs else None,
        y=y,
        A=A,
        B=B,
        C=C,
        D=D,
        Q=process_noise**2 * np.eye(n_states),
        R=measurement_noise**2 * np.eye(n_outputs),
    )


def _draw_poles(n_states: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    """One pole of each conjugate pair, then a real pole if the order is odd."""
    n_pairs = n_states // 2
    pairs = np.sqrt(rng.random(n_pairs)) * np.exp(1j * np.pi * rng.random(n_pairs))
    return radius * np.append(pairs, rng.uniform(-1, 1, n_states % 2))
