"""Cells of text as times. The index is the line number."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sksysid._checks import argument
from sksysid._data.timeline import past_midnight
from sksysid._warnings import warn
from sksysid.logs._digits import with_marks
from sksysid.logs._zones import split_zones

_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y"]
_PLAIN = [
    *_NAMED,
    *(form.replace("%b", "%B") for form in _NAMED),
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m"),
]
_DATE_AND_CLOCK = r"^(.*?),?[ T]*((?<![^\sT])\d+:.*)?$"
# Spellings that are rewritten to a usual one, if the first cell has them.
_REWRITTEN = [
    (r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*\.?,? +", ""),
    (r"^([A-Za-z]{3}) +(\d\d?) (\d+:.*) (\d{4})$", r"\1 \2 \4 \3"),  # as in Unix
    (r"^(\d\d?)[-/]?([A-Za-z]{3})[-/]?(\d{4}):", r"\1 \2 \3 "),
    (r"^(\d{4}[-/.]\d\d[-/.]\d\d|\d\d[-/.]\d\d[-/.]\d{4})(?:_|-| - )(\d+:)", r"\1 \2"),
    (r"(\d:\d\d:\d\d):(\d{3})", r"\1.\2"),
    (r"([AaPp])\. ?([Mm])\.", r"\1\2"),
]
_REGULAR = r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.]+)?"
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_LEAP = 5  # a reading whose longest interval is this many times another's is wrong


def to_times(text: pd.Series, dayfirst: bool | None, spelling: str | None) -> pd.Index:
    """Dates as timestamps, and times without a date as durations."""
    if spelling is not None:
        return _spelt_times(text, spelling)
    if re.fullmatch(_REGULAR, text.iloc[0]):
        # Arrow is five times faster, if it is installed and every cell is regular.
        with suppress(ImportError, ValueError):
            import pyarrow

            return pd.Index(pyarrow.array(text).cast("timestamp[ns]").to_pandas())
    for other, usual in _REWRITTEN:
        if re.search(other, text.iloc[0]):
            text = text.str.replace(other, usual, regex=True)
    text, ahead = split_zones(with_marks(text))
    times = _local_times(text, 0 * _HOUR if ahead is None else ahead, dayfirst)
    is_zoned = ahead is not None and times.dtype.kind == "M"
    return times.tz_localize("UTC") if is_zoned else times


def _local_times(text: pd.Series, ahead: Any, dayfirst: bool | None) -> pd.Index:
    """Less the durations by which they are ``ahead``, which may mend their order."""
    first = text.iloc[0]
    if re.match(r"\d{4}-\d\d?-\d", first) and not (iso := _iso_times(text)).hasnans:
        return complete(iso, text) - ahead
    if re.match(r"-?\d+ days?\b", first) or "day" in text.iloc[-1] and ":" in first[:3]:
        return complete(pd.to_timedelta(text, errors="coerce"), text)
    # Few of the dates and times of day differ, so each is read once.
    (of_date, dates), (of_clock, clocks) = _split(text)
    if dates.tolist() == [""]:
        return _clock_times(text, clocks, of_clock) - ahead
    clock = _since_midnight(clocks)[of_clock] - ahead
    return _likeliest_times(text, dates, of_date, clock, dayfirst)


def _spelt_times(text: pd.Series, spelling: str) -> pd.Index:
    if spelling.startswith("%M:%S"):  # strptime refuses minutes from 60 on
        return _minutes_and_seconds(text)
    if spelling == "%H:%M":
        return complete(past_midnight(_since_midnight(pd.Index(text))), text)
    ahead, form = None, spelling
    if spelling.endswith("%Z"):  # pandas knows CET, but not CEST
        (text, ahead), form = split_zones(text), spelling[:-2].rstrip()
    zoned = ahead is not None or "%z" in form.lower()
    try:
        times = pd.to_datetime(text, format=form, utc=zoned, errors="coerce")
    except (ValueError, re.error):
        wanted = 'in the codes of strptime, as "%d.%m.%Y %H:%M" is'
        raise argument.error("time_format", spelling, wanted) from None
    times = complete(times, text, f"does not match time_format={spelling!r}")
    times = times if ahead is None else times - ahead
    has_date = re.search("%[dmbBjyY]", spelling)
    period = _DAY if re.search("%[HI]", spelling) else _HOUR
    return times if has_date else past_midnight(times - times.normalize(), period)


def _iso_times(text: pd.Series) -> pd.Series:
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return times.dt.tz_localize(None)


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
    plain = plain.where(plain.str.fullmatch(r"[\d:.]+"), "?")
    found = pd.to_datetime("1970-01-01 " + plain, format="ISO8601", errors="coerce")
    found = (found - pd.Timestamp(0)).as_unit("ns")
    if found.hasnans:  # a slower parser takes hours from 24 on
        full = plain.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        full = full.where(full.str.fullmatch(r"\d+:[0-5]\d:[0-5]\d(?:\.\d+)?"), "?")
        found = found.where(found.notna(), pd.to_timedelta(full, errors="coerce"))
    shifts = halves[0] * (1 * halves[1] - (found >= _DAY / 2))
    return found + shifts * (_DAY / 2)


def _clock_times(text: pd.Series, clocks: pd.Index, of_clock: np.ndarray) -> pd.Index:
    """Times without a date. Of two fields, the first may be hours or minutes."""
    if re.fullmatch(r"\d+:\d\d[.,]\d+", clocks[0]):
        return _minutes_and_seconds(text)
    since = _since_midnight(clocks)[of_clock].where(text != "")
    since = complete(since, text)
    shows_midnight = 23 * _HOUR <= since.max() <= _DAY
    if re.fullmatch(r"\d+:\d\d", clocks[0]) and not shows_midnight:
        doubt = (
            f"{clocks[0]!r} on line {text.index[0]} may be hours and minutes, or "
            'minutes and seconds. Say which, with time_format="%H:%M" or "%M:%S".'
        )
        if since[0] < _HOUR or since.max() > _DAY:
            raise ValueError(doubt)
        warn(f"{doubt} It is read as a time of day.")
    return past_midnight(since)


def _minutes_and_seconds(text: pd.Series) -> pd.Index:
    parts = text.str.replace(",", ".").str.extract(r"^(\d{1,8}):([0-5]\d(?:\.\d*)?)$")
    minutes, seconds = (parts[k].astype(float) for k in (0, 1))
    since = pd.to_timedelta((1e9 * (60 * minutes + seconds)).round(), "ns")
    return past_midnight(complete(since, text), _HOUR)


def _likeliest_times(
    text: pd.Series,
    dates: pd.Index,
    of_date: np.ndarray,
    clock: pd.Index,
    dayfirst: bool | None,
) -> pd.Index:
    """By the order of day, month and year that the cells bear out."""
    # No country writes the month first between full stops.
    is_dotted = bool(re.match(r"\d+\.\d+\.", dates[0]))
    orders = [dayfirst] if dayfirst is not None else [True, False][: 2 - is_dotted]
    days = sorted(
        (_days(dates, "%d %m" if order else "%m %d") for order in orders),
        key=lambda own: own.notna().sum(),
    )
    year_first = _best_reading(dates, [f"%y{mark}%m{mark}%d" for mark in "/.-"])
    may_lead = not dayfirst and not year_first.hasnans
    if may_lead and days[-1].hasnans:
        return complete(year_first[of_date] + clock, text)
    best = complete(days[-1][of_date] + clock, text)
    rivals = [] if days[0].hasnans or days[0].equals(days[-1]) else [days[0]]
    if may_lead and dayfirst is None and not year_first.equals(days[-1]):
        other = complete(year_first[of_date] + clock, text)
        if _the_likelier(other, best) is other and not rivals:
            return other
        doubt = (
            f"In {text.iloc[0]!r} on line {text.index[0]}, the year may come first or "
            'last. Say which, with dayfirst= or as in time_format="%y/%m/%d %H:%M".'
        )
        if _LEAP * _longest(other) < _longest(best) and not rivals:
            raise ValueError(doubt)
        if not (rivals or is_dotted or _LEAP * _longest(best) < _longest(other)):
            warn(f"{doubt} It is read as last.")
        rivals += [year_first] if rivals else []
    for rival in rivals:
        other = complete(rival[of_date] + clock, text)
        if (likelier := _the_likelier(other, best)) is not None:
            best = likelier
        elif rival is not year_first:
            line = text.index[np.argmax(other != best)]
            raise ValueError(
                f"In {text[line]!r} on line {line}, the day may come before the month "
                "or after it, and no other line settles that. Say which, with "
                "dayfirst=True or False. If the year comes first, give time_format=."
            )
    return best


def _days(dates: pd.Index, order: str) -> pd.Index:
    if not re.match(r"\d\d?[-/.]\d", dates[0]):
        return _best_reading(dates, _PLAIN)
    forms = [f"{order} {year}".replace(" ", m) for m in "/.-" for year in ("%y", "%Y")]
    return _best_reading(dates, forms)


def _best_reading(dates: pd.Index, forms: list[str]) -> pd.Index:
    """By the spelling that fits the most; NaT where it does not."""
    readings = (pd.to_datetime(dates, format=form, errors="coerce") for form in forms)
    return _in_range(max(readings, key=lambda days: days.notna().sum()))


def _in_range(times: pd.Index) -> pd.Index:
    """NaT for dates that nanoseconds cannot count, such as the year 1 or 9999."""
    is_far = times.dtype.kind == "M" and abs(times.year - 1970) > 280
    return times.where(~is_far) if np.any(is_far) else times


def _longest(times: pd.Index) -> int:
    return int(np.abs(np.diff(times.asi8)).max(initial=0))


def _the_likelier(one: pd.Index, other: pd.Index) -> pd.Index | None:
    """The reading that runs on in time, and does not leap a month at midnight."""
    if one.is_monotonic_increasing != other.is_monotonic_increasing:
        return one if one.is_monotonic_increasing else other
    for times, rival in (one, other), (other, one):
        within_a_day = (np.abs(np.diff(times.asi8)) < _DAY.value).any()
        if within_a_day and _LEAP * _longest(times) < _longest(rival):
            return times
    return None


def complete(
    times: pd.Series | pd.Index,
    text: pd.Series,
    fault: str = "is no number, and no date like the others",
) -> pd.Index:
    """The times in nanoseconds, or an error for the first cell that gave none."""
    if (times := _in_range(pd.Index(times))).hasnans:
        line = text.index[np.argmax(times.isna())]
        raise ValueError(
            f"Line {line} has the time {text[line]!r}, which {fault}. Correct it, for "
            "instance to 2025-03-14 12:00:00, give its spelling with time_format=, or "
            "pass time=False to count the rows instead."
        )
    return times.as_unit("ns")
