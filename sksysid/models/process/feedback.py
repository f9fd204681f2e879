"""Whether an input reacts to the output, as a controller makes it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.score import penalty

_INPUT_LAGS, _OUTPUT_LAGS = 12, 2


def reacts(records: list[Record], j: int) -> bool:
    """Return whether the output's past helps to predict an input, beside its own.

    An input that is held on most rows does not follow the output's noise. The past is
    taken as changes, since a level that wanders seems to predict anything.
    """
    tables = []
    for u, y in records:
        if len(u) > _INPUT_LAGS:
            own = sliding_window_view(u[:, j], _INPUT_LAGS + 1)
            past = sliding_window_view(y[:, 0], _INPUT_LAGS + 1)
            table = np.c_[np.diff(past[:, -2 - _OUTPUT_LAGS : -1]), own]
            if len(table := table[~np.isnan(table).any(axis=1)]):
                tables.append(table)
    n_rows = sum(map(len, tables))
    if sum(np.count_nonzero(own[:, -1] - own[:, -2]) for own in tables) <= n_rows / 2:
        return False
    table = np.vstack([own - own.mean(axis=0) for own in tables])
    table /= table.std(axis=0) + 1e-300
    told, untold = (
        np.mean((table[:, -1] - known @ np.linalg.lstsq(known, table[:, -1])[0]) ** 2)
        + 1e-12
        for known in (table[:, :-1], table[:, _OUTPUT_LAGS:-1])
    )
    gain = n_rows * np.log(untold / told) / 2
    return bool(gain > penalty(n_rows, _OUTPUT_LAGS, 1))
