"""Whether an input reacts to the output, as a controller makes it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._core.records import Record
from sksysid._core.regression import unexplained
from sksysid._core.score import penalty

_LAGS, _TELLING_LAGS = 12, 2
_JUMP = 6.0  # median sizes, or four standard deviations, of an input's one-step errors


def reacts(records: list[Record], j: int) -> bool:
    """Return whether an input follows the noise of the output.

    One that is held on most rows does not.
    """
    tables = []
    for u, y in records:
        if len(u) > _LAGS:
            table = np.hstack(
                [sliding_window_view(own, _LAGS + 1) for own in (u[:, j], y[:, 0])]
            )
            if len(table := table[~np.isnan(table).any(axis=1)]):
                tables.append(table)
    n_moves = sum(np.count_nonzero(own[:, _LAGS] - own[:, _LAGS - 1]) for own in tables)
    if n_moves <= sum(map(len, tables)) / 2:
        return False
    table = np.vstack([own - own.mean(axis=0) for own in tables])
    u, y = (own / (own.std() + 1e-300) for own in np.hsplit(table, 2))
    return _is_foretold(u, y) or _only_small_moves_act(u, y)


def _is_foretold(u: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the output's past helps to predict the input, beside its own.

    That past is taken as changes, since a level that wanders seems to predict anything.
    """
    changes = np.diff(y[:, -2 - _TELLING_LAGS : -1])
    gain = _nats(u[:, -1], u[:, :-1], changes)
    return bool(gain > penalty(len(u), _TELLING_LAGS, 1))


def _only_small_moves_act(u: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the output moves at once with the input, but not with its jumps.

    The jumps are then a set point's, and the small moves a controller's answer to
    noise. Those jumps swamp what the output's past foretells.
    """
    past = np.c_[u[:, :-1], y[:, :-1]]
    moves, errors = (unexplained(past, own[:, -1]) for own in (u, y))
    is_jump = np.abs(moves) > _JUMP * np.median(np.abs(moves))
    parts = moves[:, None] * np.c_[~is_jump, is_jump]
    small, large = np.abs(np.linalg.lstsq(parts, errors)[0])
    gain = _nats(errors, moves[:, None], parts[:, :1])
    return bool(small > 2 * large and gain > penalty(len(u), 1, 1))


def _nats(target: np.ndarray, known: np.ndarray, more: np.ndarray) -> float:
    """Return what a regression gains by more columns."""
    before, after = (
        np.mean(unexplained(own, target) ** 2) + 1e-12
        for own in (known, np.c_[known, more])
    )
    return float(len(target) * np.log(before / after) / 2)
