"""The arguments that all simulators take."""

from numbers import Integral
from typing import Any

import numpy as np


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def check_counts(minimum: int, **counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < minimum:
            raise ValueError(
                f"{name} must be an integer of at least {minimum}, got {count!r}."
            )
