"""Compiled programs cannot deadlock."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sksysid._core import lapack_loops
from sksysid._core.compiler import compiled, double_precision, on_accelerator


@pytest.mark.skipif(not lapack_loops.NEEDED, reason="this JAX does not deadlock")
def test_compiled_code_has_no_batched_factorisation():
    """Two of them at once can hang XLA, so they become loops with the same result."""

    def function(matrices, right):
        def loss(matrix):
            solved = jnp.linalg.solve(matrix, right)
            return solved @ jnp.linalg.cholesky(matrix) @ solved

        return jax.lax.map(jax.vmap(jax.grad(loss)), matrices)

    roots = np.random.default_rng(0).standard_normal((2, 7, 5, 5))
    arguments = roots @ roots.mT + np.eye(5), np.arange(5.0)

    def batched_calls(function):
        text = jax.jit(function).lower(*arguments).as_text()
        return re.findall(r"custom_call @lapack.*tensor<7x", text)

    with jax.enable_x64(True):
        assert batched_calls(function)
        assert not batched_calls(lapack_loops.looped(function))
        np.testing.assert_allclose(compiled(function)(*arguments), function(*arguments))


def test_a_model_of_five_states_finishes():
    program = """
import jax.numpy as jnp, numpy as np
from sksysid import GVISteadyState
from sksysid.models import DiscreteModel

rng = np.random.default_rng(0)
u, x = rng.standard_normal((1000, 5)), np.zeros((1000, 5))
for k in range(999):
    x[k + 1] = 0.8 * np.tanh(x[k]) + u[k] + 0.1 * rng.standard_normal(5)
model = DiscreteModel(
    lambda x, u, p: p["a"] * jnp.tanh(x) + u, lambda x, u, p: x, 5, {"a": 0.5}
)
fitted = GVISteadyState(model=model).fit(u, rng.normal(x, 0.1))
assert fitted.converged_ and abs(fitted.params_["a"] - 0.8) < 0.01
"""
    # In a process of its own, so that a deadlock is a failure.
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_several_large_batches_at_once_finish():
    """Without the loops this hangs JAX 0.10.0 to 0.11.0 on two cores."""
    program = """
import jax, jax.numpy as jnp, numpy as np
from sksysid._core.compiler import compiled

def solve(*batches):
    factors = map(jnp.linalg.cholesky, batches)
    return [jax.scipy.linalg.solve_triangular(f, f, lower=True) for f in factors]

run, batch = compiled(solve), np.tile(np.eye(5), (8000, 1, 1))
for _ in range(30):
    jax.block_until_ready(run(batch, 2 * batch, 3 * batch, 4 * batch))
"""
    environment = os.environ | {"JAX_CPU_ENABLE_ASYNC_DISPATCH": "1"}
    command = [sys.executable, "-c", program]
    subprocess.run(command, check=True, timeout=300, env=environment)


@pytest.mark.parametrize("by_name", [True, False])
def test_a_cpu_that_is_chosen_beside_a_gpu_is_guarded(by_name, monkeypatch):
    guarded = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(lapack_loops, "NEEDED", True)
    monkeypatch.setattr(lapack_loops, "looped", lambda f: guarded.append(f) or f)
    run = compiled(jnp.negative)
    assert run(1.0) == -1 and not guarded
    with jax.default_device("cpu" if by_name else jax.devices("cpu")[0]):
        assert run(1.0) == -1 and guarded


def test_small_work_stays_on_the_cpu_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with double_precision():
        assert jax.default_device.value.platform == "cpu"
        with on_accelerator(), double_precision():
            assert jax.default_device.value is None
    named = jax.devices("cpu")[0]
    with jax.default_device(named), double_precision(), on_accelerator():
        assert jax.default_device.value is named
