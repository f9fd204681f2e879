"""A way around a deadlock of JAX 0.10.0 to 0.11.0 on the CPU.

There LAPACK shares a batch of matrices out among XLA's threads and waits for them. When
every thread is in such a call, none is left to do the work, and the program hangs.
Python 3.11 gets no later JAX than 0.10, so this file goes when that Python does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

NEEDED = (0, 10, 0) <= jax.__version_info__ <= (0, 11, 0)

# The operations that JAX hands to LAPACK.
_FACTORISATIONS = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "householder_product", "qr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
}


def looped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Loop over the matrices of each batched factorisation, the user's included."""

    @functools.wraps(function)
    def rewritten(*arguments: Any) -> Any:
        trace = jax.make_jaxpr(jax.jit(function), return_shape=True)
        program, shapes = trace(*arguments)
        results = jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewritten(part: Any) -> Any:
    """Return a program, or a setting of one of its equations, with those loops."""
    if hasattr(part, "invars") and getattr(part, "jaxpr", part) is part:
        return part.replace(eqns=[_as_loop(equation) for equation in part.eqns])
    if hasattr(part, "eqns"):  # in 0.10, a wrapper that holds a program's constants
        return part.map_jaxpr(_rewritten)
    if isinstance(part, tuple) and any(hasattr(item, "eqns") for item in part):
        return jax.tree.map(_rewritten, part)
    return part


def _as_loop(equation: Any) -> Any:
    operands = [operand.aval for operand in equation.invars]
    if equation.primitive.name not in _FACTORISATIONS or len(operands[0].shape) < 3:
        settings = {name: _rewritten(part) for name, part in equation.params.items()}
        return equation.replace(params=settings)

    def loop(batches: Any) -> Any:
        if batches[0].ndim > 2:
            return jax.lax.map(loop, batches)
        return equation.primitive.bind(*batches, **equation.params)

    (call,) = jax.make_jaxpr(jax.jit(loop))(operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
