"""Checks of single arguments, whose errors say what was given and what is wanted."""

import difflib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Checks:
    wording: str

    def error(self, name: str, value: Any, wanted: str, hint: str = "") -> ValueError:
        return ValueError(self.wording.format(name, repr(value), wanted) + hint)

    def count(self, name: str, value: Any, least: int = 1, other: str = "") -> int:
        """Return a Python integer. ``other`` names what else the caller allows."""
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            wanted = f"an integer of at least {least}"
            raise self.error(name, value, f"{other} or {wanted}" if other else wanted)
        return int(value)

    def positive(self, name: str, value: Any, wanted: str) -> float:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or not 0 < value < math.inf:
            raise self.error(name, value, wanted)
        return float(value)

    def flag(self, name: str, value: Any) -> None:
        if not isinstance(value, bool | np.bool_):
            raise self.error(name, value, "True or False")

    def choice(self, name: str, value: Any, choices: tuple[str, ...]) -> None:
        if not (isinstance(value, str) and value in choices):
            close = difflib.get_close_matches(str(value).lower(), choices, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise self.error(
                name, value, f"one of {', '.join(map(repr, choices))}", hint
            )


def is_auto(value: Any) -> bool:
    """Whether a setting is left to the data."""
    return isinstance(value, str) and value == "auto"


argument = Checks("{0} must be {2}, got {1}.")
setting = Checks("The model's {0} is {1}. Give {2}.")


@contextmanager
def explaining_breakdown() -> Iterator[None]:
    """Give a fit that no solver could rescue an error with its cause and its cure."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The linear algebra broke down ({error}). This comes of outputs that "
            "follow exactly from the inputs or from each other, or of spare states. "
            "Leave such outputs out, or lower n_states."
        ) from error


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def checked_covariance(name: str, given: Any, size: int) -> np.ndarray:
    """Return a matrix from one variance, one for each channel, or a matrix."""
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(matrix * np.ones(size))
    if matrix.shape == (size, size) and np.isfinite(matrix).all():
        scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        unit = (matrix / scale / scale[:, None]).clip(-2, 2)
        if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > -1e-8:
            return (matrix + matrix.T) / 2
    wanted = (
        f"a variance of zero or more, {size} of them, or a symmetric, positive "
        f"semidefinite matrix of shape ({size}, {size})"
    )
    raise argument.error(name, given, wanted)
