"""Dates that are even by the calendar only, and clocks that start again."""

from typing import Any, NamedTuple

import numpy as np

_DAY, _MONTH = 86_400.0, 2_629_746.0  # seconds; the month is a mean one
_HOLIDAYS = 3  # weekdays in a row that may be left out without a gap


class Calendar(NamedTuple):
    intervals: np.ndarray  # in nominal seconds
    offset: Any  # that leads from one date to the next


def calendar_of(index: Any, rows: np.ndarray) -> Calendar | None:
    """Months, weekdays or days, judged by the intervals that lead to these rows."""
    import pandas as pd

    if index.dtype.kind != "M" or not len(rows):
        return None
    if index[rows[0]] - index[rows[0] - 1] < pd.Timedelta(hours=22):
        return None
    local = index.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return None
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


def past_midnight(clock: Any, period: Any = None) -> Any:
    """Times of day as durations that run on when the clock starts again."""
    period = np.timedelta64(86_400, "s") if period is None else period
    turns = np.cumsum(np.append(False, clock[1:] - clock[:-1] < -period / 2))
    return clock + turns * period
