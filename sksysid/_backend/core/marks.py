"""Entries of ``p`` that say how a model meets its records, and their use.

No keyword can spell these keys, so they stay clear of the user's parameters. A flag is
an empty array, whose presence compiled code can test.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

FLAG = np.empty(0)
STEP = "@step"  # the sampling time, where the index gives the times
DURATION = "@duration"  # of the present step, in sampling times
LONGEST = "@longest"  # duration; a longer interval is cut into pieces
SUBSTEPS = "@substeps"  # as many zeros as a piece has integration steps
WHITE = "@white"  # flag: ``log_chol_Q`` is that of white noise in the equation
KNOWN = "@known"  # flag: some of the first state is known exactly
FIRST_STATES = "@first_states"  # a mean for each record
OPEN = "@open"  # the first state's factor for new records, if the fit knew more
TAPS, FIRST_LAGS = "@taps", "@first_lags"  # those of the present step
MATRICES = "@matrices"  # a linear model's discrete ones, computed ahead of a loop
OUTPUT_OFFSET = "@output_offset"  # free, like the next
DRIFT = "@drift"  # constant rates of the state, along the columns of the next
DRIFT_AXES = "@drift_axes"
_EACH = "@each:"


def unmarked(p: dict[str, Any]) -> dict[str, Any]:
    """What the user's functions may read."""
    return {key: value for key, value in p.items() if not key.startswith("@")}


def for_each_record(key: str) -> str:
    """The flag which says that ``p[key]`` has a row for each record."""
    return _EACH + key


def record_keys(p: dict[str, Any]) -> list[str]:
    return [key.removeprefix(_EACH) for key in p if key.startswith(_EACH)]


def of_record(p: dict[str, Any], label: Any) -> dict[str, Any]:
    """The parameters of one record. A single row serves every label."""
    rows = {key: jnp.take(p[key], label, 0, mode="clip") for key in record_keys(p)}
    return p | rows


def of_mean_record(p: dict[str, Any]) -> dict[str, Any]:
    """With a single row, the mean one, in place of each record's."""
    return p | {key: p[key].mean(axis=0, keepdims=True) for key in record_keys(p)}
