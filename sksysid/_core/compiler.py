"""``jit``, tuned for long chains of arithmetic on tiny arrays."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from sksysid._core import lapack_loops

# XLA's CPU defaults suit large arrays. These more than halve both the time to compile
# a Hessian of the bound and the time to run it.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}
_FEW_VALUES = 30_000  # on which a whole fit runs for about as long as it compiles

_on_host = ContextVar("on_host", default=False)  # whether it was we who chose the CPU


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Return those of the options that this version of XLA knows."""
    options = dict(_CPU_OPTIONS)
    while True:
        try:
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
            return options
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]


def _platform() -> str:
    """Return the kind of device in use, which ``jax.default_device`` can change."""
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Like ``jax.jit``, for functions that are not called from compiled code."""

    @functools.cache
    def build(platform: str) -> Callable[..., Any]:
        if platform != "cpu":
            return jax.jit(function)
        safe = lapack_loops.looped(function) if lapack_loops.NEEDED else function
        return jax.jit(safe, compiler_options=_cpu_options() | options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return build(_platform())(*arguments)

    return call


def compiled_in_haste(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what does little work: a third of the time to compile, and twice to run."""
    return compiled(function, xla_backend_optimization_level=0)


def compiled_for(function: Callable[..., Any]) -> Callable[[int], Callable[..., Any]]:
    """Return the function for a count of values, compiled in haste if they are few."""
    variants = compiled_in_haste(function), compiled(function)
    return lambda n_values: variants[n_values > _FEW_VALUES]


@contextmanager
def double_precision() -> Iterator[None]:
    """The setting in which the backend runs. It tests for overflow itself.

    Its work is small and sequential, so it stays on the CPU unless the user has named
    a device. An accelerator would copy each call's arrays there and back.
    """
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))
        is_open = jax.default_device.value is None and not _on_host.get()
        if is_open and jax.default_backend() != "cpu":
            with suppress(RuntimeError):  # JAX_PLATFORMS has left the CPU out
                stack.enter_context(
                    jax.default_device(jax.local_devices(backend="cpu")[0])
                )
                stack.callback(_on_host.reset, _on_host.set(True))
        yield


@contextmanager
def on_accelerator() -> Iterator[None]:
    """Undo that choice of the CPU, for work that is wide enough to gain."""
    with jax.default_device(None if _on_host.get() else jax.default_device.value):
        yield
