"""Cells of text as times. The index is the line number."""

from contextlib import suppress
from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd

_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y"]
_PLAIN = [
    *_NAMED,
    *(form.replace("%b", "%B") for form in _NAMED),
    "%Y/%m/%d",
    "%Y.%m.%d",
]
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M:%S %p", "%I:%M %p"]
_ENDINGS = ["", *(joint + clock for joint in (" ", ", ") for clock in _CLOCKS)]
_MOST_SPELLINGS = 4  # in one column, as whole seconds or midnight may be cut short
_DAY = pd.Timedelta(days=1)


def to_times(text: pd.Series, dayfirst: bool | None) -> pd.Index:
    first = text.iloc[:1]
    if first.str.fullmatch(r"\d+:\d\d(:\d\d([.,]\d+)?)?").all():
        return _times_of_day(text)
    if first.str.match(r"\d{4}-\d\d?-\d").all():
        zoned = first.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d*)$").all()
        found = pd.to_datetime(text, format="ISO8601", utc=zoned, errors="coerce")
        return _complete(found, text).as_unit("ns")
    # No country writes the month first between full stops.
    orders = [True] if first.str.match(r"\d+\.\d+\.").all() else [True, False]
    if not first.str.match(r"\d\d?[-/.]\d").all() or dayfirst is not None:
        orders = [bool(dayfirst)]
    readings = sorted((_parsed(text, order) for order in orders), key=pd.Series.count)
    best = _complete(readings[-1], text)
    if len(readings) == 1 or readings[0].hasnans or readings[0].equals(readings[1]):
        return best
    return _the_likelier(pd.DatetimeIndex(readings[0]), best, text)


def _parsed(text: pd.Series, dayfirst: bool) -> pd.Series:
    """NaT from the first cell on that no spelling in this order fits."""
    parts = ("%d", "%m") if dayfirst else ("%m", "%d")
    dates = [mark.join([*parts, year]) for mark in "/.-" for year in ("%Y", "%y")]
    forms = [date + ending for date, ending in product(dates + _PLAIN, _ENDINGS)]
    found = pd.Series(pd.NaT, text.index, "datetime64[ns]")
    for _ in range(_MOST_SPELLINGS):
        left = text[found.isna()]
        form = next(
            (form for form in forms if len(left) and _fits(left.iloc[0], form)), None
        )
        if form is None:
            break
        found[left.index] = pd.to_datetime(left, format=form, errors="coerce")
    return found


def _fits(cell: str, form: str) -> bool:
    with suppress(ValueError):
        return bool(datetime.strptime(cell, form))
    return False


def _the_likelier(one: pd.Index, other: pd.Index, text: pd.Series) -> pd.Index:
    """The reading that runs on in time, and does not leap a month at midnight."""
    if one.is_monotonic_increasing != other.is_monotonic_increasing:
        return one if one.is_monotonic_increasing else other
    steps = [np.abs(times[1:] - times[:-1]) for times in (one, other)]
    for times, own, rival in zip((one, other), steps, steps[::-1]):
        if len(own) and own.min() < _DAY and 5 * own.max() < rival.max():
            return times
    line = text.index[np.argmax(one != other)]
    raise ValueError(
        f"In {text[line]!r} on line {line}, the day may come before the month or after "
        "it, and no other line settles that. Say which, with dayfirst=True or False."
    )


def _times_of_day(text: pd.Series) -> pd.Index:
    whole = text.str.replace(",", ".") + np.where(text.str.count(":") == 1, ":00", "")
    times = pd.to_timedelta(whole, errors="coerce")
    midnights = (times.diff() < -_DAY / 2).cumsum()
    return _complete(times + midnights * _DAY, text).as_unit("ns")


def _complete(times: pd.Series, text: pd.Series) -> pd.Index:
    if times.hasnans:
        line = times.isna().idxmax()
        raise ValueError(
            f"Line {line} has the time {text[line]!r}, which is no number, and no date "
            "like the others. Correct it, for instance to 2025-03-14 12:00:00, or pass "
            "time=False to count the rows instead."
        )
    return pd.Index(times)
