"""Where records start, and the sampling time, from an index or from row labels."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

_HOUR, _DAY, _MONTH = 3600.0, 86_400.0, 2_629_746.0  # seconds; the month is a mean one
_HOLIDAYS = 3  # weekdays in a row that may be left out without a gap

JITTER = 0.25  # how far, in steps, an interval may be from the usual one
DT_TOLERANCE = 0.01  # relative, for a sampling time that is measured from an index
_GAP = 1.5  # intervals of at least this many steps end a record
_RATE_CHANGE = 50  # this many equal gaps in a row are a second sampling rate
_ANY_TIMES = "A ContinuousModel or LinearGreyBox with dt=None takes any times."


class Calendar(NamedTuple):
    intervals: np.ndarray  # in nominal seconds
    offset: Any  # to the next date; a Timedelta if it ignores the wall clock


def calendar_of(index: Any, rows: np.ndarray) -> Calendar | None:
    """Months, weekdays, days or shifts, judged by the intervals up to these rows."""
    import pandas as pd

    if index.dtype.kind != "M" or not len(rows):
        return None
    if index[rows[0]] - index[rows[0] - 1] < pd.Timedelta(hours=2):
        return None
    local = index.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return _shifts_of(index, rows)
    days = local.to_numpy().astype("datetime64[D]")
    counts = (days[rows] - days[rows - 1]).astype(int)
    if (at_ends := local.is_month_end.all()) or local.day.nunique() == 1:
        months = np.diff(12 * local.year + local.month)[rows - 1]
        step = int(months.min())
        offset = pd.offsets.MonthEnd(step) if at_ends else pd.DateOffset(months=step)
        return Calendar(_MONTH * months, offset)
    if np.is_busday(days).all():
        weekdays = np.busday_count(days[rows - 1], days[rows])
        if np.median(weekdays) == 1 and (counts > weekdays).any():
            weekdays[weekdays <= 1 + _HOLIDAYS] = 1
            return Calendar(_DAY * weekdays, pd.offsets.BDay())
    return Calendar(_DAY * counts, pd.DateOffset(days=int(counts.min())))


def _shifts_of(index: Any, rows: np.ndarray) -> Calendar | None:
    """Steps of some hours, which are whole but for the changes of clocks."""
    import pandas as pd

    real, wall = (
        (own[rows] - own[rows - 1]).total_seconds().to_numpy()
        for own in (index, index.tz_localize(None))
    )
    found, counts = np.unique(real, return_counts=True)
    counts[(found % _HOUR != 0) | (found <= _HOUR)] = 0
    if not counts.any():
        return None
    divides = _DAY % np.clip(found, _HOUR, _DAY) == 0  # which settles a tie
    step = found[np.argmax(2 * counts + (divides & (counts > 0)))]
    whole = step * np.maximum(np.ceil(real / step - 0.5), 1)
    errors, changes = np.abs(real - whole), real != wall
    # Times that were converted to UTC no longer show where the clocks changed.
    may_be_off = changes | np.roll(changes, 1) | (step * JITTER >= _HOUR)
    is_off, most = errors > 0, 2 + real.sum() / (2 * _MONTH)
    if (errors > _HOUR * may_be_off).any() or is_off.sum() > most:
        return None
    if (errors % (_HOUR / 2)).any():
        return None
    if changes.any():
        follows_wall = is_off.any()
    else:
        follows_wall = index[-1].timestamp() % min(step, _DAY) != 0
    offset = pd.DateOffset if index.tz and follows_wall else pd.Timedelta
    return Calendar(whole, offset(seconds=int(step)))


def on_wall_clock(start: Any, offset: Any, counts: Iterable[int]) -> Any:
    """The timestamps that are these ``counts`` of an offset from the ``start``."""
    import pandas as pd

    local = start.tz_localize(None)
    times = pd.DatetimeIndex([local + k * offset for k in counts])
    is_summer = np.ones(len(times), bool)
    return times.tz_localize(start.tz, is_summer, nonexistent="shift_forward")


def past_midnight(clock: Any, period: Any = None) -> Any:
    """Times of day as durations that run on when the clock starts again."""
    period = np.timedelta64(86_400, "s") if period is None else period
    turns = np.cumsum(np.append(False, clock[1:] - clock[:-1] < -period / 2))
    return clock + turns * period


def starts_from_labels(labels: Any, n_rows: int, name: str = "records") -> np.ndarray:
    """The first row of each run of equal labels."""
    labels = np.asarray(labels)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"{name} has shape {labels.shape}, but needs ({n_rows},): the label of "
            "the experiment that each row belongs to."
        )
    try:
        is_unlabelled = bool((labels != labels).any())
    except TypeError:  # pandas.NA has no truth value
        is_unlabelled = True
    if is_unlabelled:
        raise ValueError(f"{name} has missing labels. Give every row a label.")
    starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    _check_consecutive(labels[starts].tolist(), starts, name)
    return starts


def starts_from_index(
    index: Any, starts: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """Add the records that a pandas index implies to the known ``starts``.

    Also returns the sampling time if the index holds times: in seconds for
    timestamps, and in its own unit for floats. Integers only count rows.
    """
    import pandas as pd

    starts, index = split_levels(index, starts)
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return starts, None
    index, rows, intervals = intervals_within(index, starts)
    if len(intervals) == 0:
        return starts, None

    is_time = index.dtype.kind not in "iu"
    if calendar := calendar_of(index, rows):
        intervals = calendar.intervals
    step = usual_step(intervals, is_time)
    gaps = intervals >= _GAP * step
    if getattr(index, "freq", None) is not None:  # such as business days
        gaps[:] = False
    else:
        _check_even(index, intervals / step, rows, step)
    return np.union1d(starts, rows[gaps]), float(f"{step:.12g}") if is_time else None


def split_levels(index: Any, starts: np.ndarray) -> tuple[np.ndarray, Any]:
    """The starts with those of a ``MultiIndex``'s outer labels, and its last level."""
    import pandas as pd

    if not isinstance(index, pd.MultiIndex):
        return starts, index
    outer = np.column_stack(index.codes[:-1] or [np.zeros(len(index))])
    changes = np.append(0, np.flatnonzero((outer[1:] != outer[:-1]).any(axis=1)) + 1)
    _check_consecutive([key[:-1] for key in index[changes]], changes, "The index")
    return np.union1d(starts, changes), index.get_level_values(-1)


def intervals_within(
    index: Any, starts: np.ndarray
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The index as times, the rows that start no record, and the intervals to those.

    An index of other labels has none.
    """
    index = as_times(index)
    if index.dtype.kind not in "iufmM":
        return index, np.empty(0, int), np.empty(0)
    if index.hasnans:
        raise ValueError(
            f"The index has no value at row {index.isna().argmax()}. Drop that row, "
            "or fill in its time."
        )
    if index.dtype.kind in "mM":
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, index.unit)
        intervals = np.diff(index.asi8) / per_second
    else:
        kind = np.float64 if index.dtype.kind == "f" else np.int64
        intervals = np.diff(index.to_numpy(kind))
    inside = np.ones(len(intervals), dtype=bool)
    inside[starts[1:] - 1] = False
    rows, intervals = np.flatnonzero(inside) + 1, intervals[inside]
    _check_increasing(index, intervals, rows)
    return index, rows, intervals


def as_times(index: Any) -> Any:
    """Dates, periods, ISO 8601 text and times of day in pandas' own types of time."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        index = pd.Index(index.tolist(), name=index.name)
    if index.dtype.kind not in "OU" or isinstance(index, pd.MultiIndex):
        return index
    if isinstance(index[0], datetime.time):
        since = pd.to_timedelta([*map(str, index)], errors="coerce")
        return past_midnight(since).rename(index.name)
    if re.match(r"\d{4}-\d\d-\d\d", str(index[0])):
        with suppress(TypeError, ValueError):
            zoned = pd.Timestamp(index[0]).tz is not None
            return pd.to_datetime(index.astype(str), format="ISO8601", utc=zoned)
    return index.infer_objects()


def usual_step(intervals: np.ndarray, is_time: bool) -> float:
    if not is_time and intervals.min() == 1:
        return 1.0
    # Gaps may outnumber the regular intervals, so look near the shortest ones.
    short = np.quantile(
        intervals, 0.1, method="higher" if len(intervals) > 10 else "lower"
    )
    return float(intervals[intervals < _GAP * short].mean())


def _check_consecutive(labels: list[Any], starts: np.ndarray, name: str) -> None:
    seen = set()
    for label, row in zip(labels, starts):
        if label in seen:
            raise ValueError(
                f"{name} returns to the label {label!r} at row {row}, so the rows are "
                "shuffled or interleaved. Sort them by experiment, then by time, and "
                "split without shuffling."
            )
        seen.add(label)


def _check_increasing(index: Any, intervals: np.ndarray, rows: np.ndarray) -> None:
    if (intervals < 0).any():
        row = rows[np.argmax(intervals < 0)]
        raise ValueError(
            f"The index is shuffled or repeated: it goes back from {index[row - 1]} to "
            f"{index[row]} at row {row}. Rows must be in time order: use sort_index(), "
            "resample uneven times with logs.to_grid, and split without shuffling. "
            "Pass several experiments as a list, or as pandas.concat(frames, keys=...)."
        )
    if (intervals == 0).any():
        row = rows[np.argmax(intervals == 0)]
        raise ValueError(
            f"The index is repeated: {index[row]} is at rows {row - 1} and {row}. "
            "Drop the duplicates, or resample with sksysid.logs.to_grid(u, y)."
        )


def _check_even(index: Any, steps: np.ndarray, rows: np.ndarray, step: float) -> None:
    gaps = steps >= _GAP
    uneven = ~gaps & (np.abs(steps - 1) > JITTER)
    if uneven.any():
        k = uneven.argmax()
        raise ValueError(
            f"The index is uneven: the interval from {index[rows[k] - 1]} to "
            f"{index[rows[k]]} (row {rows[k]}) is {steps[k] * step:.6g}, but the usual "
            f"one is {step:.6g}. This model needs one sampling time, so resample the "
            f"data with sksysid.logs.to_grid(u, y). {_ANY_TIMES}"
        )
    if gaps.sum() > _RATE_CHANGE:
        same = gaps[1:] & gaps[:-1] & (np.abs(np.diff(steps)) < 2 * JITTER)
        count = np.append(0, np.cumsum(same))
        runs = count[_RATE_CHANGE:] - count[:-_RATE_CHANGE] == _RATE_CHANGE
        if runs.any():
            k = runs.argmax()
            raise ValueError(
                f"The index is uneven: from row {rows[k]} its step is "
                f"{steps[k] * step:.6g}, but elsewhere it is {step:.6g}. This model "
                "needs one sampling time, so resample onto the finer grid with "
                f"sksysid.logs.to_grid(u, y). {_ANY_TIMES}"
            )


def continue_index(index: Any, n_rows: int, dt: float | None = None) -> Any:
    """The ``n_rows`` labels that follow one record's index, or row numbers.

    ``dt`` is their spacing, if the index does not show it.
    """
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        outer = [[label] * n_rows for label in index[-1][:-1]]
        inner = continue_index(index.get_level_values(-1), n_rows, dt)
        return pd.MultiIndex.from_arrays([*outer, inner], names=index.names)
    index = index if isinstance(index, pd.PeriodIndex) else as_times(index)
    if dt is not None and index.dtype.kind in "iufmM":
        step = pd.Timedelta(seconds=dt) if index.dtype.kind in "mM" else dt
    elif getattr(index, "freq", None) is not None:
        step = index.freq
    elif calendar := calendar_of(index, np.arange(1, len(index))):
        step = calendar.offset
    elif index.dtype.kind in "iu":
        step = round((index[-1] - index[0]) / (len(index) - 1)) if len(index) > 1 else 1
    elif index.dtype.kind in "fmM" and len(index) > 1:
        step = (index[-1] - index[0]) / (len(index) - 1)
    else:
        return pd.RangeIndex(len(index), len(index) + n_rows)
    counts = range(1, n_rows + 1)
    is_fixed = isinstance(step, pd.Timedelta | pd.offsets.Tick)
    # pandas 2 counts a day as a fixed 24 hours.
    if getattr(index, "tz", None) and (
        not is_fixed or isinstance(step, pd.offsets.Day)
    ):
        return on_wall_clock(index[-1], step, counts).rename(index.name)
    return pd.Index([index[-1] + k * step for k in counts], name=index.name)
