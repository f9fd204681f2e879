"""Whether two models have the same settings. Nothing that is compiled relies on it."""

from collections.abc import Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np


def are_alike(one: Any, other: Any, parents: tuple[int, ...] = ()) -> bool:
    if one is other or id(one) in parents:
        return True
    if type(one) is not type(other):
        return False
    if hasattr(one, "__array__"):
        return bool(np.array_equal(one, other))
    ours, theirs = _parts(one), _parts(other)
    if ours is None or theirs is None:
        return bool(one == other)
    return ours.keys() == theirs.keys() and all(
        are_alike(ours[key], theirs[key], (*parents, id(one))) for key in ours
    )


def _parts(value: Any) -> Mapping[Any, Any] | None:
    parts: Any = None
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, cells
    elif not isinstance(value, type):
        return getattr(value, "__dict__", None) or None
    return None if parts is None else dict(enumerate(parts))
