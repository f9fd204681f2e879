"""One entry of a model's ``params``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksysid._backend.core.layout import Entry


@dataclass(frozen=True)
class Param:
    """A parameter's starting value, with bounds or held fixed.

    A bare number or array in ``params`` stands for ``Param(value)``.

    Parameters
    ----------
    value : float or array-like
        Where the optimiser starts.
    lower, upper : float or array-like, default=None
        Bounds, which hold at every iterate. A parameter with one bound is optimised
        as the logarithm of its distance from it, which suits positive constants that
        are known only to an order of magnitude.
    fixed : bool or array-like of bool, default=False
        Whether to keep the value, entry by entry if an array.

    Examples
    --------
    >>> from sksysid.models import Param
    >>> params = {"mass": Param(2.0, fixed=True), "damping": Param(0.1, lower=0.0)}
    """

    value: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    fixed: ArrayLike = False


def check_param(name: str, given: Any) -> Entry:
    param = given if isinstance(given, Param) else Param(given)
    try:
        value = np.array(param.value, dtype=float)
        lower, upper, fixed = (
            np.broadcast_to(np.asarray(part, dtype=float), value.shape)
            for part in (
                -np.inf if param.lower is None else param.lower,
                np.inf if param.upper is None else param.upper,
                param.fixed,
            )
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"params[{name!r}] is {given!r}. Give a number, an array of numbers, or a "
            "Param whose lower, upper and fixed are scalars or have the value's shape."
        ) from error
    if not np.isfinite(value).all():
        raise ValueError(f"params[{name!r}] starts at {value}. Give a finite value.")
    if not np.all((lower <= value) & (value <= upper)):
        raise ValueError(
            f"params[{name!r}] starts at {value}, outside its bounds {lower} and "
            f"{upper}. Give a value between them."
        )
    return Entry(value, lower, upper, np.asarray((fixed == 0) & (lower < upper)))
