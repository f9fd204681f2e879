"""Cells of text as times. The index is the line number."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y"]
_PLAIN = [
    *_NAMED,
    *(form.replace("%b", "%B") for form in _NAMED),
    "%Y/%m/%d",
    "%Y.%m.%d",
]
_DATE_AND_CLOCK = r"^(.*?),? *((?<!\S)\d\d?:.*)?$"
_DAY = pd.Timedelta(days=1)


def to_times(text: pd.Series, dayfirst: bool | None) -> pd.Index:
    first = text.iloc[0]
    if re.match(r"\d{4}-\d\d?-\d", first):
        return _complete(_iso_times(text), text)
    # Few of the dates and times of day differ, so each is read once.
    (of_date, dates), (of_clock, clocks) = _split(text)
    clock = _since_midnight(clocks)[of_clock]
    if dates.tolist() == [""]:
        midnights = np.cumsum(np.append(False, clock[1:] - clock[:-1] < -_DAY / 2))
        return _complete((clock + midnights * _DAY).where(text != ""), text)
    # No country writes the month first between full stops.
    orders = [True] if re.match(r"\d+\.\d+\.", first) else [True, False]
    orders = orders if dayfirst is None else [dayfirst]
    days = sorted(
        (_days(dates, order) for order in orders), key=lambda d: d.notna().sum()
    )
    best = _complete(days[-1][of_date] + clock, text)
    if days[0].hasnans or days[0].equals(days[-1]):
        return best
    return _the_likelier(_complete(days[0][of_date] + clock, text), best, text)


def _iso_times(text: pd.Series) -> pd.Series:
    zoned = bool(re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d:?\d*)$", text.iloc[0]))
    if not zoned:
        # Arrow is five times faster, if it is installed and every cell is regular.
        with suppress(ImportError, NameError, TypeError, ValueError):
            return text.astype("timestamp[ns][pyarrow]").astype("datetime64[ns]")
    try:
        return pd.to_datetime(text, format="ISO8601", utc=zoned, errors="coerce")
    except ValueError:  # only some have a zone
        return pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")


def _split(text: pd.Series) -> list[tuple[np.ndarray, pd.Index]]:
    """The dates and the times of day, each factorised. Either may be empty."""
    first = re.match(_DATE_AND_CLOCK, text.iloc[0])
    if first and first[2]:  # with leading zeros, every cell splits in one place
        place = first.start(2)
        codes, dates = pd.factorize(text.str[:place])
        if not place or dates.str.endswith(" ").all():
            return [(codes, dates.str.rstrip(", ")), pd.factorize(text.str[place:])]
    parts = text.astype(object).str.extract(_DATE_AND_CLOCK).fillna("")
    return [pd.factorize(parts[0]), pd.factorize(parts[1])]


def _since_midnight(clocks: pd.Index) -> pd.Index:
    clocks = clocks.str.upper().str.replace(",", ".")
    halves = np.asarray(clocks.str.endswith("M")), np.asarray(clocks.str.endswith("PM"))
    plain = clocks.str.rstrip(" APM").where(clocks != "", "00:00")
    found = pd.to_datetime("1970-01-01 " + plain, format="ISO8601", errors="coerce")
    found -= pd.Timestamp(0)
    shifts = halves[0] * (1 * halves[1] - (found >= _DAY / 2))
    return found + shifts * (_DAY / 2)


def _days(dates: pd.Index, dayfirst: bool) -> pd.Index:
    """By the spelling in this order that fits the most; NaT where it does not."""
    parts = ("%d", "%m") if dayfirst else ("%m", "%d")
    forms = [mark.join([*parts, year]) for mark in "/.-" for year in ("%y", "%Y")]
    forms = _PLAIN if not re.match(r"\d\d?[-/.]\d", dates[0]) else forms
    readings = (pd.to_datetime(dates, format=form, errors="coerce") for form in forms)
    return max(readings, key=lambda days: days.notna().sum())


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


def _complete(times: pd.Series | pd.Index, text: pd.Series) -> pd.Index:
    if times.hasnans:
        line = text.index[np.argmax(times.isna())]
        raise ValueError(
            f"Line {line} has the time {text[line]!r}, which is no number, and no date "
            "like the others. Correct it, for instance to 2025-03-14 12:00:00, or pass "
            "time=False to count the rows instead."
        )
    return pd.Index(times).as_unit("ns")
