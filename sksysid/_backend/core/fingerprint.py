"""Hashable summaries of arbitrary objects, equal when the objects act alike."""

import dis
import functools
import sys
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"jax", "numpy", "scipy", "sklearn", "sksysid"}
_ATOMS = (str, bytes, bool, int, type(None), types.ModuleType)


class _Identity:
    """Compares by identity, and keeps the object alive so that its id stays taken."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(value: Any, _parents: tuple[int, ...] = ()) -> Hashable:
    """Summarise a value.

    A user's function counts as its code and the values that it reads from closures
    and globals. Compilation bakes those in, so a change to one must show here.
    """
    if isinstance(value, _ATOMS):
        return value
    if isinstance(value, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(value)
        return array.dtype.str, array.shape, array.tobytes()
    if id(value) in _parents:
        return _parents.index(id(value))
    parts = _parts(value)
    if parts is None:
        return _Identity(value)
    parents = (*_parents, id(value))
    kind: Any = value.__code__ if isinstance(value, types.FunctionType) else type(value)
    return kind, tuple(fingerprint(part, parents) for part in parts)


def _parts(value: Any) -> list[Any] | None:
    """What a value is made of, or None if only its identity is known."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.SimpleNamespace):
        return [vars(value)]
    if isinstance(value, types.FunctionType):
        if _is_library(value):
            return None
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        read = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [value.__defaults__, value.__kwdefaults__, cells, read]
    if isinstance(value, type):
        if _is_library(value):
            return None
        members = {k: v for k, v in vars(value).items() if not k.startswith("__")}
        return [value.__qualname__, members, value.__bases__]
    is_ours = type(value).__module__.startswith("sksysid.")
    if hasattr(value, "__dict__") and (is_ours or not _is_library(type(value))):
        return [type(value), vars(value)]
    return None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not assigned yet
        return None


def _is_library(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals that some code reads."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
