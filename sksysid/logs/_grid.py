"""Rows at any times, onto one even grid."""

from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from sksysid._checks import argument
from sksysid._data.table import as_table
from sksysid._data.timeline import JITTER, as_times
from sksysid._warnings import warn
from sksysid.logs._ticks import Grid, grid_for, own_step, since

_LEAST_HOLD = 30  # steps for which an input may always be held
_LEAST_RUN = 5  # rows on each side of a step back, from which it is a restart
_RARE = 20  # times the longest of the usual intervals, from which one is a hole
_MOST_ROWS, _MOST_GROWTH = 10**6, 100  # the grid may pass one of these, but not both


def to_grid(
    u: Any, y: Any, dt: Any = None, *, max_hold: Any = None, bad: Any = None
) -> tuple[Any, Any]:
    """Put a log with repeated, missing or uneven rows on one even grid.

    Each row goes to the nearest point of the grid. An input holds its latest value,
    and on a grid coarser than the log it is the mean until the next point. An output is
    never invented: it is NaN where none was logged, and the mean where several were. If
    a log opens with the instant of a step written twice, the row from before the step
    becomes a sample of its own. A warning says what was done. Where the clock goes
    back over other rows, as at a restart, an error names the row.

    Parameters
    ----------
    u : DataFrame, Series or None
        The inputs, with times as the index. NaN says that an input did not change.
    y : DataFrame or Series
        The outputs, with the same times or with others.
    dt : float or timedelta, default=None
        The grid's step, in seconds if the index holds timestamps. By default it is the
        logger's own step, or for irregular times their median interval. Months, and
        days or shifts in a time zone, follow the calendar.
    max_hold : float or timedelta, default=None
        The longest time without a row through which the inputs are held. A longer hole
        stays in the index, where it ends the record. By default it is 20 times the
        interval that only one in twenty exceeds, and at least 30 steps.
    bad : Series, DataFrame or array of bool, default=None
        Where the inputs are not to be trusted, such as ``u.isna()`` or ``u.feed < 1``.
        A true value lasts until the next row. Those times are left out, so that they
        end the record. An array has a value for each row of ``u``.

    Returns
    -------
    u, y : DataFrame or Series
        The same columns, on one index.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksysid.logs import to_grid
    >>> u, y = pd.Series([0, 1], [0.0, 2.0]), pd.Series([5, 5, 7], [0.0, 1.0, 3.0])
    >>> [part.tolist() for part in to_grid(u, y)]
    [[0.0, 0.0, 1.0, 1.0], [5.0, 5.0, nan, 7.0]]
    """
    notes: dict[str, int] = {}
    origin = _times_of(y, "y").min()
    outputs = _rows(y, "y", origin, notes)
    inputs = outputs.iloc[:, :0] if u is None else _rows(u, "u", origin, notes)
    tables = [np.unique(part.index) for part in (outputs, inputs)]
    grid = grid_for(origin, tables, _seconds(dt, "dt"))
    # The step of a log on one clock is its own, however its rows are spaced.
    is_free = dt is not None or not np.array_equal(tables[0], tables[1])
    is_coarse = is_free and min(map(own_step, tables)) < (1 - JITTER) * grid.step
    timed_inputs = inputs
    inputs, outputs = (
        own.set_axis(grid.slot_of(own.index)) for own in (inputs, outputs)
    )
    limit = _seconds(max_hold, "max_hold")
    spans = _spans(inputs, outputs, None if limit is None else limit / grid.step)
    instants = (timed_inputs if is_coarse else inputs).index.to_numpy()
    inputs, outputs, moved = _with_rows_before_steps(inputs, outputs, spans, instants)
    spans[np.isin(spans[:, 0], moved + 1), 0] -= 1
    notes["kept {} row(s) from before a step as a sample, one step earlier"] = len(
        moved
    )

    slots = _slots_in(spans, len(inputs) + len(outputs))
    latest = inputs.groupby(level=0).last()
    held = latest.ffill().reindex(slots, method="ffill")
    slots = slots[held.notna().all(axis=1)]
    if is_coarse and u is not None:
        plain = slots.difference(moved)
        for name, values in timed_inputs.items():
            held.loc[plain, name] = _means(values.dropna(), grid, plain.to_numpy())
        notes["averaged the inputs over {} step(s)"] = len(plain)
    if bad is not None:
        flags = _flags(bad, y if u is None else u, origin)
        is_bad = _touched(flags, grid, slots.to_numpy(), is_coarse)
        slots, notes["left out {} bad row(s)"] = slots[~is_bad], is_bad.sum()
    if not len(slots):
        raise ValueError(
            "There is no time at which every input is known. Check that u and y share "
            "a clock, that no column of u is empty, and that not every row is bad."
        )
    measured = outputs.groupby(level=0).mean().reindex(slots)
    counts = {
        "merged {} row(s) that fell on the time of another": max(
            part.index.duplicated().sum() for part in (inputs, outputs)
        ),
        "held the inputs on {} row(s)": latest.reindex(slots).isna().any(axis=1).sum(),
        "left the outputs NaN on {} added row(s)": (~slots.isin(outputs.index)).sum(),
        "dropped {} row(s) of y whose inputs are unknown": (
            ~outputs.index.isin(slots)
        ).sum(),
        "ended the record at {} hole(s) too long to hold an input through": len(spans)
        - 1,
    }
    if done := [text.format(n) for text, n in (notes | counts).items() if n]:
        warn(f"to_grid, with a step of {grid.step:g}, {'; '.join(done)}.")
    index = grid.times_of(slots).rename(y.index.name)
    return None if u is None else _like(u, held.loc[slots], index), _like(
        y, measured, index
    )


def _times_of(data: Any, name: str) -> pd.Index:
    index = (
        as_times(data.index)
        if isinstance(data, pd.Series | pd.DataFrame) and len(data)
        else None
    )
    if index is None or index.dtype.kind not in "iufmM" or not _are_finite(index):
        raise ValueError(
            f"{name} must be a frame or a series whose index has a time for every row. "
            "Use set_index, or read_csv(time=...), and pass one experiment at a time."
        )
    return index


def _are_finite(index: pd.Index) -> bool:
    return not (index.hasnans or index.dtype.kind == "f" and np.isinf(index).any())


def time_order(index: pd.Index, values: np.ndarray, name: str) -> np.ndarray:
    """The rows in the order of their times, which must not be passed through twice."""
    order = index.argsort(kind="stable")
    if (row := _row_of_reset(index, values, order)) is not None:
        raise ValueError(
            f"The time of {name} goes back to {index[row]} at row {row}, as after a "
            "restart or a change of clocks. Split the log there, or give the times "
            "with their zone. If the rows are only out of order, use sort_index()."
        )
    return order


def _row_of_reset(index: pd.Index, values: np.ndarray, order: np.ndarray) -> int | None:
    """The row at which the clock was set back, or None if rows are only misplaced."""
    times = since(index.min(), index)
    steps, spacing = np.diff(times), np.diff(times[order])
    if not spacing.any():
        return None
    step = np.median(spacing[spacing > 0])
    if np.sum(steps < 0) > 10 * np.sum(steps > 0):  # the newest row comes first
        times, steps = -times, -steps
    backs = steps < 0
    if index.dtype.kind == "M" and index.tz is None and abs(step / 3600 - 1) < JITTER:
        # In an hourly log, the end of summer time only repeats the time of one row.
        is_night = (index.day_of_week == 6) & (index.hour < 4)
        may_change = is_night & np.isin(index.month, (3, 4, 10, 11))
        backs |= (steps < 60) & may_change[1:]
    if not backs.any():
        return None
    starts, runs = np.flatnonzero(backs) + 1, np.append(0, backs.cumsum())[order]
    values = values.reshape(len(times), -1)
    ones, others = values[order[1:]], values[order[:-1]]
    differ = ((ones != others) & ~(np.isnan(ones) & np.isnan(others))).any(axis=1)
    clash = (np.diff(runs) != 0) & (spacing <= 0.501 * step) & differ
    if clash.any():
        return int(starts[np.maximum(runs[1:], runs[:-1])[clash].min() - 1])
    if np.count_nonzero(np.abs(np.diff(order)) != 1) > 4 * len(starts) + 4:
        return int(starts[0])
    # Dates put the pieces of a log in order, but a count from each start does not.
    lengths = np.diff(starts, prepend=0, append=len(times))
    starts = starts[np.minimum(lengths[1:], lengths[:-1]) >= _LEAST_RUN]
    starts = starts[times[starts + _LEAST_RUN - 1] < times[starts - _LEAST_RUN]]
    return int(starts[0]) if len(starts) and index.dtype.kind != "M" else None


def _rows(data: Any, name: str, origin: Any, notes: dict[str, int]) -> pd.DataFrame:
    """Floats, in time order, with the time since the origin as the index."""
    index, values = _times_of(data, name), as_table(data, name).values
    times, order = since(origin, index), time_order(index, values, name)
    key = "sorted {} row(s) that were out of order"
    notes[key] = max(notes.get(key, 0), int(np.sum(np.diff(times) < 0)))
    return pd.DataFrame(values[order], times[order])


def _flags(bad: Any, rows: Any, origin: Any) -> pd.Series:
    """Whether each time is bad, in the order of time."""
    values = np.asarray(bad)
    index = (bad if isinstance(bad, pd.Series | pd.DataFrame) else rows).index
    if values.dtype != bool or values.ndim not in (1, 2) or len(values) != len(index):
        raise ValueError(
            "bad must be True or False for each row of u, as u.isna() is, or be such a "
            "series with times of its own."
        )
    return _rows(pd.DataFrame(values, index), "bad", origin, {}).any(axis=1)


def _touched(
    flags: pd.Series, grid: Grid, slots: np.ndarray, is_coarse: bool
) -> np.ndarray:
    """Whether the input of each slot would draw on a time that is bad."""
    times, is_bad = flags.index.to_numpy(), flags.to_numpy()
    places = grid.place_of(times).round(9) if is_coarse else grid.slot_of(times)
    firsts = np.floor(places)[is_bad]
    stops = np.maximum(np.ceil(np.append(places[1:], np.inf))[is_bad], firsts + 1)
    return np.searchsorted(firsts, slots, "right") > np.searchsorted(
        stops, slots, "right"
    )


def _means(values: pd.Series, grid: Grid, slots: np.ndarray) -> np.ndarray:
    """Of a held input, from each slot to the next. A constant one stays exact."""
    places, levels = grid.place_of(values.index.to_numpy()).round(9), values.to_numpy()
    at_starts = levels[np.maximum(np.searchsorted(places, slots, "right") - 1, 0)]
    shares = pd.Series(np.diff(levels) * (np.ceil(places) - places)[1:])
    changes = shares.groupby(np.floor(places[1:]).astype(int)).sum()
    return at_starts + changes.reindex(slots, fill_value=0.0).to_numpy()


def _seconds(value: Any, name: str) -> float | None:
    if isinstance(value, str | timedelta | np.timedelta64):
        with suppress(ValueError):
            value = pd.Timedelta(value).total_seconds()
    if value is None:
        return None
    return argument.positive(name, value, "None or a positive time")


def _spans(inputs: pd.DataFrame, outputs: pd.DataFrame, limit: Any) -> np.ndarray:
    """The first and the last point of each stretch in which the inputs are known."""
    logged, both = np.unique(inputs.index), np.union1d(inputs.index, outputs.index)
    is_sampled = len(logged) > _LEAST_HOLD and np.median(np.diff(logged)) <= 2
    # Inputs that are logged only as they change last for as long as any row comes.
    rows = logged if is_sampled else both
    intervals = np.diff(rows)
    if limit is None:
        usual = np.quantile(np.append(intervals, 1), 0.95, method="lower")
        limit = max(_LEAST_HOLD, _RARE * usual)
    holes = intervals > limit
    spans = np.column_stack(
        [rows[np.append(True, holes)], rows[np.append(holes, True)]]
    )
    spans[-1, 1] = both[both <= spans[-1, 1] + limit][-1]
    return spans


def _with_rows_before_steps(
    inputs: pd.DataFrame, outputs: pd.DataFrame, spans: np.ndarray, instants: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Merging the two rows of a step that opens a record would hide the step.

    Rows of ``inputs`` are at one instant if their ``instants`` are equal. Also returns
    the slots to which rows were moved.
    """
    places = [part.index.to_numpy().copy() for part in (inputs, outputs)]
    moved = []
    for first in spans[:, 0]:
        opening = np.isin(instants, instants[places[0] == first][:1])
        if (inputs[opening].nunique() > 1).any():
            for own in places:
                twice = np.flatnonzero(own == first)
                if len(twice) > 1:
                    own[twice[0]] -= 1
            moved.append(first - 1)
    return inputs.set_axis(places[0]), outputs.set_axis(places[1]), np.array(moved, int)


def _slots_in(spans: np.ndarray, n_rows: int) -> pd.Index:
    size = np.sum(np.diff(spans) + 1)
    if size > max(_MOST_ROWS, _MOST_GROWTH * n_rows):
        raise ValueError(f"The grid would have {size} rows. Pass a longer dt.")
    return pd.Index(
        np.concatenate([np.arange(first, last + 1) for first, last in spans])
    )


def _like(given: Any, values: pd.DataFrame, index: pd.Index) -> Any:
    if given.ndim == 1:
        return pd.Series(values.to_numpy()[:, 0], index, name=given.name)
    return pd.DataFrame(values.to_numpy(), index, given.columns)
