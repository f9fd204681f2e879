"""Adam along the principal axes of its gradients."""

import jax
import numpy as np
import optax

from sksysid._optimize.adam_step import scale_by_rotated_adam


def test_rotated_adam_undoes_correlation():
    """Least squares with a condition number of 10 000, in an oblique basis."""
    rng = np.random.default_rng(0)
    inputs = np.linalg.qr(rng.standard_normal((6, 6)))[0] * np.logspace(0, -2, 6)
    wanted = rng.standard_normal((2, 6))

    def error(transform):
        def step(carry, rate):
            weights, state = carry
            gradient = (weights - wanted) @ inputs @ inputs.T
            change, state = transform.update(gradient, state)
            return (weights - rate * change, state), None

        with jax.enable_x64(True):
            start = np.zeros((2, 6)), transform.init(np.zeros((2, 6)))
            (weights, _), _ = jax.lax.scan(step, start, np.geomspace(0.1, 1e-4, 1000))
        return np.abs(np.asarray(weights) - wanted).max()

    assert error(scale_by_rotated_adam()) < error(optax.scale_by_adam(b2=0.99)) / 3
