"""``jit``, tuned for long chains of arithmetic on tiny arrays."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

# XLA's CPU defaults suit large arrays. These more than halve both the time to compile
# a Hessian of the bound and the time to run it.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}

# The operations that JAX hands to LAPACK.
_FACTORISATIONS = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "householder_product", "qr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
}


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this device and this version of XLA know."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value})()
            known[name] = value
    return known


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit``, for functions that are not called from compiled code."""

    @functools.cache
    def build() -> Callable[..., Any]:  # late, so that an import starts no device
        return jax.jit(_without_batched_lapack(function), compiler_options=_options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return call


def _without_batched_lapack(function: Callable[..., Any]) -> Callable[..., Any]:
    """Loop over the matrices of each batched factorisation, the user's included.

    LAPACK shares a batch out among XLA's threads and waits for them. When every thread
    is in such a call, none is left to do the work, and the program hangs for good.
    """
    if jax.default_backend() != "cpu":
        return function

    @functools.wraps(function)
    def rewritten(*arguments: Any) -> Any:
        trace = jax.make_jaxpr(jax.jit(function), return_shape=True)
        program, shapes = trace(*arguments)
        results = jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewritten(part: Any) -> Any:
    """A program, or a setting of one of its equations, with those loops."""
    if isinstance(part, ClosedJaxpr):
        return part.map_jaxpr(_rewritten)
    if isinstance(part, Jaxpr):
        return part.replace(eqns=[_looped(equation) for equation in part.eqns])
    if isinstance(part, tuple) and any(isinstance(p, ClosedJaxpr) for p in part):
        return jax.tree.map(_rewritten, part)
    return part


def _looped(equation: JaxprEqn) -> JaxprEqn:
    operands: list[Any] = [operand.aval for operand in equation.invars]
    if equation.primitive.name not in _FACTORISATIONS or len(operands[0].shape) < 3:
        settings = {name: _rewritten(part) for name, part in equation.params.items()}
        return equation.replace(params=settings)

    def loop(batches: Any) -> Any:
        if batches[0].ndim > 2:
            return jax.lax.map(loop, batches)
        return equation.primitive.bind(*batches, **equation.params)

    (call,) = jax.make_jaxpr(jax.jit(loop))(operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@contextmanager
def double_precision() -> Iterator[None]:
    """The setting in which the backend runs. It tests for overflow itself."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield
