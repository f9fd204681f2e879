"""Past inputs, for models with dead time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksysid._core.records import Record

WIDTH = 10  # of the window of lags, within which a dead time can move during a solve
_ROWS = 2048
_FEW_MOVES = 4  # of an input in a record, as in a step test


class LaggedInputs(NamedTuple):
    """Which input each column of a model's ``B`` and ``D`` reads, and how late."""

    inputs: np.ndarray
    lags: np.ndarray  # in whole samples

    def of(self, u: np.ndarray) -> np.ndarray:
        return delay_inputs(u[:, self.inputs], self.lags)


class LaggedMatrices(NamedTuple):
    """``B`` and ``D`` with a column for each lag of an input that acts."""

    B: np.ndarray
    D: np.ndarray
    inputs: np.ndarray
    lags: np.ndarray

    def drives(self, u: np.ndarray) -> np.ndarray:
        """Return what the inputs add to the states, and then to the outputs.

        A long impulse response has too many columns to hold for all rows at once.
        """
        both, found = np.vstack([self.B, self.D]), []
        reach = self.lags.max(initial=0)
        for start in range(0, max(len(u), 1), _ROWS):
            lead = min(start, reach)
            rows = u[start - lead : start + _ROWS, self.inputs]
            found.append(delay_inputs(rows[lead:], self.lags, rows[:lead]) @ both.T)
        return np.vstack(found)


def delay_inputs(
    u: np.ndarray, delays: np.ndarray, u_past: np.ndarray | None = None
) -> np.ndarray:
    """Delay each column. Before the earliest known row, an input holds its value."""
    if not np.any(delays):
        return u
    known = u if u_past is None else np.vstack([u_past, u])
    rows = np.arange(len(known) - len(u), len(known))[:, None] - delays
    return np.take_along_axis(known, np.maximum(rows, 0), axis=0)


def with_past_inputs(record: Record, delays: np.ndarray, width: int = WIDTH) -> Record:
    """With a window of lags around each delay, which is in samples.

    The delays run through the inputs, and may do so several times.
    """
    first = np.maximum(np.floor(delays).astype(int) + 1 - width // 2, 0)
    inputs = np.arange(len(delays)) % record.u.shape[1]
    lags = first[:, None] + np.arange(width)
    past_u = LaggedInputs(np.repeat(inputs, width), lags.ravel()).of(record.u)
    return replace(
        record, past_u=past_u.reshape(len(record), *lags.shape), first_lags=first
    )


def covers(record: Record, delays: np.ndarray) -> bool:
    """Whether the record's windows hold these delays."""
    assert record.past_u is not None
    places = delays - record.first_lags
    return bool(np.all((places >= 0) & (places <= record.past_u.shape[2] - 1)))


def unknown_start(records: list[Record], delays: np.ndarray) -> int:
    """The first rows to leave out, as inputs from before the record act on them.

    An input that seldom moves is taken to have held its first value.
    """
    moves = sum(np.count_nonzero(np.diff(r.u, axis=0), axis=0) for r in records)
    busy = delays[np.resize(moves, len(delays)) > _FEW_MOVES * len(records)]
    return int(min(np.ceil(busy.max(initial=0)), min(map(len, records)) // 2))
