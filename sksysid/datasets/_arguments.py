"""The arguments that all simulators take."""

from typing import Any

import numpy as np

from sksysid._checks import argument


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def check_counts(minimum: int, **counts: Any) -> None:
    for name, count in counts.items():
        argument.count(name, count, minimum)
