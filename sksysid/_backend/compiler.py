"""``jit``, tuned for long chains of arithmetic on tiny arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's CPU defaults suit large arrays. These more than halve both the time to compile
# a Hessian of the bound and the time to run it.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}


@functools.cache
def _options() -> dict[str, Any]:
    """The options, unless this device or this version of XLA lacks one."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS)()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit``, for functions that are not called from compiled code."""

    @functools.cache
    def build() -> Callable[..., Any]:  # late, so that an import starts no device
        return jax.jit(function, compiler_options=_options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return call
