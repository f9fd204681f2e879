"""Rows at any times, onto one even grid."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from sksysid._checks import argument
from sksysid._data.table import as_table
from sksysid._data.timeline import JITTER, as_times, usual_step
from sksysid._warnings import warn

_LEAST_HOLD = 30  # steps for which an input may always be held
_RARE = 20  # times the longest of the usual intervals, from which one is a hole
_MOST_ROWS, _MOST_GROWTH = 10**6, 100  # the grid may pass one of these, but not both


def to_grid(u: Any, y: Any, dt: Any = None, *, max_hold: Any = None) -> tuple[Any, Any]:
    """Put a log with repeated, missing or uneven rows on one even grid.

    Each row goes to the nearest point of the grid. An input holds its latest value.
    An output is never invented: it is NaN where none was logged, and the mean where
    several were. If a log opens with the instant of a step written twice, the row from
    before the step becomes a sample of its own. A warning says what was done.

    Parameters
    ----------
    u : DataFrame, Series or None
        The inputs, with times as the index. NaN says that an input did not change.
    y : DataFrame or Series
        The outputs, with the same times or with others.
    dt : float or timedelta, default=None
        The grid's step, in seconds if the index holds timestamps. By default it is the
        logger's own step, or for irregular times their median interval.
    max_hold : float or timedelta, default=None
        The longest time without a row through which the inputs are held. A longer hole
        stays in the index, where it ends the record. By default it is 20 times the
        interval that only one in twenty exceeds, and at least 30 steps.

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
    step, slot_of = _grid(inputs.index, outputs.index, _seconds(dt, "dt"))
    inputs, outputs = (part.set_axis(slot_of(part.index)) for part in (inputs, outputs))
    limit = _seconds(max_hold, "max_hold")
    spans = _spans(inputs, outputs, None if limit is None else limit / step)
    inputs, outputs, spans = _with_rows_before_steps(inputs, outputs, spans, notes)

    slots = _slots_in(spans, len(inputs) + len(outputs))
    latest = inputs.groupby(level=0).last()
    held = latest.ffill().reindex(slots, method="ffill")
    slots = slots[held.notna().all(axis=1)]
    if not len(slots):
        raise ValueError(
            "There is no time at which every input is known. Check that u and y share "
            "a clock, and that no column of u is empty."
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
        warn(f"to_grid, with a step of {step:g}, {'; '.join(done)}.")
    index = _index(origin, step, slots, y.index.name)
    return None if u is None else _like(u, held.loc[slots], index), _like(
        y, measured, index
    )


def _times_of(data: Any, name: str) -> pd.Index:
    index = (
        as_times(data.index)
        if isinstance(data, pd.Series | pd.DataFrame) and len(data)
        else None
    )
    if index is None or index.dtype.kind not in "iufmM" or index.hasnans:
        raise ValueError(
            f"{name} must be a frame or a series whose index has a time for every row. "
            "Use set_index, or read_csv(time=...), and pass one experiment at a time."
        )
    return index


def _rows(data: Any, name: str, origin: Any, notes: dict[str, int]) -> pd.DataFrame:
    """Floats, in time order, with the time since the origin as the index."""
    index = _times_of(data, name)
    try:
        since = (
            index - origin if index.dtype.kind in "mM" else index.astype(float) - origin
        )
    except TypeError:
        raise ValueError("u and y have different kinds of time. Convert one.") from None
    times = np.asarray(since.total_seconds() if index.dtype.kind in "mM" else since)
    order, backs = np.argsort(times, kind="stable"), np.diff(times) < 0
    if np.count_nonzero(np.diff(order) != 1) > 4 * backs.sum() + 4:
        row = backs.argmax() + 1
        raise ValueError(
            f"The time of {name} goes back to {index[row]} at row {row}, and runs over "
            "the same times again, as after a reset or a change of clocks. Split the "
            "log there, or give the times in UTC."
        )
    key = "sorted {} row(s) that were out of order"
    notes[key] = max(notes.get(key, 0), int(backs.sum()))
    return pd.DataFrame(as_table(data, name).values[order], times[order])


def _seconds(value: Any, name: str) -> float | None:
    if isinstance(value, str | timedelta | np.timedelta64):
        value = pd.Timedelta(value).total_seconds()
    if value is None:
        return None
    return argument.positive(name, value, "None or a positive time")


def _grid(u_times: Any, y_times: Any, dt: float | None) -> tuple[float, Any]:
    """The step, and a function from times to the nearest points of the grid."""
    if dt is not None:
        return dt, lambda at: np.floor(np.asarray(at) / dt + 0.5).astype(int)
    tables = [np.unique(times) for times in (y_times, u_times)]
    times = max(tables, key=len)
    if len(times) < 2:
        raise ValueError("The log has a single time, so it shows no step. Pass dt.")
    intervals = np.diff(times)
    # A row that is written again a moment later is no sample of its own.
    apart = intervals[intervals > 0.01 * np.median(intervals)]
    steps = intervals / usual_step(apart, True)
    if np.mean(np.abs(steps - steps.round()) < JITTER) < 0.9:
        return _grid(u_times, y_times, float(np.median(apart)))
    counts = np.append(0, np.cumsum(steps.round()))
    mean = np.ptp(times) / counts[-1]
    for step in float(f"{mean:.2g}"), float(f"{mean:.4g}"), mean:
        if np.abs((times - times[0]) / step - counts).max() < 0.5:
            return _grid(u_times, y_times, step)
    # The logger's clock wanders, so count its ticks.
    ticks = counts + round(times[0] / mean)
    return mean, lambda at: np.round(
        np.interp(at, times, ticks) + (at - np.clip(at, times[0], times[-1])) / mean
    ).astype(int)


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
    inputs: pd.DataFrame,
    outputs: pd.DataFrame,
    spans: np.ndarray,
    notes: dict[str, int],
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Merging the two rows of a step that opens a record would hide the step."""
    places = [part.index.to_numpy().copy() for part in (inputs, outputs)]
    spans, count = spans.copy(), 0
    for span in spans:
        if (inputs[places[0] == span[0]].nunique() > 1).any():
            for own in places:
                twice = np.flatnonzero(own == span[0])
                own[twice[:1]] -= len(twice) > 1
            span[0], count = span[0] - 1, count + 1
    notes["kept {} row(s) from before a step as a sample, one step earlier"] = count
    return inputs.set_axis(places[0]), outputs.set_axis(places[1]), spans


def _slots_in(spans: np.ndarray, n_rows: int) -> pd.Index:
    size = np.sum(np.diff(spans) + 1)
    if size > max(_MOST_ROWS, _MOST_GROWTH * n_rows):
        raise ValueError(f"The grid would have {size} rows. Pass a longer dt.")
    return pd.Index(
        np.concatenate([np.arange(first, last + 1) for first, last in spans])
    )


def _index(origin: Any, step: float, slots: pd.Index, name: Any) -> pd.Index:
    is_stamp = isinstance(origin, pd.Timestamp | pd.Timedelta)
    return (origin + slots * (pd.Timedelta(seconds=step) if is_stamp else step)).rename(
        name
    )


def _like(given: Any, values: pd.DataFrame, index: pd.Index) -> Any:
    if given.ndim == 1:
        return pd.Series(values.to_numpy()[:, 0], index, name=given.name)
    return pd.DataFrame(values.to_numpy(), index, given.columns)
