"""A grey box's ``input_delay`` as one parameter, and a start for it."""

from dataclasses import replace
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.layout import Entry
from sksysid.models._param import Param, check_param, log_density
from sksysid.models.linear.starts.dead_time import delays_of

_APART = 2  # samples, from which a scan's delay is a start of its own


def is_delay(given: Any) -> bool:
    items = given if isinstance(given, list | tuple | np.ndarray) else [given]
    return not all(isinstance(item, Real) and item == 0 for item in items)


def delay_param(given: Any, name: str = "input_delay") -> Param:
    """Numbers are fixed, and no delay is negative."""
    if isinstance(given, list | tuple) and any(isinstance(g, Param) for g in given):
        return _merged([delay_param(item) for item in given])
    param = given if isinstance(given, Param) else Param(given, fixed=True)
    try:
        entry = check_param(name, param)
        valid = np.all(entry.value >= 0) and not param.per_record
    except ValueError:
        if isinstance(given, Param):
            raise
        valid = False
    if not valid:
        raise ValueError(
            f"{name}={given!r} is not valid. Give a time of zero or more, a Param to "
            "estimate it for all records, or a list with one for each input."
        )
    return replace(param, lower=np.maximum(entry.lower, 0.0))


def _merged(params: list[Param]) -> Param:
    entries = [check_param("input_delay", param) for param in params]
    value, lower, upper, free = map(np.hstack, zip(*entries))
    priors = {
        place: log_density("input_delay", param.prior, ())
        for place, param in enumerate(params)
        if param.prior is not None
    }

    def prior(delays: Any) -> Any:
        return jnp.array([density(delays[k]) for k, density in priors.items()]).sum()

    return Param(value, lower, upper, ~free, prior=prior if priors else None)


def delay_starts(entry: Entry, records: list[Record], dt: float) -> list[np.ndarray]:
    """The user's, and that of a black box, as the likelihood has many local optima."""
    n_inputs = records[0].u.shape[1]
    if entry.value.shape not in ((), (n_inputs,)) or not n_inputs:
        raise ValueError(
            f"input_delay has {entry.value.size} entries, but u has {n_inputs} "
            "columns. Give one delay for each input, or one for all."
        )
    if not entry.free.any():
        return [entry.value]
    found = dt * (delays_of(max(records, key=len)) + 0.25)
    found = np.clip(found if entry.value.ndim else np.median(found), *entry[1:3])
    found = np.where(entry.free, found, entry.value)
    is_apart = np.abs(found - entry.value).max() > _APART * dt
    # A logarithm cannot leave a start at zero in few steps.
    own = np.where(entry.value > 0, entry.value, found)
    return [found, own] if is_apart and (own != found).any() else [own]
