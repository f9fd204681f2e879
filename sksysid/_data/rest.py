"""What the rows before the inputs first move say about a record's first state."""

from collections.abc import Iterable

import numpy as np

from sksysid._core.records import Record
from sksysid._core.thresholds import INPUT_MOVE, QUIET_OUTPUT

_CHANCE = 3.5  # standard deviations


def lead_in(record: Record) -> Record:
    """Return the rows before any input moves."""
    u = record.u
    moved = (np.abs(u - u[0]) > INPUT_MOVE * np.ptp(u, axis=0)).any(axis=1)
    return record.read(0, int(np.append(moved, True).argmax()))


def early_inputs(records: list[Record]) -> np.ndarray:
    """Return whether each input moves, and only in the first tenth of the records."""
    whole, late = (
        np.max([np.ptp(r.u[len(r) // 10 * k :], axis=0) for r in records], axis=0)
        for k in (0, 1)
    )
    return late < INPUT_MOVE * whole


def begins_at_rest(record: Record) -> bool:
    """Whether the outputs are seen to stand still until the inputs move."""
    return all(map(_is_flat, lead_in(record).y.T, record.y.T))


def must_rest(records: Iterable[Record]) -> bool:
    """Whether they begin at rest, and a free first state would absorb the response."""
    seen = []
    for record in records:
        if not begins_at_rest(record):
            return False
        seen.append(record)
    return bool(early_inputs(seen).any())


def _is_flat(lead: np.ndarray, whole: np.ndarray) -> bool:
    times, whole = np.flatnonzero(~np.isnan(lead)), whole[~np.isnan(whole)]
    if len(times) < 3:
        return False
    lead, size = lead[times] - lead[times].mean(), np.ptp(whole)
    ramp = (times - times.mean()) / np.linalg.norm(times - times.mean())
    trend = ramp @ lead
    scatter = np.linalg.norm(lead - trend * ramp) / np.sqrt(len(lead) - 2)
    noise = np.diff(whole[-max(len(whole) // 4, 3) :]).std() / np.sqrt(2) + 1e-9 * size
    is_level = abs(trend) <= _CHANCE * max(scatter, noise)
    return bool(is_level and scatter <= max(QUIET_OUTPUT * size, 2 * noise))
