"""Blank cells in a file whose cells are separated by spaces."""

import re

import numpy as np
import pandas as pd

_CELL = r'"[^"]*"|\S+'
_EXAMPLES = 1000  # full rows that show where the columns are


def with_blanks_in_place(cells: pd.DataFrame, lines: list[str]) -> pd.DataFrame:
    """Move the cells of each short row from the first columns to their own."""
    is_short = cells.iloc[:, -1] == ""
    if not is_short.any():
        return cells
    width, full = cells.shape[1], cells.index[~is_short][:_EXAMPLES]
    spans = np.array([_spans(lines[line - 1])[:width] for line in full])
    placed = np.full((is_short.sum(), width), "", object)
    for row, (line, *words) in zip(placed, cells[is_short].itertuples()):
        own = _spans(lines[line - 1])
        places = _places(own, spans.reshape(-1, width, 2))
        if places is None:
            raise ValueError(
                f"Line {line} has fewer cells than the table has columns, and its "
                "spaces do not show which are blank. Write NaN in each blank cell."
            )
        row[places] = words[: len(places)]
    cells.loc[is_short] = placed
    return cells


def _spans(line: str) -> np.ndarray:
    return np.array([cell.span() for cell in re.finditer(_CELL, line.expandtabs())])


def _places(own: np.ndarray, full: np.ndarray) -> np.ndarray | None:
    """The column of each cell, from where it and those of full rows start and end."""
    if not len(full):
        return np.arange(len(own))
    starts, ends = full[..., 0], full[..., 1]
    if not starts[:, 0].any() and (starts[:, 1:] - ends[:, :-1] == 1).all():
        places = np.cumsum(own[:, 0] - np.append(0, own[:-1, 1]))  # single spaces
    else:
        overlaps = (own[:, :1] < ends.max(axis=0)) & (own[:, 1:] > starts.min(axis=0))
        if (overlaps.sum(axis=1) != 1).any():
            return None
        places = overlaps.argmax(axis=1)
    return places if (np.diff(places) > 0).all() and places[-1] < len(ends.T) else None
