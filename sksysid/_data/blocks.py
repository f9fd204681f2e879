"""Convert and check a block of rows. It needs NumPy only, so workers can call it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksysid._core.records import Record

LARGEST_VALUE = 1e100  # covariances in the user's units must not overflow


def check_block(
    u: Any,
    y: Any,
    first_row: int,
    input_names: Sequence[str],
    output_names: Sequence[str],
    where: str = "",
) -> Record:
    """Rows of ``u`` and ``y`` as read-only 2-D float64 arrays, or a ``ValueError``.

    Either may be None, and then has no columns. Messages count rows from
    ``first_row``, and ``where`` says which item of a list the block belongs to.
    """
    n_rows = (y if u is None else u).shape[0]
    record = Record(as_floats(u, n_rows), as_floats(y, n_rows))
    _check_values(record.u, "u" + where, first_row, input_names, allow_nan=False)
    _check_values(record.y, "y" + where, first_row, output_names, allow_nan=True)
    return record


def as_floats(block: Any, n_rows: int) -> np.ndarray:
    """A read-only 2-D float64 array, which shares memory with ``block`` if it can."""
    if block is None:
        return np.empty((n_rows, 0))
    if hasattr(block, "__dask_graph__"):  # whose conversion would drop a mask
        block = block.compute()
    if isinstance(block, np.ma.MaskedArray):
        block = np.ma.filled(block.astype(np.float64), np.nan)
    values = np.ascontiguousarray(block, dtype=np.float64)
    values = values[:, None] if values.ndim == 1 else values.view()
    values.flags.writeable = False
    return values


def _check_values(
    values: np.ndarray, name: str, first_row: int, names: Sequence[str], allow_nan: bool
) -> None:
    # One product clears a clean block, with no temporary array.
    flat = values.reshape(-1)
    with np.errstate(all="ignore"):
        if flat @ flat <= LARGEST_VALUE**2:
            return
    wrong = np.abs(values) > LARGEST_VALUE
    if not allow_nan:
        wrong |= np.isnan(values)
    if not wrong.any():
        return

    row, column = np.unravel_index(wrong.argmax(), wrong.shape)
    value = values[row, column]
    if np.isfinite(value):
        cure = f"Values must be below {LARGEST_VALUE:g}. Change the channel's unit."
    elif allow_nan:
        cure = "Use NaN to mark a missing output."
    else:
        cure = (
            "Every input must be known and finite. Fill in the value that was "
            "applied, hold the one before with sksysid.logs.to_grid(u, y), or end the "
            "record there with to_grid(u, y, bad=u.isna())."
        )
    shown = "NaN" if np.isnan(value) else f"{value:g}"
    raise ValueError(
        f"{name} has {shown} at row {first_row + row}, column {column} "
        f"({names[column]!r}). {cure}"
    )
