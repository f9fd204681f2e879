"""Errors for user's code that JAX can trace, but that no solver could run."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sksysid._core.program import Program

_CURES = (
    "The solvers differentiate it forwards and backwards, for many samples at once. "
    "Replace custom_vjp by custom_jvp, while_loop by a fori_loop or scan of a fixed "
    "length, and pure_callback by jax.numpy. In place of odeint, give the differential "
    "equation to a ContinuousModel. For diffrax, pass adjoint=diffrax.DirectAdjoint()."
)
Shape = tuple[int | None, ...]  # None stands for any length
FIRST_MEAN = "The mean of initial_state"  # the call that only a first sample makes


class Call(NamedTuple):
    """One function that the user wrote, so that an error can name it."""

    name: str
    function: Callable[..., Any]  # of (x, u, y, p)
    shapes: list[Shape]  # those allowed, the usual one first


_passed: set[tuple[str, str]] = set()


def check_derivatives(
    name: str, program: Program, letters: str, arguments: list[Any]
) -> None:
    """Trace the derivatives by the states and by ``p``, the last argument.

    ``letters`` has an ``x`` for each argument that is a state.
    """
    if (program.trace.digest, letters) in _passed:
        return

    def differentiate(arguments: list[Any]) -> Any:
        def total(states: dict[int, Any], numbers: dict[str, Any]) -> Any:
            *others, p = arguments
            at = [states.get(place, part) for place, part in enumerate(others)]
            return sum(map(jnp.sum, jax.tree.leaves(program(*at, p | numbers))))

        states = {k: arguments[k] for k, letter in enumerate(letters) if letter == "x"}
        numbers = {k: v for k, v in arguments[-1].items() if _is_floating(v)}
        at = states, numbers
        return jax.jvp(total, at, at), jax.grad(total, (0, 1))(*at)

    batch = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((2, *jnp.shape(a)), jnp.result_type(a)),
        arguments,
    )
    try:
        jax.eval_shape(jax.vmap(differentiate, axis_size=2), batch)
    except (TypeError, ValueError, NotImplementedError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise ValueError(
            f"{name} cannot be differentiated. JAX says: {reason}. {_CURES}"
        ) from error
    _passed.add((program.trace.digest, letters))


def _is_floating(tree: Any) -> bool:
    return all(jnp.result_type(leaf).kind == "f" for leaf in jax.tree.leaves(tree))


@contextmanager
def explaining_callbacks(names: Iterable[str]) -> Iterator[None]:
    """Explain the failure of a callback, which shows only when compiled code runs."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "callback" not in str(error):
            raise
        raise ValueError(
            f"A callback in the model's {' or '.join(names)} failed. Write it with "
            "jax.numpy in place of pure_callback. JAX runs a callback in single "
            'precision, unless jax.config.update("jax_enable_x64", True) came first.'
        ) from error
